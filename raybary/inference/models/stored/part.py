"""In an owner: the log density of its subset, fitted to the values that its sampler stored."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.stored.jacobian import Candidate
from raybary.inference.models.stored.polynomials import Design
from raybary.inference.models.stored.ridges import Sample
from raybary.inference.models.stored.surrogate import Surrogate, draws_needed
from raybary.inference.preprocessing.columns import Reader
from raybary.inference.preprocessing.space import Space, log_distances
from raybary.inference.statistics.contrast import Evidence, contrast
from raybary.inference.statistics.draws import thinned
from raybary.measures.table import Table

_AGREED = 0.06  # the full log posterior's error over the answer, for each parameter, that is not worth more fitting
_DISPUTED = 0.3  # where the pair of fits differ by more, the fit says nothing of the stored values


class Order(NamedTuple):
    """All that an owner's fit depends on, besides its draws."""

    reader: Reader
    space: Space
    probes: Floats
    subsets: int
    scale: float  # about how large the subset's log density is beside the full one
    exponent: float  # of its density in the full posterior
    seed: tuple[int, int]


class Quality(NamedTuple):
    error: float  # on held-out draws
    settled: bool  # whether polynomials are enough
    sensitivity: Floats  # (D,): how much the fit changes over one standard deviation of each coordinate


class StoredTerm:
    """Its values include whatever Jacobian the sampler added."""

    fingerprint = None  # it follows from the draws, which have their own

    def __init__(self, order: Order, table: Table) -> None:
        table, self._space, self._order = order.reader(table), order.space, order
        (values, densities), rng = _distinct(table), np.random.default_rng(order.seed)
        self._shortage = ""
        if len(values) < (needed := draws_needed(len(order.space.active))):
            self._shortage = f"{table.label} has {len(values):,} distinct draws with one, and a fit needs {needed:,.0f}"
            return
        self._draws = order.space.points(thinned(table, min(len(table.values), 4000)), rng)
        rows, probes = self._rows(order.space.points(values, rng), values), self._rows(order.probes)
        densities = _rising_inwards(densities, rows.points) / order.scale
        tolerance = _AGREED * (len(order.space.active) / order.subsets) ** 0.5 / order.exponent / order.scale
        try:
            self._surrogate = Surrogate(rows, densities, probes, order.subsets, tolerance, rng)
        except np.linalg.LinAlgError:
            self._shortage = f"the draws of {table.label} do not move in every direction"

    def __call__(self, points: Floats) -> Floats:
        """A false peak is a fault of one fit alone, so what the pair dispute is taken off."""
        values, gaps = self._surrogate(self._rows(points))
        penalties = (self._order.scale * gaps - 1 / self._order.exponent).clip(min=0)
        ceiling = points.shape[1] / 2 + 2  # no density gets further above its highest draw
        return np.minimum(self._order.scale * values, ceiling) - penalties

    def ask_sample(self, which: int, question: Callable[[Sample], Any]) -> Any:
        return question(self._surrogate.samples[which])

    def try_ridges(self, shared: Sequence[tuple[Floats, Floats]]) -> None:
        self._surrogate.try_ridges(shared)

    def quality(self) -> Quality | str:
        if self._shortage:
            return self._shortage
        some, fit = self._draws[:: len(self._draws) // 64 + 1], self._surrogate
        steps, scale = np.diag(self._draws.std(axis=0)), self._order.scale
        with np.errstate(all="ignore"):  # a step may leave the support
            values = np.array([fit.unbounded(fit.whitened(self._rows(some + step))) for step in (0, *steps)])
            changes = np.median(np.nan_to_num(np.abs(values[1:] - values[0]), nan=np.inf), axis=1)
        return Quality(scale * fit.error, fit.settled, scale * changes)

    def evidence(self, options: Sequence[Candidate], pairs: int, effective: float) -> Evidence:
        """For the coefficients of the fit, and of each Jacobian that it may include."""

        def terms(points: Floats) -> tuple[Floats, Floats]:
            values, jacobians = self._space.values(points)
            values[np.isinf(jacobians)] = self._space.coordinates.ties.complete(self._space.resting)
            fitted, gaps = self._order.scale * np.array(self._surrogate(self._rows(points, values)))
            jacobians[gaps > _DISPUTED] = -np.inf
            return np.column_stack((fitted, *(one.log_jacobian(values) for one in options))), jacobians

        expected, rng = np.eye(1, 1 + len(options))[0], np.random.default_rng([*self._order.seed, 1])
        return contrast(self._draws, terms, expected, pairs, effective, rng)

    def confines(self, points: Floats) -> bool:
        return self._surrogate.confines(self._surrogate.whitened(self._rows(points)))

    def doubt(self, points: Floats) -> tuple[Floats, float]:
        """The gap between the pair of fits at these draws of the answer, and the move that both may have missed.

        What no fit explains is taken for a cubic in random directions, of the held-out error's size.
        """
        fit, scale = self._surrogate, self._order.scale
        rows = fit.whitened(self._rows(points))
        reach, width = max(float(np.mean(rows.points**2)), 1.0) ** (1 / len(fit.pair)), rows.points.var(axis=0).mean()
        missed = fit.error * reach * (3 * width / points.shape[1]) ** 0.5
        return scale * (fit.pair[-1].fit(rows) - fit.pair[0].fit(rows)), scale * missed

    def _rows(self, points: Floats, values: Floats | None = None) -> Design:
        values = self._space.values(points)[0] if values is None else values
        return Design(points, self._extras(values), values[:, self._space.coordinates.ties.free[self._space.active]])

    def _extras(self, values: Floats) -> Floats:
        """Near a bound, densities are made of the parameter itself and of the logarithm of its distance."""
        coordinates = self._space.coordinates
        plain = {
            column for position, column in enumerate(coordinates.ties.free) if position not in coordinates.bijectors
        }
        bounds = [bound for bound in self._space.bounds if bound.column not in plain]
        warped = [column for column in dict(bounds) if column in coordinates.ties.free]
        centre = coordinates.ties.complete(self._space.resting)[None]
        logs = log_distances(values, bounds) - log_distances(centre, bounds)
        return np.column_stack((logs, (values - centre)[:, warped]))


def _distinct(table: Table) -> tuple[Floats, Floats]:
    """Each draw with a finite log density, once."""
    assert table.log_densities is not None
    kept = np.append(True, np.any(table.values[1:] != table.values[:-1], axis=1)) & np.isfinite(table.log_densities)
    return table.values[kept], table.log_densities[kept]


def _rising_inwards(densities: Floats, points: Floats) -> Floats:
    """Some samplers store the negative, an energy. That is highest on the outer draws, and skewed upwards."""
    centred, outer = (
        densities - densities.mean(),
        np.sum(((points - points.mean(axis=0)) / points.std(axis=0)) ** 2, axis=1),
    )
    return -densities if centred @ outer > 0 and np.mean(centred**3) > 0 else densities
