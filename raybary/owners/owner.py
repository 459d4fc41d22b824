"""The owner of one measure. It loads the measure, keeps its weights, and answers each round with moments."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from raybary import ascent
from raybary.arrays import Floats
from raybary.ascent import Cloud
from raybary.measures.sampler import Sampler
from raybary.measures.table import Table
from raybary.owners.blas import one_blas_thread
from raybary.owners.loading import centred_cloud, load_measure
from raybary.owners.protocol import Assignment, Description, Moments, Request, Spread

T = TypeVar("T")
Stream = Callable[[], np.random.Generator]  # made on first use: it costs as much as a small ascent
_TABLE_DRAWS = 2**16  # a sampler's table
_MEAN_DRAWS = 4096
_PREVIEW_DRAWS = 400
_SET_UP, _ROUNDS = range(2)  # families of random streams


class Owner:
    _loaded: Table | Sampler
    _measure: Cloud | Sampler  # as prepared. A cloud is centred already; a sampler's draws are centred as they come
    _mean: Floats
    _last_round: tuple[Floats, Moments]

    def __init__(self, assignment: Assignment, threads: int = 1) -> None:
        self.assignment = assignment
        self.threads = threads

    @one_blas_thread()
    def load(self) -> Description:
        self._loaded, description = load_measure(self.assignment)
        return description

    @one_blas_thread()
    def inspect(self, question: Callable[[Table], T]) -> T:
        return question(self._table())

    @one_blas_thread()
    def prepare(self, transform: Callable[[Table], Table] | None) -> Spread:
        if isinstance(self._loaded, Sampler) and transform is None:
            draws = self._loaded.draw(self._stream(_SET_UP), _MEAN_DRAWS)
            self._measure, self._mean = self._loaded, draws.mean(axis=0)
            return Spread(self._mean, float(np.abs(draws - self._mean).max()), sampled=True)
        table = (transform(self._table()) if transform else self._table()).checked()
        self._measure, self._mean, _ = centred_cloud(table)
        return Spread(self._mean, self._measure.extent, sampled=False)

    def preview(self, wanted: bool) -> Floats | None:
        return self._draw(self._stream(_SET_UP), _PREVIEW_DRAWS).points + self._mean if wanted else None

    def restore(self, points: Floats, moments: Moments) -> None:
        self._last_round = (points, moments)

    @one_blas_thread()
    def ascend(self, request: Request) -> Moments:
        ascent.compile_kernels()
        cells, rng = Cloud.of(request.points, request.quotas), cache(lambda: self._stream(_ROUNDS, request.number))
        if request.stage == "full" and request.ascent == "momentum":
            moments = self._ascend_with_momentum(request, cells, rng)
        else:
            moments = self._ascend_on_batch(request, cells, rng)
        self._last_round = (request.points, moments)
        return moments

    def _ascend_on_batch(self, request: Request, cells: Cloud, rng: Stream) -> Moments:
        """Balance the cells on the draws at hand: all of a file's, or a sampler's next batch."""
        coarse, sampled = request.stage in ("rough", "splitting"), isinstance(self._measure, Sampler)
        if isinstance(self._measure, Sampler):
            batch = self._draw(rng(), ascent.coarse_count(len(cells)) if coarse else request.batch)
        else:
            batch = self._measure.thinned(ascent.coarse_count(len(cells))) if coarse else self._measure
        rough = coarse or (sampled and request.ascent != "exact")
        start = self._starting_weights(request, batch, cells)
        weights, plan = (ascent.ascend_roughly if rough else ascent.ascend)(batch, cells, start, self.threads)
        masses, centroids, cost = ascent.cell_moments(batch.points, cells.points, plan)
        splitting = request.stage == "splitting"
        axes = ascent.principal_axes(batch.points, plan, masses, centroids) if splitting else centroids[:0]
        distance = cost + self._separation(request, cells.mean, batch.mean)
        moments = Moments(masses, centroids, weights, axes, cost, distance, error=0.0, balanced=True)
        if sampled and request.stage == "final":
            return self._without_bias(moments, request, cells, [batch, self._draw(rng(), request.batch)])
        return moments

    def _ascend_with_momentum(self, request: Request, cells: Cloud, rng: Stream) -> Moments:
        batch = self._draw(rng(), request.batch)
        start = self._starting_weights(request, batch, cells)
        if cells.points.shape[1] == 1:  # on a line no weights are carried over, since sorting finds them
            start, _ = ascent.ascend(batch, cells, start)
        weights, masses, centroids, cost, balanced = ascent.ascend_with_momentum(
            lambda: self._draw(rng(), request.batch), cells, start, self.threads
        )
        distance = cost + self._separation(request, cells.mean, masses @ centroids)
        return Moments(masses, centroids, weights, centroids[:0], cost, distance, error=0.0, balanced=balanced)

    def _without_bias(self, moments: Moments, request: Request, cells: Cloud, batches: list[Cloud]) -> Moments:
        """Estimate W2² to the distribution, from the batch that the weights were fitted on and from another.

        The dual is too high on the first by about as much as it is too low on the second, so take their mean.
        """
        duals = [ascent.c_transform(batch, cells, moments.weights, self.threads) for batch in batches]
        cost = float(np.mean([dual.dual for dual in duals]))
        distance = cost + self._separation(request, cells.mean, (batches[0].mean + batches[1].mean) / 2)
        shift = request.centre - self._mean
        terms = np.concatenate([dual.choices.powers - 2 * dual.samples.points @ shift for dual in duals])
        unit = np.abs(terms).max() or 1.0  # the terms are squares already
        error = float(unit * (terms / unit).std(ddof=1) / len(terms) ** 0.5)
        return replace(moments, cost=cost, distance=max(distance, 0.0), error=error)

    def _starting_weights(self, request: Request, batch: Cloud, cells: Cloud) -> Floats:
        if request.number == 0:
            return ascent.cold_weights(batch, cells, self.threads)
        points, last = self._last_round
        weights = ascent.carry(last.weights, points, last.centroids, request.parents)
        return ascent.hand_down(weights, request.parents, last.centroids, cells.points, self.threads)

    def _separation(self, request: Request, points_mean: Floats, batch_mean: Floats) -> float:
        """What W2² gains when both sides move back to where they lie. The plan stays the same."""
        shift = request.centre - self._mean
        return float(shift @ (shift + 2 * (points_mean - batch_mean)))

    def _draw(self, rng: np.random.Generator, count: int) -> Cloud:
        if isinstance(self._measure, Sampler):
            return Cloud.of(self._measure.draw(rng, count) - self._mean)
        return Cloud.of(self._measure.points[self._measure.pick(rng.random(count))])

    def _table(self) -> Table:
        if isinstance(self._loaded, Sampler):
            return Table(self._loaded.label, self._loaded.draw(self._stream(_SET_UP), _TABLE_DRAWS))
        return self._loaded

    def _stream(self, *key: int) -> np.random.Generator:
        """Random numbers that depend on the seed, the measure and the key, and not on what came before."""
        seed = np.random.SeedSequence(self.assignment.seed, spawn_key=(self.assignment.index, *key))
        return np.random.default_rng(seed)
