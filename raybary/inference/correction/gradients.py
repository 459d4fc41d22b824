"""In the driver: the full log posterior in unconstrained space, with its derivatives. Each call is one round."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.part import DifferentiablePart
from raybary.owners.pool import Held


@dataclass(frozen=True, eq=False)
class Differentiable:
    parts: Held[DifferentiablePart]
    target_accept: float | None = None
    """The user's, for any chains on this density."""
    fitted: bool = False
    """Whether the caller is `fit`, which takes that argument."""

    @cached_property
    def names(self) -> list[str]:
        return self.parts.first(DifferentiablePart.coordinate_names)

    @property
    def prior_power(self) -> float:
        """Each part adds an equal share of the prior, so that all get the same call."""
        return 1 / len(self.parts.owners.assignments)

    def __call__(self, points: Floats) -> Floats:
        """(k, 1 + D): the log density and its gradient. Where the gradient is not finite, neither is the density."""
        with np.errstate(all="ignore"):
            values = self.parts.sum(DifferentiablePart.gradient, points, self.prior_power)
        undefined = ~np.isfinite(values).all(axis=1)
        values[undefined, 0], values[undefined, 1:] = np.where(values[undefined, 0] == -np.inf, -np.inf, np.nan), 0
        return values

    def curvature(self, point: Floats, factor: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.parts.sum(DifferentiablePart.curvature, point, factor, self.prior_power)
