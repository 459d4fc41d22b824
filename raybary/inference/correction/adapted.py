"""What the chains learned in their warm-up. It is an approximation of the posterior that can be drawn from."""

from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.low_rank import LowRank
from raybary.inference.correction.metric import Metric
from raybary.inference.correction.standardising import Standardising


@dataclass(frozen=True, eq=False)
class Adapted:
    """The metric's Gaussian, in the standardised coordinates. Its methods' points are the model's own."""

    metric: Metric | LowRank
    standardising: Standardising

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        self.standardising.restore(points := self.metric.colour(rng.standard_normal((count, len(self.metric.centre)))))
        return points

    def log_density(self, points: Floats) -> Floats:
        whitened = self.metric.whiten(self.standardising.standardise(points))
        logs = -np.sum(whitened**2 + np.log(2 * np.pi), axis=1) / 2
        return logs - self.metric.log_determinant - self.standardising.log_jacobian(points)
