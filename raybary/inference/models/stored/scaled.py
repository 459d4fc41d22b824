"""A quadratic over a power of one parameter. That is the exact log density of a linear model with unknown noise.

Polynomials approximate it only near the draws, and the model is common enough to have an exact basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.stored.polynomials import Basis, Design
from raybary.inference.statistics.mixture import one_component

_POWERS = (-2.0, -1.0, 1.0)  # for a standard deviation, a variance and a precision
_NEAR = (0.55, 1.8)  # a power is tried if its noisy estimate is within these multiples of it


@dataclass(frozen=True, eq=False)
class Scaled:
    column: int
    logarithmic: bool
    """Whether the parameter is the scale's logarithm, and not the scale."""
    power: float
    mean: Floats
    sd: Floats
    whitener: Floats
    """Of the other parameters, once they are standardised."""

    def features(self, rows: Design) -> Floats:
        """The scaled quadratic, and what independent priors and a Jacobian may add."""
        standard = (rows.sampled - self.mean) / self.sd
        scale, mean = rows.sampled[:, self.column], self.mean[self.column]
        logs = (scale - mean if self.logarithmic else np.log((scale / mean).clip(min=1e-30))).clip(-70, 70)
        others, factors = np.delete(standard, self.column, axis=1), np.exp(self.power * logs)
        whitened = others @ self.whitener
        quadratic = Basis(2).features(Design(whitened, whitened[:, :0], whitened))[1:] * factors
        # Functions of the scale alone are nearly collinear, unless their first two Taylor terms are subtracted.
        change = logs if self.logarithmic else np.expm1(logs)
        alone = (np.ones(len(scale)), change, factors - 1 - self.power * change, np.expm1(logs) - logs)
        return np.vstack((quadratic, others.T, others.T**2, *alone))


def scaled_bases(rows: Design, residuals: Floats) -> Iterator[Scaled]:
    """Those worth trying. A quadratic's `residuals` show which parameter scales the curvature, and about how fast."""
    mean, sd, dimension = rows.sampled.mean(axis=0), rows.sampled.std(axis=0), rows.sampled.shape[1]
    if dimension < 2 or not sd.all():
        return
    standard = (rows.sampled - mean) / sd
    cubics = standard * (np.sum(rows.points**2, axis=1, keepdims=True) - standard**2 - dimension + 1)
    slopes = residuals @ cubics / np.sum(cubics**2, axis=0)
    column = int(np.abs(slopes).argmax())
    others = np.delete(standard, column, axis=1)
    whitener = np.linalg.inv(one_component(others, np.ones(len(others))).factors[0]).T
    for logarithmic in (False, True):
        estimate = -2 * slopes[column] / sd[column] * (1 if logarithmic else mean[column])
        if logarithmic or rows.sampled[:, column].min() > 0:
            near = (power for power in _POWERS if _NEAR[0] < estimate / power < _NEAR[1])
            yield from (Scaled(column, logarithmic, power, mean, sd, whitener) for power in near)
