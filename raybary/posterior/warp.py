"""Take a bounded parameter to a scale on which its subsets look Gaussian, since moments describe a Gaussian best.

The logarithm suits a lognormal, but skews a rate (a Gamma, which wants a cube root) and distorts a parameter that is
merely far from its bound. So the power is chosen from the draws, and with no clear gain there is no warp.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from raybary.arrays import Floats
from raybary.posterior.statistics import midpoints
from raybary.posterior.support import Support, reflected

_POWERS = (0, 1 / 6, 1 / 3, 1 / 2, 2 / 3, 5 / 6)
_EVIDENCE = 5.0  # effective draws × the fall in misfit, which is a third of a χ² if the subsets are Gaussian already
_LEAST_GAIN = 1e-3  # the misfit of a skewness of 0.13


@dataclass(frozen=True)
class Warp:
    """x ↦ (x − lower)^power − (upper − x)^power, without the term of an infinite end. Power 0 is the logarithm."""

    lower: float
    upper: float
    power: float

    def forward(self, values: Floats) -> Floats:
        above = self._raised(values - self.lower) if math.isfinite(self.lower) else np.zeros_like(values)
        return above - self._raised(self.upper - values) if math.isfinite(self.upper) else above

    def back(self, warped: Floats) -> Floats:
        """The inverse. A value beyond the warp's range is reflected into it."""
        if math.isinf(self.upper):
            return self.lower + self._lowered(warped)
        if math.isinf(self.lower):
            return self.upper - self._lowered(-warped)
        width = self.upper - self.lower
        return self.lower + width * expit(self._logit(warped / width**self.power))

    def _raised(self, distances: Floats) -> Floats:
        return distances**self.power if self.power else np.log(distances)

    def _lowered(self, raised: Floats) -> Floats:
        return np.abs(raised) ** (1 / self.power) if self.power else np.exp(raised)

    def _logit(self, warped: Floats) -> Floats:
        """The logit of the u for which u^power − (1 − u)^power is `warped`, by bisection."""
        if not self.power:
            return warped
        warped, logit = reflected(warped, -1, 1), np.zeros_like(warped)
        for step in 256 / 2.0 ** np.arange(60):
            logit += np.where(expit(logit) ** self.power - expit(-logit) ** self.power < warped, step, -step)
        return logit


def choose_warp(support: Support, quantiles: Floats, weights: Floats, effective: float) -> Warp | None:
    """The warp that best straightens the subsets' normal quantile plots. `quantiles` is (N, levels)."""
    varies = np.ptp(quantiles, axis=1) > 0
    quantiles, weights = quantiles[varies], weights[varies]
    misfits = {warp: _misfit(warp.forward(quantiles), weights) for warp in _candidates(support)}
    if support.step or not misfits:
        return None
    best = min(misfits, key=misfits.__getitem__)
    gain = _misfit(quantiles, weights) - misfits[best]
    return best if gain > max(_LEAST_GAIN, _EVIDENCE / effective) else None


def _candidates(support: Support) -> Iterator[Warp]:
    for lower in dict.fromkeys([support.lower, -math.inf]):
        for upper in dict.fromkeys([support.upper, math.inf]):
            if math.isfinite(lower) or math.isfinite(upper):
                touched = support.lowest == lower or support.highest == upper
                yield from (Warp(lower, upper, power) for power in _POWERS if power or not touched)


def _misfit(quantiles: Floats, weights: Floats) -> float:
    """The mean over subsets of 1 − r², where r is the correlation of their quantiles with a Gaussian's."""
    normal = ndtri(midpoints(quantiles.shape[1]))
    centred = quantiles - quantiles.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1) * np.linalg.norm(normal)
    return float(weights @ (1 - (centred @ normal / np.where(lengths > 0, lengths, 1)) ** 2))
