"""What the chains learned in their warm-up. It is an approximation of the posterior, and a start for a later fit."""

from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.standardising import Standardising
from raybary.inference.correction.tuning import Tuning


@dataclass(frozen=True, eq=False)
class Adapted:
    """The metric's Gaussian, in the standardised coordinates. Its methods' points are the model's own."""

    tuning: Tuning
    standardising: Standardising

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        metric = self.tuning.metric
        self.standardising.restore(points := metric.colour(rng.standard_normal((count, len(metric.centre)))))
        return points

    def log_density(self, points: Floats) -> Floats:
        whitened = (metric := self.tuning.metric).whiten(self.standardising.standardise(points))
        logs = -np.sum(whitened**2 + np.log(2 * np.pi), axis=1) / 2
        return logs - metric.log_determinant - self.standardising.log_jacobian(points)
