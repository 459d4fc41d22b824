"""One run of a NumPyro model under JAX's tracing, which gives each latent site its value and collects the terms."""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import Messenger

from raybary.common.arrays import Mask
from raybary.errors import InputError
from raybary.inference.models.backends import numpyro_sites as sites
from raybary.inference.models.backends.translation import Outputs, Role, Shape, Variable, refuse_discrete

tracing = threading.RLock()  # NumPyro has one stack of handlers for all threads
placeholder = Primitive("placeholder")
placeholder.def_abstract_eval(lambda name, shape: jax.core.ShapedArray(shape, np.dtype(float)))


class _WholePlates(Messenger):
    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise InputError(
                f"The plate {msg['name']!r} has subsample_size={msg['args'][1]}, so the model sees a random minibatch "
                "and NUTS cannot sample it. Leave subsample_size out: the rows are shared among the parts anyway."
            )


class Run(handlers.substitute):
    """One run of the model, at a point or else at placeholders."""

    def __init__(
        self, model: Callable[[], Any], constrained: bool, missing: dict[str, Mask], point: Mapping | None = None
    ) -> None:
        super().__init__(handlers.seed(_WholePlates(model), 0), substitute_fn=self._value)
        self._constrained, self._missing, self._point = constrained, missing, point
        self._placeholders: dict[str, Any] = {}
        self._sizes: dict[str, int] = {}
        self._steps, self._reverse, self.control_flow = 0, False, False
        self.shapes: dict[str, Shape] = {}
        self.variables: dict[str, Variable] = {}
        self.masks: dict[str, Any] = {}
        self.discrete: set[str] = set()
        self.unnormalised: list[str] = []

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow":
            self.control_flow = True
            if msg["fn"] is scan_wrapper:
                body, first, xs, length, self._reverse = msg["args"]
                msg["args"] = (_WholePlates(body), first, xs, length, self._reverse)  # a scan hides its plates
                self._steps = len(jax.tree.leaves(xs)[0]) if length is None else length
        super().process_message(msg)

    def _value(self, site: dict[str, Any]) -> Any:
        if not sites.is_latent(site):
            return None
        name, law = site["name"], site["fn"]
        if law.support.is_discrete:
            if not name.endswith("_unobserved") or sites.unwrapped(law)[1] is None:
                raise refuse_discrete(name, "MixtureSameFamily")
            self.discrete.add(name)
        as_it_is = self._constrained or name in self.discrete
        shape = law.shape(site["kwargs"]["sample_shape"] or ())
        own_shape = shape if as_it_is else sites.transform_of(site).inverse_shape(shape)
        step = site["infer"].get("_scan_current_index")
        numbers = self._numbers_of(name, tuple(own_shape) if step is None else (self._steps, *own_shape))
        self._sizes[name] = prod(shape) * (1 if step is None else self._steps)
        missing: Any = self._missing.get(name)
        if step is not None:
            step = self._steps - 1 - step if self._reverse else step
            numbers, missing = numbers[step], None if missing is None else jnp.asarray(missing)[step]
        if name in self.discrete:
            return numbers.astype(int)
        if not as_it_is:
            return sites.transform_of(site)(numbers)
        if missing is None:
            return numbers
        return jnp.where(sites.with_trailing_axes(missing, law.event_dim), numbers, law.support.feasible_like(numbers))

    def _numbers_of(self, name: str, shape: Shape) -> Any:
        self.shapes[name] = shape
        if self._point is None and not self.control_flow:  # inside it, a placeholder could not become an input
            self._placeholders[name] = placeholder.bind(name=name, shape=shape)
        return self._given(name)

    def _given(self, name: str) -> Any:
        """With a place for every element, missing or not. A gather can be cut into rows, and a scatter cannot."""
        if self._point is None:
            return self._placeholders[name] if name in self._placeholders else jnp.zeros(self.shapes[name])
        if (missing := self._missing.get(name)) is None:
            return jnp.asarray(self._point[name])
        if not missing.any():
            return jnp.zeros(self.shapes[name])
        numbers = jnp.asarray(self._point[name])
        ranks = np.maximum(np.cumsum(missing) - 1, 0).reshape(missing.shape)
        return jnp.where(missing.reshape(missing.shape + (1,) * (numbers.ndim - 1)), numbers[ranks], 0.0)

    def outputs(self) -> Outputs:
        with tracing:
            trace = handlers.trace(self).get_trace()
        outputs = Outputs({}, {}, {})
        for name in self.shapes:
            if jnp.size(trace[name]["value"]) != self._sizes[name]:
                raise InputError(
                    f"The site {name!r} is in a scan inside another, which NumPyro's NUTS cannot sample either. "
                    "Make the inner scan a plate or a Python loop."
                )
            if not self._constrained and name not in self.discrete:
                outputs.terms[Role.JACOBIAN, name] = self._jacobian(trace[name])
        for name, site in trace.items():
            if site["type"] == "sample":
                role = Role.PRIOR if name in self.shapes else Role.OBSERVED
                outputs.terms[role, name] = sites.log_density(site, self._constrained)
                self.unnormalised += [name] * (not sites.is_normalised(site))
            if site["type"] == "deterministic" or name in self.shapes:
                self._add_variable(site, outputs)
            if name in self.shapes and _imputes(name, trace):
                self.masks[name] = sites.batch_mask(site)
        return outputs

    def _jacobian(self, site: dict[str, Any]) -> Any:
        name = site["name"]
        logs = sites.transform_of(site).log_abs_det_jacobian(self._given(name), site["value"])
        if (missing := self._missing.get(name)) is None:
            return logs
        return jnp.where(sites.with_trailing_axes(missing, jnp.ndim(logs) - missing.ndim), logs, 0.0)

    def _add_variable(self, site: dict[str, Any], outputs: Outputs) -> None:
        name, value = site["name"], jnp.asarray(site["value"], float)
        self.variables[name] = sites.variable_of(site, value.shape)
        if (missing := self._missing.get(name)) is not None and not missing.any():
            return
        outputs.values[name] = chosen(value, missing)
        if self._constrained and name in self.shapes.keys() - self.discrete:
            with suppress(NotImplementedError):  # then there are no chains either
                outputs.unconstrained[name] = chosen(sites.transform_of(site).inv(value), missing)


def _imputes(name: str, trace: dict[str, Any]) -> bool:
    """Whether `obs_mask` made this site."""
    stem = name.removesuffix("_unobserved")
    return stem != name and f"{stem}_observed" in trace and stem in trace


def chosen(array: Any, missing: Mask | None) -> Any:
    return array if missing is None else array[missing]
