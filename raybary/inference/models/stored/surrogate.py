"""A surrogate for one subset's log density: two regressions on its stored values, whose difference estimates the error.

A small error on held-out draws says little about the full posterior, which may lie far from every draw. So fits are
compared at test points, from the driver's current estimate of that posterior, and the pair that agrees best is kept.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.stored.local import charts, local_weights
from raybary.inference.models.stored.polynomials import Basis, Design, Fit, fit_polynomial, scaled_bases
from raybary.inference.models.stored.ridges import Sample
from raybary.inference.statistics.mixture import one_component

_BASES = (Basis(2), Basis(2, radial=True), Basis(3), Basis(3, radial=True), Basis(4), Basis(5), Basis(7), Basis(10))
_MOST_FEATURES, _MOST_REFINED = 2600, 600  # of a quadratic, and of a polynomial of higher degree
_ROWS_PER_FEATURE = 1.2
_EXACT, _CLOSE = 0.01, 0.02  # held-out errors: as a share of the quadratic's, and outright
_MARGIN = 10.0  # posterior standard deviations, beyond the draws and the test points
_NEXT_DEGREE = 0.15  # what the next degree would add, as a share of what the last one did
_TIED, _WORSE, _FAR_WORSE = 1.1, 1.5, 3  # ratios of held-out errors: to prefer the exact basis, drop a fit, drop a pair
_MILD, _STEEP = 1, 8  # how weights decay with distance. The steep ones offset the growth of a Taylor remainder
_LOCAL_BASES = (Basis(3), Basis(4), Basis(5), Basis(6), Basis(8))
_MOVED = 2.0  # posterior standard deviations from the test points, beyond which a local fit is out of place
_ROWS, _HELD_OUT = 2400, 0.12
_LEAST_RIDGES, _MOST_RIDGES, _MOST_SLOPES = 6, 14, 130  # the ridge functions, and their coefficients


class Scored(NamedTuple):
    fit: Fit
    error: float  # on held-out draws
    at_tests: Floats


def draws_needed(dimension: int) -> float:
    """The fewest distinct draws that fix a quadratic, with some to spare. Infinite if it would take too long."""
    width = Basis(2).width(dimension) + dimension + 20
    return np.ceil(width * _ROWS_PER_FEATURE / (1 - _HELD_OUT)) if width <= _MOST_FEATURES else np.inf


def ridge_count(dimension: int) -> int:
    """How many ridges are worth their time. In many dimensions, a few would miss most of the directions."""
    count = min(_MOST_RIDGES, _MOST_SLOPES // (dimension + 1)) // 2 * 2
    return count if count >= _LEAST_RIDGES else 0


class Surrogate:
    """It starts with polynomials of rising degree, and is `settled` if two of them agree to within `tolerance`."""

    def __init__(
        self, rows: Design, values: Floats, tests: Design, subsets: int, tolerance: float, rng: np.random.Generator
    ) -> None:
        count, cloud = len(values), one_component(rows.points, np.ones(len(values)))
        self._mean, self._factor = cloud.means[0], cloud.factors[0]
        self._whitener = np.linalg.inv(self._factor).T
        self._rows, self._tests, self._values = self.whitened(rows), self.whitened(tests), values - values.max()
        self._weights, self._subsets, self._rng = local_weights(rows.points, tests.points, _MILD), subsets, rng
        self._held, self._others = np.split(rng.permutation(count), [min(int(_HELD_OUT * count), 500)])
        # Beyond the draws and the test points, a fit can have spurious modes.
        self._margin = _MARGIN * max(np.linalg.norm(np.atleast_2d(np.cov(self._tests.points.T)), 2) ** 0.5, 0.2)
        farthest = max(np.linalg.norm(design.points, axis=1).max() for design in (self._rows, self._tests))
        self._radius = farthest + self._margin

        self._tolerance, self._is_local, self._rivals = tolerance, False, list[Scored]()
        self.pair, self.settled = self._polynomials(tolerance)

    def _polynomials(self, tolerance: float) -> tuple[list[Scored], bool]:
        """The best pair, and whether it needs no ridges."""
        dimension = len(self._mean)
        rows, values, weights = self._training(self._some(max(_ROWS, 2 * Basis(2).width(dimension))))
        bases = iter([_BASES[0], *(basis for basis in _BASES[1:] if _affordable(basis, rows, len(values)))])
        fits = [self._scored(fit_polynomial(next(bases), rows, values, weights))]
        scaled = scaled_bases(rows, values - fits[0].fit(rows))
        tried = [self._scored(fit_polynomial(basis, rows, values, weights)) for basis in scaled]
        best_scaled, pair = min(tried, key=lambda fit: fit.error, default=None), fits[:1]
        if best_scaled and best_scaled.error < _EXACT * fits[0].error:
            return [best_scaled], True
        for basis in bases:
            fits.append(self._scored(fit_polynomial(basis, rows, values, weights)))
            if _risk(pair := min(fits[-2:], pair, key=_risk) if len(pair) > 1 else fits[:2]) < tolerance / 20:
                break
        if best_scaled and best_scaled.error < min(_TIED * min(fit.error for fit in fits), _CLOSE):
            return [best_scaled], True  # as good as rounding allows
        if len(pair) > 1 and _risk(pair) < tolerance:
            return pair, True
        if len(fits) == 2 and fits[1].error < fits[0].error:
            # No other fit is comparable to the better one, so take its error to be a share of their difference.
            (worse, better), share = fits, _NEXT_DEGREE
            rival = worse._replace(fit=lambda rows: share * worse.fit(rows) + (1 - share) * better.fit(rows))
            return [better, rival._replace(error=np.inf)], False
        return pair, False

    @cached_property
    def samples(self) -> list[Sample]:
        """Two different choices of draws, for the two sets of shared ridges."""
        dimension, tests = len(self._mean), self._tests.points
        inverse = np.linalg.inv(one_component(tests, np.ones(len(tests))).factors[0] * self._subsets**0.5)
        to_common = np.block([[inverse, -inverse @ tests.mean(axis=0)[:, None]], [np.zeros(dimension), 1]])
        basis = Basis(2, radial=dimension > 10)
        count = max(int(np.clip(6000 // self._subsets, 300, 600)), 4 * basis.width(dimension))
        return [Sample(basis, *self._training(self._some(count)), to_common, self._factor) for _ in range(2)]

    def try_ridges(self, shared: Sequence[tuple[Floats, Floats]]) -> None:
        """Each of the two is a set of ridges with this subset's coefficients."""
        pair = [self._scored(sample.fit(*ridges)) for sample, ridges in zip(self.samples, shared, strict=True)]
        outclassed = self.error > _FAR_WORSE * max(scored.error for scored in pair)
        unpaired = len(self.pair) == 1 and not self.settled
        self.pair = pair if outclassed or unpaired else min(self.pair, pair, key=_risk)

    def try_local(self) -> None:
        """Local polynomials replace the pair if they do better, when both are scored on the nearest draws."""
        bases = [basis for basis in _LOCAL_BASES if _affordable(basis, self._rows, min(len(self._others), _ROWS) // 2)]
        if self.settled or len(bases) < 2:
            return
        for chart in charts(self._rows, self._tests):
            weights = local_weights(chart.points(self._rows), chart.points(self._tests), _STEEP)
            nearest = self._others[np.argsort(-weights[self._others])[:_ROWS]]
            fits = chart.fits(bases, self._rows.take(nearest), self._values[nearest], weights[nearest])
            scores = [self._scored(fit, weights) for fit in fits]
            pair = min(pairwise(scores), key=_risk)
            present = self.pair if self._is_local else [self._scored(scored.fit, weights) for scored in self.pair]
            if _risk(pair) < _risk(present):
                self.pair, self.settled, self._is_local = list(pair), _risk(pair) < self._tolerance, True
            else:
                least = min(scored.error for scored in present)
                self._rivals += [scored for scored in scores if _FAR_WORSE * scored.error < least]

    def gaps(self, whitened: Design, with_rivals: bool) -> Floats:
        """Between the pair. They may miss alike, so the *rivals* are the fits that explain the draws far better."""
        gaps = self.pair[-1].fit(whitened) - self.pair[0].fit(whitened)
        if self.settled or not (with_rivals and self._rivals):
            return gaps
        fitted = self.unbounded(whitened)
        return max(gaps, min((rival.fit(whitened) - fitted for rival in self._rivals), key=np.std), key=np.std)

    @property
    def error(self) -> float:
        return min(scored.error for scored in self.pair)

    def __call__(self, rows: Design) -> tuple[Floats, Floats]:
        """The fitted values, which are −inf far away, and the gaps between the pair of fits."""
        rows = self.whitened(rows)
        near = np.linalg.norm(rows.points, axis=1) < self._radius
        values, gaps, rows = np.full(len(near), -np.inf), np.zeros(len(near)), rows.take(near)
        both = np.array([scored.fit(rows) for scored in self.pair])
        values[near], gaps[near] = both[self._best].mean(axis=0), np.ptp(both, axis=0)
        return values, gaps

    def confines(self, rows: Design) -> bool:
        """Whether these points come near the radius, which may have held them back, or have left a local fit."""
        rows, tests = self.whitened(rows), self._tests.sampled
        moves = np.abs(rows.sampled.mean(axis=0) - tests.mean(axis=0))
        if self._is_local and (moves > _MOVED * rows.sampled.std(axis=0)).any():
            pair = [scored._replace(at_tests=scored.fit(rows)) for scored in self.pair]
            if _risk(pair) > self._tolerance:
                return True
        return bool(np.linalg.norm(rows.points, axis=1).max() > self._radius - self._margin / 4)

    def unbounded(self, whitened: Design) -> Floats:
        return np.mean([self.pair[index].fit(whitened) for index in self._best], axis=0)

    @property
    def _best(self) -> list[int]:
        """Both of the pair, unless one fits the draws clearly worse."""
        return [index for index, scored in enumerate(self.pair) if scored.error <= _WORSE * self.error]

    def whitened(self, rows: Design) -> Design:
        return rows._replace(points=(rows.points - self._mean) @ self._whitener)

    def _some(self, most: int) -> np.ndarray:
        """Draws near the full posterior are the likeliest to be chosen."""
        keys = self._rng.exponential(size=len(self._others)) / self._weights[self._others] ** 2
        return self._others[np.argsort(keys)[:most]]

    def _training(self, chosen: np.ndarray) -> tuple[Design, Floats, Floats]:
        return self._rows.take(chosen), self._values[chosen], self._weights[chosen]

    def _scored(self, fit: Fit, weights: Floats | None = None) -> Scored:
        rows, values = self._rows.take(self._held), self._values[self._held]
        weights = (self._weights if weights is None else weights)[self._held]
        squares = ((fit(rows) - values) * weights) ** 2
        # The median would miss a steep drop in the density, and the plain mean would depend on one outlier.
        error = np.sqrt(np.mean(np.minimum(squares, np.quantile(squares, 0.99))) / np.mean(weights**2))
        return Scored(fit, float(error), fit(self._tests))


def _risk(pair: Sequence[Scored]) -> float:
    """Two fits can agree because both miss the same thing, but then they miss it on the held-out draws too."""
    return float(np.std(pair[0].at_tests - pair[-1].at_tests)) + min(scored.error for scored in pair)


def _affordable(basis: Basis, rows: Design, count: int) -> bool:
    """With `count` draws."""
    width = basis.width(rows.points.shape[1]) + rows.extras.shape[1]
    return width * _ROWS_PER_FEATURE <= count and (basis.degree == 2 or width <= _MOST_REFINED)
