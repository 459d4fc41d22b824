"""In the driver: the full log posterior in unconstrained space, with its derivatives. Each call is one round."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.joint import Joint
from raybary.inference.models.part import Declared, DifferentiablePart
from raybary.owners.pool import Held


class Target(Protocol):
    """What chains need of a density."""

    @property
    def names(self) -> list[str]: ...

    @property
    def target_accept(self) -> float | None: ...

    @property
    def fitted(self) -> bool: ...

    def __call__(self, points: Floats) -> Floats: ...


def defined(values: Floats) -> Floats:
    """In place, for rows of a log density and its gradient. Where the gradient is not finite, neither is that."""
    undefined = ~np.isfinite(values).all(axis=1)
    values[undefined, 0], values[undefined, 1:] = np.where(values[undefined, 0] == -np.inf, -np.inf, np.nan), 0
    return values


@dataclass(frozen=True, eq=False)
class Differentiable:
    parts: Held[DifferentiablePart]
    target_accept: float | None = None
    """The user's, for any chains on this density."""
    declared: Declared | None = None
    """If the caller is `fit`, which takes that argument."""

    @property
    def fitted(self) -> bool:
        return self.declared is not None

    @cached_property
    def names(self) -> list[str]:
        return self.declared.coordinates if self.declared else self.parts.first(DifferentiablePart.coordinate_names)

    @cached_property
    def unnormalised(self) -> str:
        return self.parts.first(DifferentiablePart.unnormalised)

    @property
    def prior_power(self) -> float:
        """Each part's equal share."""
        return 1 / len(self.parts.owners.assignments)

    @cached_property
    def _joint(self) -> Joint:
        return Joint(self.parts, len(self.names), self.declared.uses if self.declared else None)

    def __call__(self, points: Floats) -> Floats:
        """(k, 1 + D): the log density and its gradient."""
        return defined(self._joint(points))

    @np.errstate(all="ignore")
    def log_density(self, points: Floats) -> Floats:
        return self.parts.sum(DifferentiablePart.log_density, points, self.prior_power)

    def prior_and_jacobian(self, points: Floats) -> Floats:
        return self.parts.first(DifferentiablePart.prior_and_jacobian, points)

    def curvature(self, point: Floats, factor: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.parts.sum(DifferentiablePart.curvature, point, factor, self.prior_power)
