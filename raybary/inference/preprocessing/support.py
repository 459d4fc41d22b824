"""The values that a parameter can take: declared, or inferred from the draws of every subset."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError
from raybary.inference.preprocessing.survey import Survey
from raybary.inference.settings import Interval


@dataclass(frozen=True)
class Support:
    lower: float
    upper: float
    declared: bool
    lowest: float
    highest: float
    """The extremes of all the draws. A bound that no draw touches is never returned either."""
    step: float
    """The spacing of an integer parameter's values, and 0 for a continuous one."""

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value allowed."""
        if self.step:
            return self.lowest, self.highest
        return (
            self.lower if self.lowest == self.lower else math.nextafter(self.lower, math.inf),
            self.upper if self.highest == self.upper else math.nextafter(self.upper, -math.inf),
        )

    def excludes(self, values: Floats) -> Mask:
        least, greatest = self.limits
        return (values < least) | (values > greatest)

    def confine(self, values: Floats) -> Floats:
        """Round an integer parameter. Reflect a continuous one at its bounds, which leaves no point mass there."""
        if self.step:
            steps = _rounded_keeping_mean((values - self.lowest) / self.step, (self.highest - self.lowest) / self.step)
            return self.lowest + self.step * steps
        return np.clip(reflected(values, self.lower, self.upper), *self.limits)


def support_of(column: int, name: str, surveys: Sequence[Survey], declared: Interval | None) -> Support:
    lowest = float(min(survey.lowest[column] for survey in surveys))
    highest = float(max(survey.highest[column] for survey in surveys))
    lower, upper = _inferred(lowest, highest) if declared is None else _declared(column, name, surveys, declared)
    return Support(lower, upper, declared is not None, lowest, highest, _step(column, surveys))


def reflected(values: Floats, lower: float, upper: float) -> Floats:
    values = np.where(values < lower, 2 * lower - values, values)
    return np.where(values > upper, 2 * upper - values, values).clip(lower, upper)


def _inferred(lowest: float, highest: float) -> tuple[float, float]:
    """Scales keep their sign, probabilities stay in (0, 1), and correlations in (−1, 1)."""
    reach = 1.0 if lowest >= -1 and highest <= 1 else math.inf
    return (0.0 if lowest >= 0 else -reach, 0.0 if highest <= 0 else reach)


def _declared(column: int, name: str, surveys: Sequence[Survey], declared: Interval) -> tuple[float, float]:
    lower = -math.inf if declared[0] is None else declared[0]
    upper = math.inf if declared[1] is None else declared[1]
    for survey in surveys:
        if survey.lowest[column] < lower or survey.highest[column] > upper:
            raise InputError(
                f"{survey.label}: {name!r} runs from {survey.lowest[column]:g} to {survey.highest[column]:g}, which "
                f"is outside its bounds ({lower:g}, {upper:g}). Correct the bounds, or leave them out."
            )
    return lower, upper


def _step(column: int, surveys: Sequence[Survey]) -> float:
    if not all(survey.whole[column] for survey in surveys):
        return 0.0
    within = [survey.whole[column] for survey in surveys if not survey.constant[column]]
    between = [survey.lowest[column] - surveys[0].lowest[column] for survey in surveys]
    return float(math.gcd(*map(int, within + between))) if within else 0.0


def _rounded_keeping_mean(values: Floats, top: float) -> Floats:
    """Round up the values with the largest remainders. Rounding each to the nearest would bias an indicator."""
    inside = values.clip(0, top)
    rounded = np.floor(inside).clip(max=top - 1)
    raised = max(0, round(values.sum() - rounded.sum()))
    rounded[np.argsort(rounded - inside, kind="stable")[:raised]] += 1
    return rounded
