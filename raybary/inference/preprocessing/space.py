"""The space of the importance sampler: the combined coordinates of those columns that the density depends on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing.coordinates import Coordinates
from raybary.inference.preprocessing.subsets import Subsets


@dataclass(frozen=True, eq=False)
class Space:
    coordinates: Coordinates
    active: Integers
    """The positions, among the free columns, of the parameters. The other free columns are generated quantities."""
    resting: Floats
    """A value for every free column, as sampled. Generated quantities keep theirs while the parameters move."""

    @classmethod
    def of(cls, subsets: Subsets, active: Integers) -> Self:
        return cls(subsets.coordinates, active, subsets.surveys[0].mean[subsets.coordinates.ties.free])

    def within(self, present: Mask) -> tuple[Self, Integers]:
        """The space of one subset, which has these columns, and the positions of its coordinates in this one."""
        positions = np.flatnonzero(present[self.coordinates.ties.free[self.active]])
        return self if len(positions) == len(self.active) else replace(self, active=self.active[positions]), positions

    @property
    def names(self) -> list[str]:
        return [self.coordinates.free_names[position] for position in self.active]

    @property
    def generated(self) -> Integers:
        return np.setdiff1d(np.arange(len(self.resting)), self.active)

    @cached_property
    def columns(self) -> Integers:
        """The parameters' columns, and those that are linear functions of them alone."""
        moves = self.coordinates.ties.slopes != 0
        return np.flatnonzero(moves[self.active].any(axis=0) & ~moves[self.generated].any(axis=0))

    @cached_property
    def bounds(self) -> list[tuple[int, float]]:
        """Each finite bound of a continuous column, as (column, value)."""
        supports = [(column, self.coordinates.supports[column]) for column in self.columns.tolist()]
        ends = [(column, end) for column, one in supports if not one.step for end in (one.lower, one.upper)]
        return [(column, end) for column, end in ends if np.isfinite(end)]

    def points(self, values: Floats, rng: np.random.Generator) -> Floats:
        """From draws of every column. An integer is jittered over the interval that rounds to it."""
        points, free = self.coordinates.forward(values)[:, self.active], self.coordinates.ties.free
        steps = np.array([self.coordinates.supports[column].step for column in free[self.active]])
        return points + steps * rng.uniform(-0.5, 0.5, points.shape) if steps.any() else points

    def values(self, points: Floats) -> tuple[Floats, Floats]:
        """Every column in the constrained space, and the map's log Jacobian, which is −inf outside the support."""
        free, logs = np.tile(self.resting, (len(points), 1)), np.zeros(len(points))
        supports, ties = self.coordinates.supports, self.coordinates.ties
        with np.errstate(all="ignore"):
            for position, column in zip(self.active.tolist(), points.T, strict=True):
                if bijector := self.coordinates.bijectors.get(position):
                    free[:, position] = bijector.back(column)
                    logs += np.where(bijector.in_range(column), bijector.log_jacobian(free[:, position]), -np.inf)
                elif step := (support := supports[ties.free[position]]).step:
                    free[:, position] = support.lowest + step * np.rint((column - support.lowest) / step)
                else:
                    free[:, position] = column
            values = ties.complete(free)
            for column in self.columns:
                logs[supports[column].excludes(values[:, column]) | ~np.isfinite(values[:, column])] = -np.inf
        return values, logs
