"""A function fitted to one subset's stored log densities, as a pair of fits whose gap shows how far to trust it.

A small error on held-out draws says little about the answer, which may lie far from every draw. So fits are compared
at *probes*, the driver's present guess of the answer, and the pair that agrees best there is kept.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.stored.polynomials import Basis, Design, fit_polynomial
from raybary.inference.models.stored.ridges import Sample
from raybary.inference.models.stored.scaled import scaled_bases
from raybary.inference.statistics.mixture import one_component

_BASES = (Basis(2), Basis(2, radial=True), Basis(3), Basis(3, radial=True), Basis(4), Basis(5), Basis(7), Basis(10))
_MOST_FEATURES, _MOST_REFINED = 2600, 600  # of a quadratic, and of a polynomial of higher degree
_ROWS_PER_FEATURE = 1.2
_EXACT, _CLOSE = 0.01, 0.02  # held-out errors: as a share of the quadratic's, and outright
_MARGIN = 10.0  # standard deviations of the answer, beyond the draws and the probes
_NEXT_DEGREE = 0.15
_ROWS, _HELD_OUT = 2400, 0.12
_MOST_RIDGES, _MOST_SLOPES = 14, 130  # the ridges, and the numbers that describe them


class Scored(NamedTuple):
    fit: Callable[[Design], Floats]
    error: float  # on held-out draws
    at_probes: Floats


def draws_needed(dimension: int) -> float:
    """The fewest distinct draws that fix a quadratic, with some to spare. Infinite if it would take too long."""
    width = Basis(2).width(dimension) + dimension + 20
    return np.ceil(width * _ROWS_PER_FEATURE / (1 - _HELD_OUT)) if width <= _MOST_FEATURES else np.inf


def ridge_count(dimension: int) -> int:
    """How many ridges are worth their time. In many dimensions, a few would miss most of the directions."""
    count = min(_MOST_RIDGES, _MOST_SLOPES // (dimension + 1)) // 2 * 2
    return count if count >= 6 else 0


class Surrogate:
    """It starts with polynomials of rising degree, and is `settled` if two of them agree to within `tolerance`."""

    def __init__(
        self, rows: Design, values: Floats, probes: Design, subsets: int, tolerance: float, rng: np.random.Generator
    ) -> None:
        count, cloud = len(values), one_component(rows.points, np.ones(len(values)))
        self._mean, self._factor = cloud.means[0], cloud.factors[0]
        self._whitener = np.linalg.inv(self._factor).T
        self._rows, self._probes, self._values = self.whitened(rows), self.whitened(probes), values - values.max()
        self._emphasis, self._subsets, self._rng = _emphasis(rows.points, probes.points), subsets, rng
        self._held, self._others = np.split(rng.permutation(count), [min(int(_HELD_OUT * count), 500)])
        # Beyond the draws and the probes, a fit is free to make false peaks.
        self._margin = _MARGIN * max(np.linalg.norm(np.atleast_2d(np.cov(self._probes.points.T)), 2) ** 0.5, 0.2)
        farthest = max(np.linalg.norm(one.points, axis=1).max() for one in (self._rows, self._probes))
        self._radius = farthest + self._margin

        self.pair, self.settled = self._polynomials(tolerance)

    def _polynomials(self, tolerance: float) -> tuple[list[Scored], bool]:
        """The best pair, and whether it needs no ridges."""
        dimension = len(self._mean)
        rows, values, emphasis = self._training(self._some(max(_ROWS, 2 * Basis(2).width(dimension))))
        bases = _bases(dimension, rows.extras.shape[1], len(values))
        fits = [self._scored(fit_polynomial(next(bases), rows, values, emphasis))]
        scaled = scaled_bases(rows, values - fits[0].fit(rows))
        tried = [self._scored(fit_polynomial(basis, rows, values, emphasis)) for basis in scaled]
        best_scaled, pair = min(tried, key=_error, default=None), fits[:1]
        if best_scaled and best_scaled.error < _EXACT * fits[0].error:
            return [best_scaled], True
        for basis in bases:
            fits.append(self._scored(fit_polynomial(basis, rows, values, emphasis)))
            if _risk(pair := min(fits[-2:], pair, key=_risk) if len(pair) > 1 else fits[:2]) < tolerance / 20:
                break
        if best_scaled and best_scaled.error < min(1.1 * min(map(_error, fits)), _CLOSE):  # as good as rounding allows
            return [best_scaled], True
        if len(pair) > 1 and _risk(pair) < tolerance:
            return pair, True
        if len(fits) == 2 and fits[1].error < fits[0].error:
            # No rival is in the better one's class. What it misses is taken to be a share of what it adds.
            (worse, better), share = fits, _NEXT_DEGREE
            rival = worse._replace(fit=lambda rows: share * worse.fit(rows) + (1 - share) * better.fit(rows))
            return [better, rival._replace(error=np.inf)], False
        return pair, False

    @cached_property
    def samples(self) -> list[Sample]:
        """Two different choices of draws, for the two sets of shared ridges."""
        dimension, probes = len(self._mean), self._probes.points
        inverse = np.linalg.inv(one_component(probes, np.ones(len(probes))).factors[0] * self._subsets**0.5)
        to_common = np.block([[inverse, -inverse @ probes.mean(axis=0)[:, None]], [np.zeros(dimension), 1]])
        basis = Basis(2, radial=dimension > 10)
        count = max(int(np.clip(6000 // self._subsets, 300, 600)), 4 * basis.width(dimension))
        return [Sample(basis, *self._training(self._some(count)), to_common, self._factor) for _ in range(2)]

    def try_ridges(self, shared: Sequence[tuple[Floats, Floats]]) -> None:
        """Each of the two is a set of ridges with this subset's heights."""
        pair = [self._scored(sample.fit(*one)) for sample, one in zip(self.samples, shared, strict=True)]
        outclassed = self.error > 3 * max(one.error for one in pair)
        self.pair = (
            pair if outclassed or (len(self.pair) == 1 and not self.settled) else min(self.pair, pair, key=_risk)
        )

    @property
    def error(self) -> float:
        return min(one.error for one in self.pair)

    def __call__(self, rows: Design) -> tuple[Floats, Floats]:
        """The fitted values, which are −inf far away, and the gaps between the pair of fits."""
        rows = self.whitened(rows)
        near = np.linalg.norm(rows.points, axis=1) < self._radius
        values, gaps, rows = np.full(len(near), -np.inf), np.zeros(len(near)), rows.take(near)
        both = np.array([one.fit(rows) for one in self.pair])
        values[near], gaps[near] = both[self._best].mean(axis=0), np.ptp(both, axis=0)
        return values, gaps

    def confines(self, whitened: Design) -> bool:
        """Whether these points come near the radius, which may then have held them back."""
        return bool(np.linalg.norm(whitened.points, axis=1).max() > self._radius - self._margin / 4)

    def unbounded(self, whitened: Design) -> Floats:
        return np.mean([self.pair[index].fit(whitened) for index in self._best], axis=0)

    @property
    def _best(self) -> list[int]:
        """Both of the pair, unless one fits the draws clearly worse."""
        return [index for index, one in enumerate(self.pair) if one.error <= 1.5 * self.error]

    def whitened(self, rows: Design) -> Design:
        return rows._replace(points=(rows.points - self._mean) @ self._whitener)

    def _some(self, most: int) -> np.ndarray:
        """Draws near the answer are the likeliest to be chosen."""
        keys = self._rng.exponential(size=len(self._others)) / self._emphasis[self._others] ** 2
        return self._others[np.argsort(keys)[:most]]

    def _training(self, chosen: np.ndarray) -> tuple[Design, Floats, Floats]:
        return self._rows.take(chosen), self._values[chosen], self._emphasis[chosen]

    def _scored(self, fit: Callable[[Design], Floats]) -> Scored:
        rows, values, emphasis = self._training(self._held)
        squares = ((fit(rows) - values) * emphasis) ** 2
        # The median would overlook a wall, and the plain mean would hang on one stray draw.
        error = np.sqrt(np.mean(np.minimum(squares, np.quantile(squares, 0.99))) / np.mean(emphasis**2))
        return Scored(fit, float(error), fit(self._probes))


def _error(one: Scored) -> float:
    return one.error


def _risk(pair: Sequence[Scored]) -> float:
    """Two fits can agree because both miss the same thing, but then they miss it on the held-out draws too."""
    return float(np.std(pair[0].at_probes - pair[-1].at_probes)) + min(one.error for one in pair)


def _emphasis(points: Floats, probes: Floats) -> Floats:
    """Mildly more for the draws that are nearest to the answer, in the answer's own standard deviations."""
    squares = np.sum(((points - probes.mean(axis=0)) / probes.std(axis=0).clip(min=1e-300)) ** 2, axis=1)
    emphasis = (1 + squares / np.quantile(squares, 0.1)) ** -0.5
    return emphasis / np.sqrt(np.mean(emphasis**2))


def _bases(dimension: int, extras: int, rows: int) -> Iterator[Basis]:
    yield _BASES[0]
    for basis in _BASES[1:]:
        width = basis.width(dimension) + extras
        if width * _ROWS_PER_FEATURE <= rows and (basis.degree == 2 or width <= _MOST_REFINED):
            yield basis
