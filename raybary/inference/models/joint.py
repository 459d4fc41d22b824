"""In the driver: the sum of the parts' log densities and gradients. Each call is one round."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from raybary.common.arrays import Floats, Integers
from raybary.inference.models.part import DifferentiablePart
from raybary.owners.calls import bind
from raybary.owners.pool import Held


class Joint:
    def __init__(self, parts: Held[DifferentiablePart], dimension: int, uses: Sequence[Integers] | None) -> None:
        """With `uses`, each owner gets only those coordinates."""
        self._parts, self._uses = parts, uses
        self.prior_power = 1 / len(parts.owners.assignments)
        """Each part adds an equal share of the prior."""
        if uses is not None:
            targets = np.concatenate([np.append(0, 1 + used) for used in uses])
            entries = (np.ones(len(targets)), (targets, np.arange(len(targets))))
            self._sums = csr_array(entries, shape=(1 + dimension, len(targets)))

    @np.errstate(all="ignore")
    def __call__(self, points: Floats) -> Floats:
        """(k, 1 + D)."""
        if self._uses is None:
            return self._parts.sum(DifferentiablePart.gradient, points, self.prior_power)
        calls = [bind(DifferentiablePart.gradient, points.take(used, axis=1), self.prior_power) for used in self._uses]
        answers = np.hstack(self._parts.each(calls))
        return np.array([self._sums @ row for row in answers])
