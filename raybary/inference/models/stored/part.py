"""In an owner: a surrogate for its subset's log density, fitted to the values that its sampler stored."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.models.part import Part
from raybary.inference.models.stored.jacobian import Candidate
from raybary.inference.models.stored.polynomials import Design
from raybary.inference.models.stored.ridges import Sample
from raybary.inference.models.stored.surrogate import Surrogate, draws_needed
from raybary.inference.preprocessing import Reader, RunPrior, Space
from raybary.inference.statistics.contrast import Evidence, contrast
from raybary.inference.statistics.draws import thinned
from raybary.measures import Table
from raybary.owners.pool import R

_AGREED = 0.06  # the full log posterior's error over the answer, for each parameter, that is not worth more fitting
_DISPUTED = 0.3  # where the pair of fits differ by more, the fit says nothing of the stored values


class FitRequest(NamedTuple):
    """All that an owner's fit depends on, besides its draws."""

    reader: Reader
    space: Space  # of the parameters that its subset has
    positions: Integers  # of those, among the coordinates of the driver's points
    test_points: Floats  # the present guess of the answer
    subsets: int
    scale: float  # about how large the subset's log density is beside the full one
    exponent: float  # of its density in the full posterior
    prior: RunPrior | None  # of a separate run
    seed: tuple[int, int]


class Quality(NamedTuple):
    error: float  # on held-out draws
    settled: bool  # whether polynomials are enough
    sensitivity: Floats  # (D,): how much the fit changes over one standard deviation of each coordinate, or NaN


