"""A parameter with a few integer values, such as an indicator. The subsets' probabilities of each value multiply."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from raybary.common.arrays import Floats
from raybary.inference.preprocessing.survey import MOST_LEVELS, Survey
from raybary.inference.settings import Settings
from raybary.inference.statistics.draws import midpoints


class Discrete(NamedTuple):
    levels: Floats
    shares: Floats  # in the product of the subsets
    sensitivity: float  # the most that a share changes if the values that a subset never drew are 1,000 times rarer

    def with_ranks_of(self, values: Floats) -> Floats:
        """Draws in these shares, in the same order as the values."""
        ordered = self.levels[np.searchsorted(np.cumsum(self.shares)[:-1], midpoints(len(values)))]
        return ordered[np.argsort(np.argsort(values, kind="stable"))]


def multiply_levels(column: int, surveys: Sequence[Survey], settings: Settings) -> Discrete | None:
    if not all(column in survey.levels for survey in surveys):
        return None
    levels = sorted({level for survey in surveys for level in survey.levels[column]})
    if len(levels) > MOST_LEVELS:
        return None
    shares = np.array([[survey.levels[column].get(level, 0) for level in levels] for survey in surveys])
    unseen = 0.5 / np.array([[survey.effective[column]] for survey in surveys])
    likely, least = (
        softmax(settings.exponents @ np.log(np.where(shares > 0, shares, floor))) for floor in (unseen, unseen / 1000)
    )
    return Discrete(np.array(levels), likely, float(np.abs(likely - least).max()))
