"""A NumPyro model as a program.

The model is traced once for each set of data. The data then become the trace's arguments, so that all data of one shape
share what is compiled.
"""

import hashlib
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpyro import distributions, handlers
from numpyro.distributions.transforms import IndependentTransform, biject_to
from numpyro.infer.hmc import hmc

from raybary.common.arrays import Floats
from raybary.inference.models.programs.program import (
    Layout,
    NutsOptions,
    Program,
    Role,
    Target,
    Variable,
    hash_of,
    refuse_discrete,
)

_TERMS_AT_ONCE, _MOST_TERMS = 2**17, 2**22
_SMALL, _NARROW, _WIDE = 1000, 30, 500  # terms, and parameters
_FEW, _MOST_POINTS = 8, 256
_ONE_THREAD: Any = {"xla_cpu_multi_thread_eigen": False}  # so that the bits do not depend on the machine's cores
_UNOPTIMISED: Any = {"xla_backend_optimization_level": 0}  # for what runs a few times: it compiles far sooner
_compiling = threading.Lock()
_tracing = threading.RLock()  # NumPyro has one stack of handlers for all threads
_double = partial(jax.enable_x64, True)  # for this thread only: the user's own JAX stays as it is


class NumPyroProgram(Program):
    def __init__(self, function: Callable[[Any], Any], data: Any, constrained: bool) -> None:
        run, shapes = partial(_run, partial(function, data), constrained), dict[str, tuple[int, ...]]()

        def zeros(name: str, shape: tuple[int, ...]) -> Any:
            return jnp.zeros(shapes.setdefault(name, tuple(shape)))

        def flat(point: Any) -> list[Any]:
            terms, values, self.variables, inverses = run(lambda name, shape: _slice(point, self.coordinates[name]))
            self.sites = Layout({site: jnp.shape(logs) for site, logs in terms.items()})
            return [jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, terms.values())]), *values.values(), *inverses]

        with _double():
            jax.eval_shape(lambda: run(zeros)[1])
            self.coordinates = Layout(shapes)
            traced = jax.make_jaxpr(flat)(point := np.zeros(self.coordinates.size))
            self._data = [jnp.asarray(one) for one in traced.consts]
            self._outputs = partial(_outputs, traced.jaxpr)
            text = jax.jit(self._outputs).lower(self._data, point).as_text()
        self._structure, self._opaque = hashlib.sha256(text.encode()).hexdigest(), "callback" in text
        self._kernels = {} if self._opaque else _kernels_of(self._structure)  # the text does not show a callback
        self._batch = int(np.clip(_TERMS_AT_ONCE // max(self.sites.size, 1), 1, _MOST_POINTS))

    def terms(self, points: Floats) -> Floats:
        return self._every_output(points)[0] if len(points) <= _FEW else self._mapped(_values, points, fixed=((0,),))[0]

    def totals(self, points: Floats, weights: Floats) -> Floats:
        return self._mapped(_totals, points, weights)[0]

    def gradient(self, point: Floats, weights: Floats) -> tuple[float, Floats]:
        total, gradient = self._call(_gradient, (), point, weights)
        return float(total), gradient

    def gradients(self, weights: Floats) -> Callable[[Floats], Floats]:
        """With many parameters the time goes on reading the data, which a batch of points shares.

        With few parameters and many rows, one point at a time stays in the cache, and is faster.
        """
        dimension, terms = self.coordinates.size, self.sites.size
        small = terms < _SMALL  # then the time goes on the call itself
        batch = int(np.clip(_MOST_TERMS // terms, 1, 20 if small or dimension > _WIDE else 10))
        with _double():
            arguments = (np.zeros((batch, dimension)), on_device := jnp.asarray(weights), np.int64(batch))
            kernel = self._compiled(_gradients, (small or dimension > _NARROW,), *arguments)

        def at(points: Floats) -> Floats:
            padded = np.resize(points, (-(-len(points) // batch), batch, dimension))
            with _double():
                counts = np.minimum(len(points) - batch * np.arange(len(padded)), batch)
                answers = [kernel(self._data, some, on_device, n) for some, n in zip(padded, counts, strict=True)]
                return np.concatenate(answers)[: len(points)]

        return at

    def unconstrained(self, points: Floats) -> Floats:
        places = tuple(range(-len(self.coordinates), 0))
        return np.hstack([one.reshape(len(points), -1) for one in self._mapped(_values, points, fixed=(places,))])

    def values(self, points: Floats, names: Sequence[str]) -> dict[str, Floats]:
        places = tuple(1 + list(self.variables).index(name) for name in names)
        if len(points) <= _FEW:
            outputs = self._every_output(points)
            return {name: outputs[place] for name, place in zip(names, places, strict=True)}
        return dict(zip(names, self._mapped(_values, points, fixed=(places,)), strict=True))

    def nuts(self, target: Target, start: Floats, options: NutsOptions, seed: int) -> tuple[Floats, int]:
        positions, diverged = self._call(_chain, (options,), start, np.uint32(seed), *target)
        return positions, int(diverged.sum())

    def graph(self) -> str:
        data = [
            jax.random.key_data(one) if jax.dtypes.issubdtype(one.dtype, jax.dtypes.prng_key) else one
            for one in self._data
        ]
        return "" if self._opaque else hash_of(self._structure, *map(np.asarray, data))

    def _every_output(self, points: Floats) -> list[Floats]:
        """The checks before sampling ask for several outputs at a few points, and one kernel serves them all."""
        return self._mapped(_values, points, fixed=(tuple(range(1 + len(self.variables))),))

    def _mapped(self, function: Callable[..., Any], points: Floats, *more: Any, fixed: tuple = ()) -> list[Floats]:
        """In batches of one length, since another length would be compiled again."""
        batch = 1 if len(points) <= _FEW else self._batch
        padded = np.resize(points, (-(-len(points) // batch), batch, points.shape[1]))
        with _double():
            more = tuple(map(jnp.asarray, more))
        answers = [self._call(function, fixed, some, *more) for some in padded]
        return [np.concatenate(output)[: len(points)] for output in zip(*answers, strict=True)]

    def _call(self, function: Callable[..., Any], fixed: tuple, *arguments: Any) -> list[Any]:
        with _double():
            return [np.asarray(one) for one in self._compiled(function, fixed, *arguments)(self._data, *arguments)]

    def _compiled(self, function: Callable[..., Any], fixed: tuple, *arguments: Any) -> Any:
        if (key := (function, fixed, *map(np.shape, arguments))) not in self._kernels:
            with _compiling:  # other owners wait for it, and do not compile it too
                if key not in self._kernels:
                    lowered = jax.jit(partial(function, self._outputs, *fixed)).lower(self._data, *arguments)
                    one_point = function is _values and len(arguments[0]) == 1
                    self._kernels[key] = lowered.compile(_ONE_THREAD | (_UNOPTIMISED if one_point else {}))
        return self._kernels[key]


@lru_cache(64)
def _kernels_of(structure: str) -> dict[tuple, Any]:
    return {}


def _slice(point: Any, positions: np.ndarray) -> Any:
    start = int(positions.flat[0]) if positions.size else 0
    return point[start : start + positions.size].reshape(positions.shape)


def _run(
    model: Callable[[], Any], constrained: bool, numbers: Callable[[str, tuple[int, ...]], Any]
) -> tuple[Any, ...]:
    """The terms, the values, the variables and any unconstrained values, given each parameter's numbers."""
    terms, values, variables, inverses = {}, {}, {}, []

    def value_of(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, support, shape = site["name"], site["fn"].support, site["fn"].shape(site["kwargs"]["sample_shape"] or ())
        if support.is_discrete:
            raise refuse_discrete(name, "MixtureSameFamily")
        if constrained:
            value = numbers(name, shape)
            with suppress(NotImplementedError):  # then there are no chains either
                inverses.append(biject_to(support).inv(value))
            return value
        transform = biject_to(support)
        while isinstance(transform, IndependentTransform):
            transform = transform.base_transform
        value = transform(free := numbers(name, transform.inverse_shape(shape)))
        terms[Role.JACOBIAN, name] = transform.log_abs_det_jacobian(free, value)
        return value

    with _tracing:
        sites = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=value_of)).get_trace()
    for name, site in sites.items():
        if site["type"] == "sample":
            terms[Role.OBSERVED if site["is_observed"] else Role.PRIOR, name] = _log_density(site, constrained)
        if site["type"] == "deterministic" or (site["type"] == "sample" and not site["is_observed"]):
            values[name] = jnp.asarray(site["value"], float)
            variables[name] = _variable(site, values[name].shape)
    return terms, values, variables, inverses


def _log_density(site: dict[str, Any], constrained: bool) -> Any:
    law, value = site["fn"], site["value"]
    while isinstance(law, distributions.Independent):  # its elements stay apart, so that groups can be told apart
        law = law.base_dist
    logs = law.log_prob(value) * (1 if site["scale"] is None else site["scale"])
    return jnp.where(law.support(value), logs, -jnp.inf) if constrained and not site["is_observed"] else logs


def _variable(site: dict[str, Any], shape: tuple[int, ...]) -> Variable:
    """Plates name the axes."""
    names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for plate in site.get("cond_indep_stack") or ():
        if 0 <= (axis := batch + plate.dim) < len(shape) and shape[axis] == plate.size:
            names[axis] = plate.name
    return Variable(shape, tuple(names), tuple(map(range, shape)))


def _outputs(jaxpr: Any, data: Sequence[Any], point: Any) -> list[Any]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, data))(point)


def _total(outputs: Any, data: Any, point: Any, weights: Any) -> Any:
    return jnp.sum(jnp.where(weights == 0, 0, outputs(data, point)[0]) * weights)


def _values(outputs: Any, places: tuple[int, ...], data: Any, points: Any) -> list[Any]:
    results = jax.vmap(partial(outputs, data))(points)
    return [results[place] for place in places]


def _totals(outputs: Any, data: Any, points: Any, weights: Any) -> list[Any]:
    return [jax.vmap(partial(_total, outputs, data, weights=weights))(points)]


def _gradient(outputs: Any, data: Any, point: Any, weights: Any) -> Any:
    return jax.value_and_grad(partial(_total, outputs, data))(point, weights)


def _gradients(outputs: Any, together: bool, data: Any, points: Any, weights: Any, count: Any) -> Any:
    """Only the first `count` rows are wanted."""

    def row(point: Any) -> Any:
        return jnp.append(*_gradient(outputs, data, point, weights))

    if together:
        return jax.vmap(row)(points)
    empty = jnp.zeros((len(points), 1 + points.shape[1]))
    return jax.lax.fori_loop(0, count, lambda k, rows: rows.at[k].set(row(points[k])), empty)


def _chain(outputs: Any, options: NutsOptions, data: Any, start: Any, seed: Any, *target: Any) -> list[Any]:
    weights, base, free, root = target

    def energy(position: Any) -> Any:
        return -_total(
            outputs, data, base.at[free].add(root @ position if root.ndim == 2 else root * position), weights
        )

    def step(state: Any, _: None) -> Any:
        state = move(state)
        return state, [state.z, state.diverging]

    begin, move = hmc(energy, algo="NUTS")
    key = jax.random.key(seed)
    state = begin(
        start, options.warm_up, dense_mass=options.dense, target_accept_prob=options.target_accept, rng_key=key
    )
    return [one[options.warm_up :] for one in jax.lax.scan(step, state, length=options.warm_up + options.draws)[1]]
