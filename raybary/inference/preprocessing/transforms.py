"""A parameter's support, and a bijector to a scale on which its subsets look Gaussian, as moments describe those best.

The logarithm suits a lognormal, but skews a rate (a Gamma, which needs a cube root) and distorts a parameter that is
merely far from its bound. So the power is chosen from the draws, and with no clear gain there is no transform.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError
from raybary.inference.preprocessing.survey import Survey
from raybary.inference.settings import Interval
from raybary.inference.statistics.draws import midpoints

_POWERS = (0, 1 / 6, 1 / 3, 1 / 2, 2 / 3, 5 / 6)
CHANCE_MISFIT = 5.0  # over the effective draws: more than noise adds to the misfit of Gaussian subsets
_LEAST_GAIN = 0.4  # of the misfit. If a bijector removes less, the bound is not what shapes the draws


@dataclass(frozen=True)
class Support:
    """The values that a parameter can take: declared, or inferred from the draws of every subset."""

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


@dataclass(frozen=True)
class Bijector:
    """x ↦ (x − lower)^power − (upper − x)^power, without the term of an infinite end. Power 0 is the logarithm."""

    lower: float
    upper: float
    power: float

    def forward(self, values: Floats) -> Floats:
        above = self._raised(values - self.lower) if math.isfinite(self.lower) else np.zeros_like(values)
        return above - self._raised(self.upper - values) if math.isfinite(self.upper) else above

    def back(self, points: Floats) -> Floats:
        """The inverse. A value beyond the bijector's range is reflected into it."""
        if math.isinf(self.upper):
            return self.lower + self._lowered(points)
        if math.isinf(self.lower):
            return self.upper - self._lowered(-points)
        width = self.upper - self.lower
        return self.lower + width * expit(self._logit(points / width**self.power))

    def log_jacobian(self, values: Floats) -> Floats:
        """The log derivative of `back`, as a function of the constrained values."""
        distances = np.array([values - self.lower, self.upper - values]).clip(min=1e-300)
        return -np.log((self.power or 1) * np.sum(distances ** (self.power - 1), axis=0))

    def in_range(self, points: Floats) -> Mask:
        """Whether `forward` gives these values. A power, unlike the logarithm, has a bounded range."""
        if not self.power:
            return np.ones(len(points), dtype=bool)
        reach = (self.upper - self.lower) ** self.power
        low, high = -reach if math.isfinite(self.upper) else 0, reach if math.isfinite(self.lower) else 0
        return (points > low) & (points < high)

    def _raised(self, distances: Floats) -> Floats:
        return distances**self.power if self.power else np.log(distances)

    def _lowered(self, raised: Floats) -> Floats:
        return np.abs(raised) ** (1 / self.power) if self.power else np.exp(raised)

    def _logit(self, points: Floats) -> Floats:
        """The logit of the u for which u^power − (1 − u)^power is `points`, by bisection."""
        if not self.power:
            return points
        points, logit = reflected(points, -1, 1), np.zeros_like(points)
        for step in 256 / 2.0 ** np.arange(60):
            logit += np.where(expit(logit) ** self.power - expit(-logit) ** self.power < points, step, -step)
        return logit


def choose_bijector(support: Support, quantiles: Floats, weights: Floats, effective: float) -> Bijector | None:
    """The bijector that best straightens the subsets' normal quantile plots. `quantiles` is (N, levels)."""
    misfits = {bijector: _mean_misfit(bijector.forward(quantiles), weights) for bijector in _candidates(support)}
    if support.step or not misfits:
        return None
    best, baseline = min(misfits, key=misfits.__getitem__), _mean_misfit(quantiles, weights)
    return best if baseline - misfits[best] > max(_LEAST_GAIN * baseline, CHANCE_MISFIT / effective) else None


def _candidates(support: Support) -> Iterator[Bijector]:
    for lower in dict.fromkeys([support.lower, -math.inf]):
        for upper in dict.fromkeys([support.upper, math.inf]):
            if math.isfinite(lower) or math.isfinite(upper):
                touched = support.lowest == lower or support.highest == upper
                yield from (Bijector(lower, upper, power) for power in _POWERS if power or not touched)


def misfit(quantiles: Floats) -> Floats:
    """For each row of quantiles, 1 − r², where r is their correlation with a Gaussian's. About skewness² / 18."""
    normal = ndtri(midpoints(quantiles.shape[1]))
    centred = quantiles - quantiles.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1) * np.linalg.norm(normal)
    return 1 - np.divide(centred @ normal, lengths, out=np.ones_like(lengths), where=lengths > 0) ** 2


def _mean_misfit(quantiles: Floats, weights: Floats) -> float:
    """The misfit of the subsets' mean shape, which is less noisy than any one's."""
    centred, sd = quantiles - quantiles.mean(axis=1, keepdims=True), quantiles.std(axis=1)
    return float(misfit((weights / np.where(sd > 0, sd, np.inf) @ centred)[None])[0])
