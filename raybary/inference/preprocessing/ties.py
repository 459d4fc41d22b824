"""Constants and exact linear constraints, such as a simplex's sum. Only the free columns are combined."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.preprocessing.survey import Survey, coarsest_rounding
from raybary.inference.statistics.draws import scatter

_ARITHMETIC = 3e-7  # a covariance holds 16 digits, so a standard deviation taken from it holds half as many
_LOOSEST = 0.05  # however coarse the rounding, a constraint leaves less than this share of a column's sd unexplained
_SPARE_DRAWS = 5  # any n draws lie in a plane of n − 1 dimensions, which is no constraint


@dataclass(frozen=True, eq=False)
class Ties:
    """Every column as `offsets + free columns @ slopes`."""

    free: Integers
    slopes: Floats
    offsets: Floats

    def complete(self, free_values: Floats) -> Floats:
        return self.offsets + free_values @ self.slopes


class Predictors:
    """A growing set of columns. It keeps the inverse of their covariance's Cholesky factor, so a fit is O(D²)."""

    def __init__(self, covariance: Floats) -> None:
        self.columns: list[int] = []
        self._covariance = covariance
        self._inverse = np.zeros_like(covariance)

    def fit(self, column: int) -> tuple[Floats, float]:
        """The slopes of a column on the predictors, and the residual standard deviation."""
        inverse = self._inverse[: len(self.columns), : len(self.columns)]
        loadings = inverse @ self._covariance[self.columns, column]
        residual = self._covariance[column, column] - loadings @ loadings
        return loadings @ inverse, float(np.sqrt(max(residual, 0.0)))

    def admit(self, column: int) -> None:
        slopes, residual = self.fit(column)
        self._inverse[len(slopes), : len(slopes) + 1] = np.append(-slopes, 1) / residual
        self.columns.append(column)


def find_ties(surveys: Sequence[Survey], weights: Floats, preference: Integers) -> Ties:
    """The constraints that hold across all subsets. Columns early in `preference` are the first to be left free.

    A column that is not in `preference` is held at its mean, like a constant.
    """
    means = np.array([survey.mean for survey in surveys])
    mean = means[0] + weights @ (means - means[0])
    within = np.tensordot(weights, [survey.covariance for survey in surveys], 1)
    constant = np.all([survey.constant for survey in surveys], axis=0) | ~np.isin(np.arange(len(mean)), preference)
    sd = np.where(constant, 1, np.sqrt(np.diag(within)))
    rounding = coarsest_rounding(surveys) / sd + _ARITHMETIC
    predictors = Predictors((within + scatter(means - mean, weights)) / sd / sd[:, None])
    most_predictors = sum(survey.distinct for survey in surveys) - _SPARE_DRAWS

    slopes, offsets = np.zeros_like(within), np.where(constant, mean, 0)
    for column in preference[~constant[preference]]:
        known = predictors.columns
        if len(known) < most_predictors:
            fitted, residual = predictors.fit(column)
            tolerance = min(_LOOSEST, np.hypot(rounding[column], np.linalg.norm(fitted * rounding[known])))
            if residual <= tolerance:
                units = sd[column] / sd[known]
                slopes[known, column] = _tidied(fitted * units, tolerance * units)
                offsets[column] = _tidied(mean[column] - mean @ slopes[:, column], tolerance * sd[column])
                continue
            predictors.admit(column)
        slopes[column, column] = 1
    free = np.flatnonzero(np.diag(slopes))
    return Ties(free, slopes[free], offsets)


def _tidied(estimates: Floats, tolerances: Floats | float) -> Floats:
    """Integers where the draws cannot tell the difference, so that a simplex sums to 1 and not to 0.9999999."""
    whole = np.rint(estimates)
    return np.where(np.abs(estimates - whole) <= tolerances, whole, estimates)
