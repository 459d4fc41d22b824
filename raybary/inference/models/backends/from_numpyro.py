"""A NumPyro model as a translation.

Its coordinates are not known until it has run. So it is traced with placeholders, which then become the trace's inputs.
Only control flow and `obs_mask` need a second trace.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError
from raybary.inference.models.backends import numpyro_sites as sites
from raybary.inference.models.backends.arguments import with_data
from raybary.inference.models.backends.translation import (
    PRIOR_DRAWS,
    UNOPTIMISED,
    Outputs,
    Role,
    Shape,
    Translation,
    Variable,
    refuse_discrete,
)

_tracing = threading.RLock()  # NumPyro has one stack of handlers for all threads
_double = partial(jax.enable_x64, True)  # for this thread only: the user's own JAX stays as it is
_placeholder = Primitive("placeholder")
_placeholder.def_abstract_eval(lambda name, shape: jax.core.ShapedArray(shape, np.dtype(float)))


def translate(function: Callable[..., Any], data: Any, constrained: bool) -> Translation:
    model = with_data(function, data)
    with _double():
        first = _Run(model, constrained, {})
        replay = _traced(first)
        missing = {}
        if first.masks:
            zeros = {name: np.zeros(shape) for name, shape in first.shapes.items()}
            masks = jax.jit(lambda: replay(zeros)[1], compiler_options=UNOPTIMISED)()
            missing = {name: np.asarray(mask) for name, mask in masks.items()}
    shapes, variables = dict(first.shapes), first.variables
    for name, mask in missing.items():
        shapes[name] = (count := int(mask.sum()), *shapes[name][mask.ndim :])
        variables[name] = sites.variable_of_missing(name, mask, (count, *variables[name].shape[mask.ndim :]))
        if not count:
            del shapes[name], variables[name]

    def evaluate(point: Mapping[str, Any]) -> Outputs:
        if missing or first.control_flow:
            return _Run(model, constrained, missing, point).outputs()
        return replay(point)[0]

    return Translation(shapes, evaluate, variables, partial(_prior_draws, model, missing))


def _traced(run: "_Run") -> Callable[[Mapping[str, Any]], tuple[Outputs, dict[str, Any]]]:
    """The outputs and the masks, from a point."""
    keys: list[list[Any]] = []  # JAX would sort a dict's

    def flat() -> list[list[Any]]:
        dicts: list[dict[Any, Any]] = [*run.outputs(), run.masks]
        keys.extend(map(list, dicts))
        return [list(one.values()) for one in dicts]

    traced = jax.make_jaxpr(flat)()
    inputs = {one.params["name"]: one.outvars[0] for one in traced.eqns if one.primitive is _placeholder}
    jaxpr = traced.jaxpr.replace(
        constvars=[*traced.jaxpr.constvars, *inputs.values()],
        eqns=[one for one in traced.eqns if one.primitive is not _placeholder],
    )

    def replay(point: Mapping[str, Any]) -> tuple[Outputs, dict[str, Any]]:
        arrays = iter(jaxpr_as_fun(ClosedJaxpr(jaxpr, [*traced.consts, *(point[name] for name in inputs)]))())
        terms, values, unconstrained, masks = ({key: next(arrays) for key in some} for some in keys)
        return Outputs(terms, values, unconstrained), masks

    return replay


class _Run(handlers.substitute):
    """One run of the model, at a point or else at placeholders."""

    def __init__(
        self, model: Callable[[], Any], constrained: bool, missing: dict[str, Mask], point: Mapping | None = None
    ) -> None:
        super().__init__(handlers.seed(model, 0), substitute_fn=self._value)
        self._constrained, self._missing, self._point = constrained, missing, point
        self._placeholders: dict[str, Any] = {}
        self._steps, self._reverse, self.control_flow = 0, False, False
        self.shapes: dict[str, Shape] = {}
        self.variables: dict[str, Variable] = {}
        self.masks: dict[str, Any] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow":
            self.control_flow = True
            if msg["fn"] is scan_wrapper:
                _, _, xs, length, self._reverse = msg["args"]
                self._steps = len(jax.tree.leaves(xs)[0]) if length is None else length
        super().process_message(msg)

    def _value(self, site: dict[str, Any]) -> Any:
        if not sites.is_latent(site):
            return None
        name, law = site["name"], site["fn"]
        if law.support.is_discrete:
            raise refuse_discrete(name, "MixtureSameFamily")
        shape = law.shape(site["kwargs"]["sample_shape"] or ())
        own_shape = shape if self._constrained else sites.transform_of(site).inverse_shape(shape)
        step = site["infer"].get("_scan_current_index")
        numbers = self._numbers_of(name, tuple(own_shape) if step is None else (self._steps, *own_shape))
        missing = self._missing.get(name)
        if step is not None:
            step = self._steps - 1 - step if self._reverse else step
            numbers, missing = numbers[step], None if missing is None else jnp.asarray(missing)[step]
        if not self._constrained:
            return sites.transform_of(site)(numbers)
        if missing is None:
            return numbers
        return jnp.where(sites.with_trailing_axes(missing, law.event_dim), numbers, law.support.feasible_like(numbers))

    def _numbers_of(self, name: str, shape: Shape) -> Any:
        self.shapes[name] = shape
        if self._point is None and not self.control_flow:  # inside it, a placeholder could not become an input
            self._placeholders[name] = _placeholder.bind(name=name, shape=shape)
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
        with _tracing:
            trace = handlers.trace(self).get_trace()
        outputs = Outputs({}, {}, {})
        if not self._constrained:
            for name in self.shapes:
                outputs.terms[Role.JACOBIAN, name] = self._jacobian(trace[name])
        for name, site in trace.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise InputError(
                    f"The plate {name!r} has subsample_size={site['args'][1]}, so the model sees a random minibatch "
                    "and NUTS cannot sample it. Leave subsample_size out: the rows are shared among the parts anyway."
                )
            if site["type"] == "sample":
                role = Role.PRIOR if name in self.shapes else Role.OBSERVED
                outputs.terms[role, name] = sites.log_density(site, self._constrained)
            if site["type"] == "deterministic" or name in self.shapes:
                self._add_variable(site, outputs)
            if name in self.shapes and _imputes(name, trace):
                batch = self.variables[name].shape[: jnp.ndim(site["value"]) - site["fn"].event_dim]
                law, mask = sites.unwrapped(site["fn"])
                mask = jnp.asarray(True if mask is None else mask)
                mask = mask[(..., *[0] * (site["fn"].event_dim - law.event_dim))] if mask.ndim else mask
                self.masks[name] = jnp.broadcast_to(mask, batch)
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
        outputs.values[name] = _chosen(value, missing)
        if self._constrained and name in self.shapes:
            with suppress(NotImplementedError):  # then there are no chains either
                outputs.unconstrained[name] = _chosen(sites.transform_of(site).inv(value), missing)


def _imputes(name: str, trace: dict[str, Any]) -> bool:
    """Whether `obs_mask` made this site."""
    stem = name.removesuffix("_unobserved")
    return stem != name and f"{stem}_observed" in trace and stem in trace


def _chosen(array: Any, missing: Mask | None) -> Any:
    return array if missing is None else array[missing]


def _prior_draws(model: Callable[[], Any], missing: dict[str, Mask]) -> Iterator[dict[str, Floats]]:
    def value_of(site: dict[str, Any]) -> Any:
        if not sites.is_latent(site):
            return None
        key, shape = site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"] or ()
        try:
            return site["fn"].sample(key, shape)
        except NotImplementedError:  # an improper prior
            transform = sites.transform_of(site)
            return transform(jax.random.normal(key, transform.inverse_shape(site["fn"].shape(shape))))

    def draw(seed: Any) -> dict[str, Any]:
        with _tracing:
            seeded = handlers.seed(model, jax.random.key(seed))
            trace = handlers.trace(handlers.substitute(seeded, substitute_fn=value_of)).get_trace()
        return {
            name: _chosen(sites.transform_of(site).inv(site["value"]), missing.get(name))
            for name, site in trace.items()
            if sites.is_latent(site) and (name not in missing or missing[name].any())
        }

    compiled = jax.jit(draw, compiler_options=UNOPTIMISED)
    for seed in range(PRIOR_DRAWS):
        with _double():
            point = {name: np.asarray(value, float) for name, value in compiled(seed).items()}
        yield point
