"""A NumPyro model, run forwards."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from numpyro import handlers
from numpyro.distributions import Unit

from raybary.common.arrays import Floats
from raybary.inference.models.backends import numpyro_sites as sites
from raybary.inference.models.backends.from_numpyro import bound
from raybary.inference.models.backends.numpyro_run import tracing
from raybary.inference.models.backends.translation import UNOPTIMISED
from raybary.inference.models.blocks import Outcome
from raybary.inference.models.draws import Draws
from raybary.inference.models.graphs.nodes import Node, double
from raybary.inference.models.graphs.tracing import folded, trace
from raybary.inference.models.programs.prediction.simulation import Simulation, no_outcome
from raybary.inference.models.programs.program import Program

_DRAWS_AT_ONCE = 50


def simulation(function: Callable[..., Any], data: Any, rows: int | None, draws: Draws) -> Simulation:
    return _NumPyro(bound(function, data), rows, draws)


class _NumPyro(Simulation):
    def __init__(self, model: Callable[[], Any], rows: int | None, draws: Draws) -> None:
        self._model = model
        with double():
            jax.eval_shape(lambda: self._declare(rows, draws))

    def signatures(self, draws: Draws) -> dict[str, Floats]:
        def densities(point: Mapping[str, Any]) -> dict[str, Any]:
            laws = self._laws(self._trace(point, (), jax.random.key(0)))
            return {name: law.log_prob(law.support.feasible_like(jnp.zeros(law.shape()))) for name, law in laws.items()}

        with double():  # JAX would quietly take the last element for an index that is out of bounds
            checked = jax.jit(checkify.checkify(densities, checkify.index_checks), compiler_options=UNOPTIMISED)
            error, logs = checked(self.point(draws))
        if message := error.get():
            raise IndexError(message)
        return {name: np.asarray(logs[name]) for name in self._outcomes}

    def outcomes(self, draws: Draws, rows: slice, rng: np.random.Generator) -> dict[str, Outcome]:
        given, grown = self.given(draws), self.grown(draws)
        arrays = [*given.values(), rng.integers(2**32, size=len(draws)).astype(np.float64)]
        starts = np.cumsum([0, *(array[0].size for array in arrays)]).tolist()

        def simulated(*numbers: Any) -> list[Any]:
            key, *keys = jax.random.split(jax.random.key(numbers[-1].astype(jnp.uint32)), 1 + len(self._outcomes))
            laws = self._laws(self._trace(dict(zip(given, numbers, strict=False)), grown, key)).values()
            pairs = [(law.sample(key), _mean(law)) for law, key in zip(laws, keys, strict=True)]
            return [jnp.asarray(array, float)[rows] for pair in pairs for array in pair]

        inputs = [
            Node("parameter", (), {"name": str(start), "start": start}, array.shape[1:], np.dtype(float))
            for start, array in zip(starts, arrays, strict=False)
        ]
        program = Program.of(nodes := folded(trace(simulated, *inputs)))
        points = np.hstack([array.reshape(len(draws), -1) for array in arrays])
        samples, means = [np.empty((len(draws), *node.shape)) for node in nodes[::2]], [np.zeros(())] * len(nodes[::2])
        for start in range(0, len(draws), _DRAWS_AT_ONCE):
            outputs = program.outputs(points[start : start + _DRAWS_AT_ONCE])
            for index, array in enumerate(samples):
                array[start : start + _DRAWS_AT_ONCE] = outputs[2 * index]
                means[index] = means[index] + outputs[2 * index + 1].sum(axis=0) / len(draws)
        return dict(zip(self._outcomes, map(Outcome, samples, means), strict=True))

    def _declare(self, rows: int | None, draws: Draws) -> None:
        """With no observed site, as in `model(x, y=None)` without y, the outcome is what the posterior lacks."""
        traced = self._trace(None, (), jax.random.key(0))
        sampled = {name: site for name, site in traced.items() if site["type"] == "sample"}
        outcomes = [name for name, site in sampled.items() if site["is_observed"]]
        outcomes = outcomes or [name for name in sampled if name not in draws][-1:]
        drawable = [name for name in outcomes if not isinstance(sites.unwrapped(sampled[name]["fn"])[0], Unit)]
        self._outcomes = {name: shape for name in drawable if (shape := _shape(sampled[name], rows))}
        if not self._outcomes:
            raise no_outcome()
        latent = {name: site for name, site in sampled.items() if name not in outcomes}
        self.parameters = {
            name: sites.variable_of(site, jnp.shape(site["value"]))
            for name, site in latent.items()
            if not name.endswith("_unobserved")
        }
        self.joint = [name for name in self.parameters if name in draws and _is_joint(latent[name], draws)]

    def _trace(self, point: Mapping[str, Any] | None, grown: Collection[str], key: Any) -> dict[str, Any]:
        def value_of(site: dict[str, Any]) -> Any:
            if not sites.is_latent(site):
                return None
            name, law, shape = site["name"], site["fn"], site["kwargs"]["sample_shape"] or ()
            if point is None or name not in point:
                return law.support.feasible_like(jnp.zeros(law.shape(shape), int if law.support.is_discrete else float))
            step = site["infer"].get("_scan_current_index")
            value = jnp.asarray(point[name]) if step is None else jnp.asarray(point[name])[step]
            if name not in grown:
                return value
            return jnp.where(jnp.isnan(value), law.sample(site["kwargs"]["rng_key"], shape), value)

        with tracing:
            return handlers.trace(handlers.substitute(handlers.seed(self._model, key), None, value_of)).get_trace()

    def _laws(self, traced: dict[str, Any]) -> dict[str, Any]:
        laws = {name: sites.unwrapped(traced[name]["fn"])[0] for name in self._outcomes}
        shapes = self._outcomes
        return {name: law.expand(shapes[name][: len(shapes[name]) - law.event_dim]) for name, law in laws.items()}


def _shape(site: dict[str, Any], rows: int | None) -> tuple[int, ...]:
    """Of an outcome, or nothing if it has no axis of rows."""
    shape = jnp.broadcast_shapes(site["fn"].shape(), jnp.shape(site["value"]))
    return shape if len(shape) > sites.unwrapped(site["fn"])[0].event_dim and rows in (None, shape[0]) else ()


def _is_joint(site: dict[str, Any], draws: Draws) -> bool:
    events = sites.unwrapped(site["fn"])[0].event_shape
    return bool(events) and draws.first(1).array(site["name"]).shape[-len(events) :] != tuple(events)


def _mean(law: Any) -> Any:
    with suppress(NotImplementedError):
        return jnp.broadcast_to(law.mean, law.shape())
    return jnp.full(law.shape(), np.nan)
