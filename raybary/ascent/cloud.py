"""Points with masses: both sides of every transport problem here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from raybary.arrays import Floats, Integers

_UNITS = 2**62


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Floats
    """(count, D), C-ordered and writable, as the kernels want them."""
    amounts: Floats
    """(count,): positive masses in any unit. Whole numbers make the exact ascent's arithmetic exact."""

    @classmethod
    def of(cls, points: Floats, amounts: Floats | Integers | None = None) -> Self:
        amounts = np.ones(len(points)) if amounts is None else amounts
        return cls(np.require(points, np.float64, ("C", "W")), np.require(amounts, np.float64, ("C", "W")))

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def masses(self) -> Floats:
        return self.amounts / self.amounts.sum()

    @cached_property
    def mean(self) -> Floats:
        return self.masses @ self.points

    @cached_property
    def extent(self) -> float:
        """The largest coordinate, in absolute value."""
        return float(max(self.points.max(), -self.points.min()))

    @cached_property
    def whole(self) -> bool:
        return bool((self.amounts == np.rint(self.amounts)).all())

    @cached_property
    def order(self) -> Integers:
        """Of the points along their first coordinate. Only ties need the slower, stable sort."""
        return np.argsort(self.points[:, 0], kind="stable" if self.may_repeat() else None)

    def may_repeat(self) -> bool:
        """A quick test that is never wrongly False."""
        first = np.sort(self.points[:, 0])
        return bool((first[1:] == first[:-1]).any())

    def merged(self) -> tuple["Cloud", Integers]:
        """Its distinct points in sorted order, with repeats' masses added up, and where each point went."""
        order = np.lexsort(self.points.T[::-1]) if self.may_repeat() else np.argsort(self.points[:, 0])
        points = self.points[order]
        first = np.concatenate(([True], (points[1:] != points[:-1]).any(axis=1)))
        group = np.empty(len(self), np.int64)
        group[order] = np.cumsum(first) - 1
        return Cloud(
            points if first.all() else points[first], np.bincount(group, self.amounts).astype(np.float64)
        ), group

    def pick(self, levels: Floats) -> Integers:
        """The points found at these fractions of the way through the mass."""
        return np.minimum(np.searchsorted(self._cumulative, levels, side="right"), len(self) - 1)

    def thinned(self, count: int) -> "Cloud":
        """At most `count` points, taken at even steps of mass. Of a sorted cloud, that is a stratified sample."""
        if count >= len(self):
            return self
        chosen, repeats = np.unique(self.pick((np.arange(count) + 0.5) / count), return_counts=True)
        return Cloud.of(self.points[chosen], repeats)

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.masses)


def in_units(samples: Cloud, cells: Cloud) -> tuple[Integers, Integers]:
    """Both sides' masses as integers with one total, so that an ascent ends in exact balance.

    Whole amounts are kept exactly, and others to about 1e-19 of the total.
    """
    if samples.whole and cells.whole and samples.amounts.sum() * cells.amounts.sum() < _UNITS:
        supplies, capacities = samples.amounts.astype(np.int64), cells.amounts.astype(np.int64)
        return supplies * capacities.sum(), capacities * supplies.sum()
    return _apportion(samples.masses), _apportion(cells.masses)


def _apportion(masses: Floats) -> Integers:
    units = np.maximum(np.rint(masses * _UNITS).astype(np.int64), 1)
    units[units.argmax()] += _UNITS - units.sum()
    return units
