"""Chains that jump between separated modes, so that each mode gets its share.

Every mode is laid over the first by the affine map between their Laplace approximations. A chain has a point there and
the label of a mode. Hamiltonian moves keep the label, and a Metropolis move changes only the label. Each point of the
posterior belongs to its nearest mode, so the two moves together leave the posterior invariant.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.correction.metric import Metric


@dataclass(frozen=True, eq=False)
class Overlaid:
    density: Callable[[Floats], Floats]
    """(k, 1 + D): the log density and its gradient."""
    modes: Sequence[Metric] = ()
    """With fewer than two, the labels are all 0 and nothing changes."""

    def __call__(self, points: Floats, labels: Integers) -> Floats:
        if len(self.modes) < 2:
            return self.density(points)
        values = self.density(actual := self.actual(points, labels))
        distances = [
            np.sum(((actual - mode.centre) @ self._inverses[j].T) ** 2, 1) for j, mode in enumerate(self.modes)
        ]
        for label, (matrix, log_jacobian) in enumerate(self._maps):
            values[labels == label, 0] += log_jacobian
            values[labels == label, 1:] @= matrix
        values[np.argmin(distances, axis=0) != labels, 0] = -np.inf
        return values

    def actual(self, points: Floats, labels: Integers) -> Floats:
        actual = points.copy()
        for label, mode in list(enumerate(self.modes))[1:]:
            actual[labels == label] = (
                mode.centre + (points[labels == label] - self.modes[0].centre) @ self._maps[label][0].T
            )
        return actual

    def jump(
        self, points: Floats, labels: Integers, values: Floats, rng: np.random.Generator
    ) -> tuple[Integers, Floats]:
        """The labels and the values after one Metropolis move."""
        if len(self.modes) < 2:
            return labels, values
        proposed = (labels + rng.integers(1, len(self.modes), len(labels))) % len(self.modes)
        reached = self(points, proposed)
        accepted = rng.exponential(size=len(labels)) > values[:, 0] - reached[:, 0]
        return np.where(accepted, proposed, labels), np.where(accepted[:, None], reached, values)

    @cached_property
    def _inverses(self) -> list[Floats]:
        return [np.linalg.inv(mode.factor).astype(np.float64) for mode in self.modes]

    @cached_property
    def _maps(self) -> list[tuple[Floats, float]]:
        matrices = [mode.factor @ self._inverses[0] for mode in self.modes]
        return [(matrix, np.linalg.slogdet(matrix)[1]) for matrix in matrices]
