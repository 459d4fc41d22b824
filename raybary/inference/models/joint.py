"""In the driver: the sum of the parts' log densities and gradients. Each call is one round."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.part import MANY_EFFECTS, DifferentiablePart, Wishes
from raybary.inference.preprocessing import MAX_PARAMETERS
from raybary.owners.calls import bind
from raybary.owners.pool import Held


def is_sparse(dimension: int, effects: int, wishes: Wishes) -> bool:
    """A start from the mode or from the parts needs D × D matrices, and the whole prior in each part."""
    if dimension > MAX_PARAMETERS and wishes.start != "auto":
        raise InputError(
            f"start={wishes.start!r} serves at most {MAX_PARAMETERS:,} parameters, and the model has {dimension:,}. "
            "Leave start out."
        )
    return wishes.start == "auto" and (effects > MANY_EFFECTS or dimension > MAX_PARAMETERS)


class Joint:
    def __init__(self, parts: Held[DifferentiablePart], dimension: int, uses: Sequence[Integers] | None) -> None:
        """With `uses`, each owner gets only those coordinates."""
        self._parts, self._uses, self._count = parts, uses, len(parts.owners.assignments)
        if uses is not None:
            targets = np.concatenate([np.append(0, 1 + used) for used in uses])
            entries = (np.ones(len(targets)), (targets, np.arange(len(targets))))
            self._sums = csr_array(entries, shape=(1 + dimension, len(targets)))

    @np.errstate(all="ignore")
    def __call__(self, points: Floats) -> Floats:
        """(k, 1 + D)."""
        if self._uses is None:
            return self._parts.sum(DifferentiablePart.summand, points, self._count)
        calls = [bind(DifferentiablePart.summand, points.take(used, axis=1), self._count) for used in self._uses]
        answers = np.hstack(self._parts.gather(calls))
        return np.array([self._sums @ row for row in answers])
