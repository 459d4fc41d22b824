"""A tape with its data, compiled as it is needed. Its outputs are arrays of terms, or the values of variables."""

import threading
import time
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

from raybary.common.arrays import Floats
from raybary.inference.models.graphs.nodes import Node, double
from raybary.inference.models.graphs.tape import Tape

Weights = Sequence[Floats]
"""For each array of terms, what broadcasts with it. A term of weight zero does not count, whatever its value."""

_TERMS_AT_ONCE, _MOST_TERMS = 2**17, 2**22
_SMALL, _NARROW, _WIDE = 1000, 30, 500  # terms, and columns of a design matrix
_FEW, _MOST_POINTS = 8, 256
_CALL_SECONDS, _MOST_STEPS = 0.5, 64  # of a chain, in one call
_OPTIONS: Any = {
    "xla_cpu_multi_thread_eigen": False,  # so that the bits do not depend on the machine's cores
    "xla_cpu_parallel_codegen_split_count": 1,  # it compiles in half the CPU time
}
_compiling = threading.Lock()


class Target(NamedTuple):
    """What NUTS samples: the weighted terms, at `base` plus `root` times its position."""

    weights: Weights
    base: Floats
    root: Floats  # a matrix, or its diagonal

    def points(self, positions: Floats) -> Floats:
        return self.base + (positions @ self.root.T if self.root.ndim == 2 else positions * self.root)

    def pull_back(self, gradient: Floats) -> Floats:
        """From a gradient at a point to the gradient at its position."""
        return gradient @ self.root if self.root.ndim == 2 else gradient * self.root


class NutsOptions(NamedTuple):
    warm_up: int
    draws: int
    dense: bool  # whether the mass matrix is
    target_accept: float


