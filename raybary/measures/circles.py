"""Periodic coordinates. A circle is cut where no measure has mass, and the work is done on the line that it becomes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.measures.sampler import Sampler
from raybary.measures.table import Table

_ARCS = 2**14


class Circle(NamedTuple):
    low: float
    high: float
    cut: float
    """The line runs from here, for one period."""
    gap: float
    """The fraction of the circle around the cut that is empty. From a half on, no shortest way crosses the cut."""

    @classmethod
    def cut_at_gap(cls, low: float, high: float, occupied: Mask) -> Self:
        """At the middle of the widest gap. If the ends of the range are in that gap, no value in the range changes."""
        arcs = np.flatnonzero(occupied) if occupied.any() else np.zeros(1, np.int64)
        empty = np.diff(arcs, append=arcs[0] + _ARCS) - 1
        middle = (arcs[empty.argmax()] + 1 + empty.max() / 2) / _ARCS
        return cls(low, high, float(low + ((middle + 0.5) % 1 - 0.5) * (high - low)), float(empty.max() / _ARCS))

    @property
    def period(self) -> float:
        return self.high - self.low

    def from_start(self, values: Floats, start: float) -> Floats:
        """The same places within one period from `start`. Those that are there already keep their bits."""
        with np.errstate(invalid="ignore"):  # what is not finite is reported later, with its row
            return values - self.period * np.floor((values - start) / self.period)


Circles = Mapping[int, Circle]  # by column


def occupied_arcs(ranges: Mapping[int, tuple[float, float]], table: Table) -> dict[int, Mask]:
    """For each of these columns, which of the circle's equal arcs hold mass."""
    occupied = {}
    for column, (low, high) in ranges.items():
        values = table.values[:, column]
        values = values[np.isfinite(values) & (True if table.masses is None else table.masses > 0)]
        arcs = np.floor((values - low) / (high - low) % 1 * _ARCS).astype(np.int64) % _ARCS
        occupied[column] = np.bincount(arcs, minlength=_ARCS) > 0
    return occupied


def unwrapped(values: Floats, circles: Circles) -> Floats:
    """On the lines."""
    return _moved(values, {column: (circle, circle.cut) for column, circle in circles.items()})


def wrapped(values: Floats, circles: Circles) -> Floats:
    """In the ranges that the user gave."""
    return _moved(values, {column: (circle, circle.low) for column, circle in circles.items()})


def unwrapped_measure(measure: Table | Sampler, circles: Circles) -> Table | Sampler:
    if not circles:
        return measure
    if isinstance(measure, Table):
        return replace(measure, values=unwrapped(measure.values, circles))
    return replace(measure, source=partial(_unwrapped_draws, measure, circles))


def _unwrapped_draws(sampler: Sampler, circles: Circles, rng: np.random.Generator, count: int) -> Floats:
    return unwrapped(sampler.draw(rng, count), circles)


def _moved(values: Floats, starts: Mapping[int, tuple[Circle, float]]) -> Floats:
    moved = values.copy() if starts else values
    for column, (circle, start) in starts.items():
        moved[..., column] = circle.from_start(values[..., column], start)
    return moved
