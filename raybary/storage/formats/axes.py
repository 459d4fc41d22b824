"""Whether an array that should be (subsets, draws, parameters) is (parameters, draws, subsets).

Subsets are independent runs, and their means differ by chance. Parameters are often correlated within a run, and their
means differ in the same way in every run. So each axis is tested for both marks of parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from raybary.common.arrays import Floats

_MOST_DRAWS, _MOST_SERIES = 2000, 30  # along the middle axis, and along each of the others
_STANDARD_ERRORS = 6
_VARIANCE_OF_STEPS = 3  # times that of independent signs: consecutive steps are correlated, most in antithetic chains
_SIGNIFICANT, _PLAUSIBLE = 1e-4, 1e-2
_CHANCE_SPREAD = 10  # a ratio of variances


class _Marks(NamedTuple):
    """What shows that an axis runs over parameters."""

    correlated: bool
    anticorrelated: bool
    """Runs that share a seed are correlated too, but positively."""
    p_value: float
    """For the hypothesis that its means differ only by chance."""


def has_parameters_first(array: Floats) -> bool:
    array = np.asarray(array[:_MOST_SERIES, -_MOST_DRAWS:, :_MOST_SERIES], np.float64)
    with np.errstate(all="ignore"):
        varying = np.isfinite(sds := array.std(axis=1)) & (sds > 0)
        array = array[varying.any(axis=1)][:, :, varying.any(axis=0)]  # a constant parameter shows nothing
        if not array.size or array.shape[2] < 2 or not array.std(axis=1).min() > 0:
            return False
        if len(array) == 1:
            return _is_one_parameter(array)
        first, last = _marks(array), _marks(array.T)
        if last.anticorrelated and not first.correlated:
            return False
        if _rows_are_far_apart(array):
            return True
    if last.correlated or (last.p_value < _PLAUSIBLE < first.p_value):
        return False
    if first.anticorrelated:
        return True
    return first.p_value < (_PLAUSIBLE if first.correlated else _SIGNIFICANT) and last.p_value > _PLAUSIBLE


def _marks(array: Floats) -> _Marks:
    """Of the first axis. The signs of a chain's steps are nearly independent, whatever its mixing and its tails."""
    signs = np.sign(np.diff(array, axis=1)).reshape(len(array), -1)
    errors = np.sqrt(_VARIANCE_OF_STEPS * np.maximum(np.abs(signs) @ np.abs(signs).T, 1))
    scores = (signs @ signs.T / errors)[np.triu_indices(len(array), 1)]
    # An analysis of variance, of each mean's distance in its own sds from the pooled mean of its column.
    means, sds = array.mean(axis=1), array.std(axis=1)
    distances = (means - np.sum(means / sds**2, axis=0) / np.sum(sds**-2.0, axis=0)) / sds
    rows, columns = distances.shape
    ratio = columns * distances.mean(axis=1).var(ddof=1) / distances.var(axis=1, ddof=1).mean()
    p_value = float(fdtrc(rows - 1, (rows - 1) * (columns - 1), ratio))
    return _Marks(bool(np.any(np.abs(scores) > _STANDARD_ERRORS)), bool(np.any(scores < -_STANDARD_ERRORS)), p_value)


def _rows_are_far_apart(array: Floats) -> bool:
    """Whether the first axis differs so much more than the last that correlations cannot account for it."""
    means, sds = array.mean(axis=1), array.std(axis=1)
    spread, variance = means.var(axis=0).mean(), np.mean(sds**2)
    shifted = spread > _CHANCE_SPREAD * max(means.var(axis=1).mean(), variance)
    scaled = np.log(sds).var(axis=0).mean() > _CHANCE_SPREAD * np.log(sds).var(axis=1).mean() + 0.1
    return bool(shifted and (scaled or spread > variance * array.shape[2]))


def _is_one_parameter(array: Floats) -> bool:
    """Whether the columns of a lone subset are independent, as wide as each other, and as far apart as subsets are."""
    means, sds = array[0].mean(axis=0), array[0].std(axis=0)
    spread = means.var(ddof=1) / np.mean(sds**2)
    alike = sds.max() < 2 * sds.min() and 1 / _CHANCE_SPREAD < spread < _CHANCE_SPREAD * len(means)
    return bool(alike and not _marks(array.T).correlated)