class StoredPart(Part):
    """Its coordinates are the `Space`'s. Its likelihood is its factor of the posterior, with a share of the prior.

    A separate run's prior is known, so only the rest is fitted. An error in the prior's fit then counts once in all.
    """

    _jacobians: Sequence[tuple[float, Candidate]] = ()

    def fit(self, table: Table, request: FitRequest) -> str | None:
        """Returns the reason if the draws do not allow a fit."""
        table, self._space, self._request = request.reader(table), request.space, request
        log_priors = request.prior.at_draws(table) if request.prior else np.zeros(len(table.values))
        (values, densities, log_priors), rng = _distinct(table, log_priors), np.random.default_rng(request.seed)
        if len(values) < (needed := draws_needed(len(request.space.active))):
            return f"{table.label} has {len(values):,} distinct draws with one, and a fit needs {needed:,.0f}"
        self._draws = request.space.points(thinned(table, min(len(table.values), 4000)), rng)
        rows = self._rows(request.space.points(values, rng), values)
        test_points = self._rows(request.test_points[:, request.positions])
        densities = _rising_inwards(densities, rows.points) - log_priors
        self._top = np.max(densities - densities.max() + self._prior(values))
        densities = densities / request.scale
        tolerance = _AGREED * (len(request.space.active) / request.subsets) ** 0.5 / request.exponent / request.scale
        try:
            self._surrogate = Surrogate(rows, densities, test_points, request.subsets, tolerance, rng)
        except np.linalg.LinAlgError:
            return f"the draws of {table.label} do not move in every direction"
        return None

    def log_likelihood(self, points: Floats) -> Floats:
        """A spurious mode is a fault of one fit alone, so the gap between the pair of fits is taken off."""
        request, points = self._request, points[:, self._request.positions]
        values = self._space.values(points)[0]
        fitted, gaps = self._surrogate(self._rows(points, values))
        penalties = (request.scale * gaps - 1 / request.exponent).clip(min=0)
        ceiling = self._top + points.shape[1] / 2 + 2  # no density gets further above its highest draw
        log_jacobian = sum(share * jacobian.log_jacobian(values) for share, jacobian in self._jacobians)
        sampled = np.minimum(request.scale * fitted + self._prior(values), ceiling)
        surplus = request.prior.surplus(values) if request.prior else 0
        return request.exponent * (sampled - surplus - penalties - log_jacobian)

    def remove_jacobians(self, jacobians: Sequence[tuple[float, Candidate]]) -> None:
        """Those that the sampler may have added to its values, each with its probability."""
        self._jacobians = jacobians

    def ask_sample(self, which: int, question: Callable[[Sample], R]) -> R:
        return question(self._surrogate.samples[which])

    def try_ridges(self, shared: Sequence[tuple[Floats, Floats]]) -> None:
        self._surrogate.try_ridges(shared)

    def try_local(self) -> None:
        self._surrogate.try_local()

    def quality(self) -> Quality:
        some, fit = self._draws[:: len(self._draws) // 64 + 1], self._surrogate
        steps, scale = np.diag(self._draws.std(axis=0)), self._request.scale
        changes = np.full(self._request.test_points.shape[1], np.nan)

        def fitted(points: Floats) -> Floats:
            values = self._space.values(points)[0]
            return scale * fit.unbounded(fit.whitened(self._rows(points, values))) + self._prior(values)

        with np.errstate(all="ignore"):  # a step may leave the support
            logs = np.array([fitted(some + step) for step in (0, *steps)])
            changes[self._request.positions] = np.median(np.nan_to_num(np.abs(logs[1:] - logs[0]), nan=np.inf), axis=1)
        return Quality(scale * fit.error, fit.settled, changes)

    def evidence(self, options: Sequence[Candidate], pairs: int, effective: float) -> Evidence:
        """For the coefficients of the fit, and of each Jacobian that it may include."""

        def terms(points: Floats) -> tuple[Floats, Floats]:
            values, jacobians = self._space.values(points)
            values[np.isinf(jacobians)] = self._space.coordinates.ties.complete(self._space.resting)
            fitted, gaps = self._request.scale * np.array(self._surrogate(self._rows(points, values)))
            jacobians[gaps > _DISPUTED] = -np.inf
            return np.column_stack(
                (fitted + self._prior(values), *(one.log_jacobian(values) for one in options))
            ), jacobians

        expected, rng = np.eye(1, 1 + len(options))[0], np.random.default_rng([*self._request.seed, 1])
        evidence = contrast(self._draws, terms, expected, pairs, effective, rng)
        return evidence.embedded(self._request.positions, self._request.test_points.shape[1])

    def confines(self, points: Floats) -> bool:
        return self._surrogate.confines(self._rows(points[:, self._request.positions]))

    def uncertainty(self, points: Floats, with_rivals: bool) -> tuple[Floats, float]:
        """The gap between the pair of fits at these draws of the answer, and the move that both may have missed.

        What no fit explains is taken for a cubic in random directions, of the held-out error's size.
        """
        fit, scale, points = self._surrogate, self._request.scale, points[:, self._request.positions]
        rows = fit.whitened(self._rows(points))
        reach, width = max(float(np.mean(rows.points**2)), 1.0) ** (1 / len(fit.pair)), rows.points.var(axis=0).mean()
        missed = fit.error * reach * (3 * width / points.shape[1]) ** 0.5
        return scale * fit.gaps(rows, with_rivals), scale * missed

    def _prior(self, values: Floats) -> Floats | float:
        return self._request.prior.whole(values) if self._request.prior else 0.0

    def _rows(self, points: Floats, values: Floats | None = None) -> Design:
        values = self._space.values(points)[0] if values is None else values
        return Design(points, self._extras(values), values[:, self._space.coordinates.ties.free[self._space.active]])

    def _extras(self, values: Floats) -> Floats:
        """Near a bound, densities are made of the parameter itself and of the logarithm of its distance."""
        ties, bijectors = self._space.coordinates.ties, self._space.coordinates.bijectors
        plain = {column for position, column in enumerate(ties.free) if position not in bijectors}
        bounds = [(column, end) for column, end in self._space.bounds if column not in plain]
        transformed = [column for column in dict(bounds) if column in ties.free]
        centre = ties.complete(self._space.resting)[None]
        distances = np.vstack((centre, values))[:, [column for column, _ in bounds]] - [end for _, end in bounds]
        logs = np.log(np.abs(distances).clip(min=1e-300))
        return np.column_stack((logs[1:] - logs[0], (values - centre)[:, transformed]))


def _distinct(table: Table, log_priors: Floats) -> tuple[Floats, Floats, Floats]:
    """Each draw with a finite log density, once."""
    assert table.log_densities is not None
    kept = np.append(True, np.any(table.values[1:] != table.values[:-1], axis=1)) & np.isfinite(table.log_densities)
    kept &= np.isfinite(log_priors)
    return table.values[kept], table.log_densities[kept], log_priors[kept]


def _rising_inwards(densities: Floats, points: Floats) -> Floats:
    """Some samplers store the negative, an energy. That is highest on the outer draws, and skewed upwards."""
    centred = densities - densities.mean()
    outer = np.sum(((points - points.mean(axis=0)) / points.std(axis=0)) ** 2, axis=1)
    return -densities if centred @ outer > 0 and np.mean(centred**3) > 0 else densities
