"""The owner of one measure. It loads the measure, remembers its last round, and calls `balance` for the next."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.notes import collected_in
from raybary.errors import RunError
from raybary.measures import Circles, Lattice, Sampler, Table
from raybary.measures.circles import unwrapped_measure
from raybary.optimal_transport.ascent import Previous
from raybary.optimal_transport.balance.centred import Centred, centred_cloud, centred_grid
from raybary.optimal_transport.balance.messages import Moments, Request, Spread
from raybary.optimal_transport.balance.rounds import answer
from raybary.optimal_transport.maps.scatter import Scatter, sample_size, scatter_of
from raybary.owners.blas import one_blas_thread
from raybary.owners.loading import load_measure
from raybary.owners.protocol import Assignment, Description, Transform

T = TypeVar("T")
_TABLE_DRAWS = 2**16  # a sampler's table
_MEAN_DRAWS = 4096
_PREVIEW_DRAWS = 400
_SET_UP, _ROUNDS = range(2)  # families of random streams


class Owner:
    _loaded: Table | Sampler
    _measure: Centred
    _held: Any

    def __init__(self, assignment: Assignment, threads: int = 1) -> None:
        self.assignment, self.threads, self._notes = assignment, threads, list[str]()

    @one_blas_thread()
    def load(self) -> Description:
        measure, description = load_measure(self.assignment)
        self._loaded = unwrapped_measure(measure, self.assignment.circles)
        return description

    def unwrap(self, circles: Circles) -> None:
        self._loaded = unwrapped_measure(self._loaded, circles)

    @one_blas_thread()
    def inspect(self, question: Callable[[Table], T]) -> T:
        return question(self._table())

    @one_blas_thread()
    def hold(self, maker: Callable[[], object]) -> None:
        self._held = self.make(maker)

    def rehold(self, wrapper: Callable[[Any], object]) -> None:
        self._held = wrapper(self._held)

    @one_blas_thread()
    def with_measure(self, question: Callable[[Table | Sampler], T]) -> T:
        return question(self._loaded)

    @one_blas_thread()
    def make(self, maker: Callable[[], T]) -> T:
        with collected_in(self._notes):
            return maker()

    def notes(self) -> list[str]:
        return self._notes

    @one_blas_thread()
    def ask(self, question: Callable[[Any], T]) -> T:
        return question(self._held)

    @one_blas_thread()
    def ask_with_draws(self, question: Callable[[Any, Table], T]) -> T:
        return question(self._held, self._table())

    def expect(self, call: Callable[["Owner"], object], fingerprint: str) -> None:
        if call(self) != fingerprint:
            raise RunError(
                f"The data of {self.assignment.label} were loaded again after a failure, and they or the model are no "
                "longer what the run began with. Leave files as they are during a run, and have a Deferred seed itself."
            )

    @one_blas_thread()
    def adopt(self, source: Any) -> Description:
        self.assignment = replace(self.assignment, source=source)
        return self.load()

    @one_blas_thread()
    def prepare(self, transform: Transform) -> Spread:
        if isinstance(self._loaded, Sampler) and isinstance(self._loaded.source, Lattice) and transform is None:
            self._measure = measure = centred_grid(self._loaded, grid := self._loaded.source.grid)
            return Spread(
                measure.mean, float(np.abs(grid.extent.T - measure.mean).max()), sampled=measure.picture is None
            )
        if isinstance(self._loaded, Sampler) and transform is None:
            draws = self._loaded.draw(self._stream(_SET_UP), _MEAN_DRAWS)
            self._measure = Centred(self._loaded, mean := draws.mean(axis=0))
            return Spread(mean, float(np.abs(draws - mean).max()), sampled=True)
        table = (transform(self._table()) if transform else self._table()).checked("columns")
        cloud, mean, _ = centred_cloud(table)
        self._measure = Centred(cloud, mean, sample_size=sample_size(table))
        return Spread(mean, cloud.extent, sampled=False)

    def preview(self) -> Floats:
        return self._measure.draw(self._stream(_SET_UP), _PREVIEW_DRAWS).points + self._measure.mean

    @one_blas_thread()
    def scatter(self, draws: int, *, diagonal: bool) -> Scatter:
        """Of the prepared measure. A sampler's is estimated from this many draws."""
        return scatter_of(self._measure, self._stream(_SET_UP), draws, diagonal=diagonal)

    def restore(self, points: Floats, moments: Moments) -> None:
        self._last = (points, moments.potentials, moments.masses, moments.centroids, moments.gaps)

    @one_blas_thread()
    def ascend(self, request: Request) -> Moments:
        previous = Previous(*self._last, request.parents) if request.number and len(request.parents) else None
        rng = cache(lambda: self._stream(_ROUNDS, request.replay or request.number))
        moments = answer(self._measure, request, previous, rng, self.threads)
        self.restore(request.points, moments)
        return moments

    def _table(self) -> Table:
        if isinstance(self._loaded, Sampler):
            return Table(self._loaded.label, self._loaded.draw(self._stream(_SET_UP), _TABLE_DRAWS))
        return self._loaded

    def _stream(self, *key: int) -> np.random.Generator:
        """Random numbers that depend on the seed, the measure and the key, and not on what came before."""
        seed = np.random.SeedSequence(self.assignment.seed, spawn_key=(self.assignment.index, *key))
        return np.random.default_rng(seed)
