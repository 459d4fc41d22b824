"""Points with masses, which are both sides of every transport problem here, and the sparse plans between them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from raybary.common.arrays import Floats, Indices, Integers
from raybary.optimal_transport.ascent.neighbours.boxes import Boxes

T = TypeVar("T")
_UNITS = 2**62
_PROBES = 32


class _cached(Generic[T]):
    """Like `functools.cached_property`, which in Python 3.11 makes all threads wait for one lock."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function = function

    def __get__(self, instance: Any, kind: type) -> T:
        return instance.__dict__.setdefault(self._function.__name__, self._function(instance))


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Floats
    """(count, D), C-ordered and writable, as the kernels want them."""
    amounts: Floats
    """(count,): positive masses in any unit. Whole numbers make the exact ascent's arithmetic exact."""
    _thinned: "dict[int, Cloud]" = field(default_factory=dict, init=False, repr=False)
    _roundings: dict[int, tuple[Integers, bool]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, points: Floats, amounts: Floats | Integers | None = None) -> Self:
        return cls(plain(points), np.ones(len(points)) if amounts is None else plain(amounts))

    def __len__(self) -> int:
        return len(self.points)

    @_cached
    def masses(self) -> Floats:
        return self.amounts / self.amounts.sum()

    @_cached
    def mean(self) -> Floats:
        return self.masses @ self.points

    @_cached
    def extent(self) -> float:
        """The largest coordinate, in absolute value."""
        return float(max(self.points.max(), -self.points.min()))

    @_cached
    def boxes(self) -> Boxes:
        return Boxes.around(self.points)

    @_cached
    def box(self) -> Boxes:
        """One box, about the origin."""
        centre, radii = np.zeros((2, 1, self.points.shape[1]))
        return Boxes(np.arange(len(self), dtype=np.int32), np.array([[0, len(self), 0]], np.int32), centre, radii)

    @_cached
    def large_boxes(self) -> Boxes:
        return Boxes.around(self.points, max(len(self) // _PROBES, 256))

    @_cached
    def spacing(self) -> tuple[float, float]:
        """In a subsample, the median distance to the nearest neighbour, and between any two points."""
        probes = self.points[:: -(-len(self) // _PROBES)]
        apart = np.sort(cdist(probes, probes, "chebyshev"), axis=1)
        return float(np.median(apart[:, :2].max(axis=1))), float(np.median(apart))

    @_cached
    def whole(self) -> bool:
        return bool((self.amounts == np.rint(self.amounts)).all())

    @_cached
    def order(self) -> Integers:
        """Of the points along their first coordinate. Only ties need the slower, stable sort."""
        return np.argsort(self.points[:, 0], kind="stable" if self.may_repeat() else None)

    @_cached
    def even(self) -> bool:
        return bool(self.amounts.min() == self.amounts.max())

    @_cached
    def repeats(self) -> "tuple[Cloud, Integers] | None":
        """What `merged` gives, if any points are equal."""
        return merged if self.may_repeat() and len((merged := self.merged())[0]) < len(self) else None

    def may_repeat(self) -> bool:
        """A quick test for repeated points, with no false negatives."""
        first = np.sort(self.points[:, 0])
        return bool((first[1:] == first[:-1]).any())

    def merged(self) -> tuple["Cloud", Integers]:
        """Its distinct points in sorted order, with repeats' masses added up, and where each point went."""
        order = np.lexsort(self.points.T[::-1]) if self.may_repeat() else np.argsort(self.points[:, 0])
        points = self.points[order]
        first = np.concatenate(([True], (points[1:] != points[:-1]).any(axis=1)))
        group = np.empty(len(self), np.int64)
        group[order] = np.cumsum(first) - 1
        return Cloud.of(points if first.all() else points[first], np.bincount(group, self.amounts)), group

    def grouped(self, group: Integers) -> "Cloud":
        """Each group's mean, with its whole mass."""
        amounts = np.bincount(group, self.amounts)
        sums = np.column_stack([np.bincount(group, self.amounts * column) for column in self.points.T])
        return Cloud.of(sums / amounts[:, None], amounts)

    def pick(self, levels: Floats) -> Integers:
        """The inverse CDF: the points at these levels of cumulative mass."""
        return np.minimum(np.searchsorted(self._cumulative, levels, side="right"), len(self) - 1)

    def thinned(self, count: int) -> "Cloud":
        """At most `count` points, taken at even steps of mass. Of a sorted cloud, that is a stratified sample."""
        if count >= len(self):
            return self
        if count not in self._thinned:  # the first rounds all ask for the same
            chosen, repeats = np.unique(self.pick((np.arange(count) + 0.5) / count), return_counts=True)
            self._thinned.clear()
            self._thinned[count] = Cloud.of(self.points[chosen], repeats)
        return self._thinned[count]

    @_cached
    def uniform(self) -> "tuple[Cloud, Indices] | None":
        """The cloud as samples of equal mass, and each one's row here. None if that takes too many repeats."""
        least = self.amounts.min()
        if self.even:  # a new cloud, for one that held itself would wait for the garbage collector
            return Cloud.of(self.points), np.arange(len(self), dtype=np.int32)
        if self.amounts.sum() > 3 * len(self) * least or ((repeats := self.amounts / least) % 1).any():
            return None
        rows = np.repeat(np.arange(len(self), dtype=np.int32), repeats.astype(np.int64))
        return Cloud.of(self.points.take(rows, axis=0)), rows

    def stratified(self, count: int) -> "Cloud":
        """A systematic sample in k-d tree order, with equal masses, so that each cluster keeps its share."""
        order = self.boxes.order
        places = np.searchsorted(np.cumsum(self.masses.take(order)), (np.arange(count) + 0.5) / count)
        return Cloud.of(self.points.take(order.take(places, mode="clip"), axis=0))

    def capacities(self, count: int) -> Integers:
        """The masses as integers that sum to `count`, by rounding their cumulative sums."""
        return self._rounded(count)[0]

    def divides(self, count: int) -> bool:
        return self._rounded(count)[1]

    def _rounded(self, count: int) -> tuple[Integers, bool]:
        if count not in self._roundings:
            whole = np.diff(np.rint(self._cumulative * count), prepend=0).astype(np.int64)
            self._roundings[count] = whole, bool(np.abs(whole / (count * self.masses) - 1).max() < 1e-14)
        return self._roundings[count]

    @_cached
    def _cumulative(self) -> Floats:
        return np.cumsum(self.masses)


def plain(array: Floats | Integers) -> Floats:
    """C-ordered, writable float64, as the kernels need."""
    ordered = np.ascontiguousarray(array, np.float64)
    return ordered if ordered.flags.writeable else ordered.copy()


def grain(samples: Cloud, cells: Cloud) -> float:
    """A typical sample's mass, as a fraction of a cell's."""
    return float(len(cells) * (samples.masses @ samples.masses))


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


class Plan(NamedTuple):
    """A sparse transport plan: entry k sends `masses[k]` from sample `samples[k]` to cell `cells[k]`."""

    samples: Indices
    cells: Indices
    masses: Floats

    def reversed(self) -> "Plan":
        """With samples and cells swapped."""
        return Plan(self.cells, self.samples, self.masses)


def share_out(plan: Plan, group: Integers, fractions: Floats) -> Plan:
    """Undo `Cloud.merged` on the cells' side: point i takes `fractions[i]` of what distinct point `group[i]` holds.

    Repeats take the entries in turn, so the plan stays as sparse as it was.
    """
    members, entries = np.argsort(group, kind="stable"), np.argsort(plan.cells, kind="stable")
    held = np.bincount(plan.cells, plan.masses, group.max() + 1)
    members = members[held[group[members]] > 0]  # a mass can be too small to survive rounding
    taken = _ends(group[members], fractions[members])
    given = _ends(plan.cells[entries], plan.masses[entries] / held[plan.cells[entries]])
    ends = np.union1d(taken, given)  # complex numbers sort by distinct point, and then by the way through its mass
    starts = np.where(np.diff(ends.real, prepend=-1) > 0, 0.0, np.roll(ends.imag, 1))
    entry, member = entries[np.searchsorted(given, ends)], members[np.searchsorted(taken, ends)]
    masses = (ends.imag - starts) * held[plan.cells[entry]]
    return Plan(plan.samples[entry][masses > 0], member[masses > 0].astype(np.int32), masses[masses > 0])


def _ends(groups: np.ndarray, fractions: Floats) -> np.ndarray:
    """For sorted groups whose fractions sum to 1: the group, plus i times its running total."""
    last = np.diff(groups, append=-1) != 0
    running = np.clip(np.cumsum(fractions - last), 0.0, 1.0)  # back to 0 after each group, which keeps the precision
    return groups + 1j * np.where(last, 1.0, running)