class Program:
    def __init__(self, tape: Tape, data: Sequence[Any]) -> None:
        self._tape, self._arrays = tape, list(data)
        self._size = max(sum(int(np.prod(shape)) for shape in tape.shapes), 1)
        self._width = max([0, *(min(one.shape) for one in data if one.ndim == 2)])  # of the widest design matrix
        wanted = 20 if self._size < _SMALL or self._width > _WIDE else 10
        self._least_batch = int(np.clip(_MOST_TERMS // self._size, 1, wanted))

    @classmethod
    def of(cls, outputs: Sequence[Node]) -> "Program":
        tape, (data,) = Tape.of(outputs)
        return cls(tape, data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self._tape, list(map(np.asarray, self._arrays)))

    def outputs(self, points: Floats) -> list[Floats]:
        """Each has the points along its first axis."""
        return self._mapped(_outputs, points)

    def totals(self, points: Floats, weights: Weights) -> Floats:
        return self._mapped(_totals, points, weights)[0] if len(points) else np.empty(0)

    def gradient(self, point: Floats, weights: Weights) -> tuple[float, Floats]:
        """The total, and its gradient."""
        total, gradient = self._call(_gradient, (), point, weights)
        return float(total), gradient

    def gradients(self, weights: Weights, dimension: int) -> Callable[[Floats], Floats]:
        """A function that gives the same for k points, as (k, 1 + D). It is called in every round.

        With a wide design matrix the time goes on reading it, which a batch of points shares. Otherwise one point at
        a time stays in the cache, and is faster.
        """
        batch = self._least_batch
        together = self._width > _NARROW or self._size < _SMALL  # with few terms, the time goes on the call itself
        with double():
            arguments = (np.zeros((batch, dimension)), on_device := list(map(jnp.asarray, weights)), np.int64(batch))
            kernel = self._compiled(_gradients, (together,), *arguments)

        def at(points: Floats) -> Floats:
            padded = np.zeros((-(-len(points) // batch), batch, dimension))
            padded.reshape(-1, dimension)[: len(points), : points.shape[1]] = points
            with double():
                counts = np.minimum(len(points) - batch * np.arange(len(padded)), batch)
                answers = [kernel(self._data, some, on_device, n) for some, n in zip(padded, counts, strict=True)]
                return np.concatenate(answers)[: len(points), : 1 + points.shape[1]]

        return at

    def nuts(self, target: Target, start: Floats, options: NutsOptions, seed: int) -> tuple[Floats, int]:
        """One chain of NumPyro's sampler: its positions, and how many of its transitions diverged.

        Compiled code cannot be interrupted, so it is left every half second or so. That changes no bit.
        """
        positions, diverged, count, total = list[Floats](), list[Floats](), 1, options.warm_up + options.draws
        with double():
            given = jax.tree.map(jnp.asarray, (start, np.uint32(seed), target))
            state = self._compiled(_first_state, (options,), *given)(self._data, *given)
            steps = self._compiled(_transitions, (options,), *given, state, np.int64(count))
            while count := min(count, total - len(positions)):
                started = time.perf_counter()
                state, *buffers = steps(self._data, *given, state, np.int64(count))
                for kept, buffer in zip((positions, diverged), buffers, strict=True):
                    kept.extend(np.asarray(buffer)[:count])
                count = int(
                    np.clip(count * _CALL_SECONDS / (time.perf_counter() - started), 1, min(2 * count, _MOST_STEPS))
                )
        return np.array(positions[options.warm_up :]), int(np.sum(diverged[options.warm_up :]))

    @cached_property
    def _data(self) -> list[Any]:
        with double():
            self._arrays = list(map(jnp.asarray, self._arrays))
        return self._arrays

    @cached_property
    def _kernels(self) -> dict[tuple, Any]:
        return _kernels_of(structure) if (structure := self._tape.structure(self._data)) else {}

    def _mapped(self, function: Callable[..., Any], points: Floats, *more: Any) -> list[Floats]:
        """In batches of one length, since another length would be compiled again."""
        least = self._least_batch if self._width > _NARROW else 1
        batch = 1 if len(points) <= _FEW else int(np.clip(_TERMS_AT_ONCE // self._size, least, _MOST_POINTS))
        padded = np.resize(points, (-(-len(points) // batch), batch, points.shape[1]))
        with double():
            more = jax.tree.map(jnp.asarray, more)
        answers = [self._call(function, (), some, *more) for some in padded]
        return [np.concatenate(output)[: len(points)] for output in zip(*answers, strict=True)]

    def _call(self, function: Callable[..., Any], fixed: tuple, *arguments: Any) -> list[Any]:
        with double():
            return [np.asarray(one) for one in self._compiled(function, fixed, *arguments)(self._data, *arguments)]

    def _compiled(self, function: Callable[..., Any], fixed: tuple, *arguments: Any) -> Any:
        if (key := (function, fixed, *map(np.shape, jax.tree.leaves(arguments)))) not in self._kernels:
            with _compiling:  # other owners wait for it, and do not compile it too
                if key not in self._kernels:
                    lowered = jax.jit(partial(function, self._tape, *fixed)).lower(self._data, *arguments)
                    self._kernels[key] = lowered.compile(_OPTIONS)
        return self._kernels[key]


@lru_cache(64)
def _kernels_of(structure: str) -> dict[tuple, Any]:
    return {}


def _total(tape: Tape, data: Any, point: Any, weights: Any) -> Any:
    pairs = zip(tape(data, point), weights, strict=True)
    return sum((jnp.sum(jnp.where(weight == 0, 0, terms) * weight) for terms, weight in pairs), jnp.zeros(()))


def _outputs(tape: Tape, data: Any, points: Any) -> list[Any]:
    return jax.vmap(partial(tape, data))(points)


def _totals(tape: Tape, data: Any, points: Any, weights: Any) -> list[Any]:
    return [jax.vmap(partial(_total, tape, data, weights=weights))(points)]


def _gradient(tape: Tape, data: Any, point: Any, weights: Any) -> Any:
    return jax.value_and_grad(partial(_total, tape, data))(point, weights)


def _gradients(tape: Tape, together: bool, data: Any, points: Any, weights: Any, count: Any) -> Any:
    """Only the first `count` rows are wanted."""

    def row(point: Any) -> Any:
        return jnp.append(*_gradient(tape, data, point, weights))

    if together:
        return jax.vmap(row)(points)
    empty = jnp.zeros((len(points), 1 + points.shape[1]))
    return jax.lax.fori_loop(0, count, lambda k, rows: rows.at[k].set(row(points[k])), empty)


def _sampler(tape: Tape, options: NutsOptions, data: Any, start: Any, seed: Any, target: Target) -> tuple[Any, Any]:
    """The first state, and the transition, which NumPyro sets up only as it makes that state."""
    begin, move = hmc(lambda position: -_total(tape, data, target.points(position), target.weights), algo="NUTS")
    settings = {"dense_mass": options.dense, "target_accept_prob": options.target_accept}
    return begin(start, options.warm_up, rng_key=jax.random.key(seed), **settings), move


def _first_state(tape: Tape, options: NutsOptions, *arguments: Any) -> Any:
    return _sampler(tape, options, *arguments)[0]


def _transitions(
    tape: Tape, options: NutsOptions, data: Any, start: Any, seed: Any, target: Target, state: Any, count: Any
) -> Any:
    """The state after `count` of them, and buffers that start with their positions and divergences."""

    def step(index: Any, carried: Any) -> Any:
        state = move(carried[0])
        return state, carried[1].at[index].set(state.z), carried[2].at[index].set(state.diverging)

    move = _sampler(tape, options, data, start, seed, target)[1]
    return jax.lax.fori_loop(
        0, count, step, (state, jnp.zeros((_MOST_STEPS, len(start))), jnp.zeros(_MOST_STEPS, bool))
    )
