"""Local polynomials, which need to be right only near the full posterior.

A subset that cannot tell its parameters apart has a long, thin and curved posterior. No polynomial follows all of it,
and those of neighbouring degrees miss it alike. But the full posterior meets only a short stretch of it. Such a subset
also runs up against its bounds, where the prior decides its shape.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.inference.models.stored.polynomials import Basis, Design, Fit, fit_polynomial
from raybary.inference.statistics.mixture import one_component

_NEAREST = 0.1  # the share of the draws that have about the full weight


def local_weights(points: Floats, tests: Floats, decay: float) -> Floats:
    """Beyond the draws nearest to the test points, in those points' standard deviations, they are distance^−decay."""
    squares = np.sum(((points - tests.mean(axis=0)) / tests.std(axis=0).clip(min=1e-300)) ** 2, axis=1)
    weights = (1 + squares / np.quantile(squares, _NEAREST)) ** (-decay / 2)
    return weights / np.sqrt(np.mean(weights**2))


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates for a polynomial. A ridge that is curved in one chart may be straight in another."""

    positive: Mask
    logarithmic: bool
    """Whether it takes the logarithms of the positive parameters."""

    def points(self, rows: Design) -> Floats:
        return np.where(self.positive & self.logarithmic, _log(rows.sampled), rows.sampled)

    def fits(self, bases: Iterable[Basis], rows: Design, values: Floats, weights: Floats) -> Iterator[Fit]:
        """They are whitened by the weighted draws, so that the far ones cost no digits."""
        cloud = one_component(self.points(rows), weights**2)
        placed = partial(self._placed, cloud.means[0], np.linalg.inv(cloud.factors[0]).T)
        for basis in bases:
            yield partial(_composed, fit_polynomial(basis, placed(rows), values, weights), placed)

    def _placed(self, mean: Floats, whitener: Floats, rows: Design) -> Design:
        """No polynomial of a parameter follows the squared logarithm of a log-normal prior towards 0."""
        squares = _log(rows.sampled[:, self.positive & (not self.logarithmic)]) ** 2
        return rows._replace(points=(self.points(rows) - mean) @ whitener, extras=np.hstack((rows.extras, squares)))


def charts(rows: Design, tests: Design) -> list[Chart]:
    """The constrained space, and the one with the logarithm of every positive parameter."""
    positive = np.minimum(rows.sampled.min(axis=0), tests.sampled.min(axis=0)) > 0
    return [Chart(positive, False), *([Chart(positive, True)] if positive.any() else [])]


def _composed(fit: Fit, placed: Callable[[Design], Design], rows: Design) -> Floats:
    return fit(placed(rows))


def _log(values: Floats) -> Floats:
    return np.log(values.clip(min=1e-300))
