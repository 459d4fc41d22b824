"""Axes that suit any column. Plots are drawn from 0 to 1, so no renderer meets a scale of 1e-12 or 1e16."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.interface.report.text import exponent, number, shortened

MARGIN = 0.05
FENCE = 1.0  # how far an axis may reach past the central 90% of a column, in widths of that part
MOST_BARS = 30
LETTER_WIDTH = 6.5  # pixels
OVERHANG = 8  # pixels by which a label may pass the end of its axis, toward the next plot's


class Tick(NamedTuple):
    position: float
    label: str


@dataclass(frozen=True)
class Axis:
    """A range of values. On a logarithmic axis, `low` and `high` are powers of ten."""

    low: float
    high: float
    name: str = ""
    logarithmic: bool = False
    whole: bool = False
    """Whether only integers occur."""

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def discrete(self) -> bool:
        """Whether there is room to show each possible value apart."""
        return self.whole and not self.logarithmic and self.span <= MOST_BARS

    @property
    def origin(self) -> float:
        """What the labels leave out, where they would otherwise differ only in their last digits."""
        if self.logarithmic or abs(self.low) < 1e5 * self.span:
            return 0.0
        return round(self.low + self.span / 2, -exponent(self.span) - 1)

    def place(self, values: Floats) -> Floats:
        """Where the values fall: 0 at the low end and 1 at the high end."""
        if self.logarithmic:
            values = np.log10(np.maximum(values, np.finfo(float).tiny))
        return (values - self.low) / self.span

    def widened(self, span: float) -> "Axis":
        extra = (span - self.span) / 2
        return replace(self, low=self.low - extra, high=self.high + extra)

    def title(self, pixels: float) -> str:
        name, note = self.name, ""
        if self.logarithmic:
            note = "(log scale)"
        elif self.origin:
            name, note = name or "value", f"{'−' if self.origin > 0 else '+'} {abs(self.origin):.16g}"
        return f"{shortened(name, max(int(pixels / LETTER_WIDTH) - len(note), 10))} {note}".strip()

    def ticks(self, pixels: float) -> list[Tick]:
        """Round values, as many as have room for their labels along that many pixels."""
        spaced = self._decades if self.logarithmic else self._multiples
        for count in range(min(int(pixels / 25), 7), 1, -1):
            ticks = [tick for tick in spaced(count) if _overhang(tick, pixels) <= OVERHANG]
            room = pixels * (ticks[1].position - ticks[0].position) if len(ticks) > 1 else 0
            if ticks and all((len(tick.label) + 1) * LETTER_WIDTH <= room for tick in ticks):
                return ticks
        ticks = spaced(5)
        inner = [tick for tick in ticks if _overhang(tick, pixels) <= OVERHANG]
        ticks = inner if len(inner) > 2 else ticks
        return ticks[:1] + ticks[1:][-1:]  # the outermost two, since one alone gives no scale

    def _multiples(self, count: int) -> list[Tick]:
        least = self.span / (count + 0.5)
        step = next(step for factor in (1, 2, 5, 10) if (step := factor * 10.0 ** exponent(least)) >= least)
        step = max(step, 1.0) if self.whole else step
        low = self.low - self.origin
        multiples = range(math.ceil(low / step), math.floor((low + self.span) / step) + 1)
        return [Tick((k * step - low) / self.span, number(k * step, 1.01 * step)) for k in multiples]

    def _decades(self, count: int) -> list[Tick]:
        step = math.ceil(self.span / (count + 0.5))
        powers = range(math.ceil(self.low / step) * step, min(math.floor(self.high), 308) + 1, step)
        return [Tick((power - self.low) / self.span, number(10.0**power)) for power in powers]


def axis_between(low: float, high: float, name: str = "", *, logarithmic: bool = False, whole: bool = False) -> Axis:
    """An axis that holds both values with a margin, even if they are equal."""
    low, high = (math.log10(low), math.log10(high)) if logarithmic else (float(low), float(high))
    margin = MARGIN * (high - low) or (0.5 if whole else abs(low) / 2 or 1.0)
    if whole and not logarithmic:
        margin = max(margin, 0.75)
    return Axis(low - margin, high + margin, name, logarithmic, whole)


def axis_for(columns: list[Floats], name: str = "", *, logarithmic: bool = False) -> Axis:
    """An axis that holds the bulk of each column. The first column says whether the values are integers."""
    logarithmic = logarithmic and all(column.min() > 0 for column in columns)
    lows, highs = zip(*(_extent(column, logarithmic) for column in columns), strict=True)
    whole = bool(np.all(columns[0] == np.round(columns[0])) and np.abs(columns[0]).max() < 1e12)
    return axis_between(min(lows), max(highs), name, logarithmic=logarithmic, whole=whole)


def spans_decades(column: Floats) -> bool:
    """Whether the column is positive, and so skewed that only a logarithmic axis shows its shape."""
    median, high = np.quantile(column, [0.5, 0.95])
    return bool(column.min() > 0 and high > 12 * median)


def to_scale(x: Axis, y: Axis, aspect: float) -> tuple[Axis, Axis]:
    """Widen one axis so that a circle is round in a plot of that width ÷ height, unless the units seem to differ."""
    if not 1 / 20 < x.span / y.span < 20:
        return x, y
    height = max(x.span / aspect, y.span)
    return x.widened(height * aspect), y.widened(height)


def _overhang(tick: Tick, pixels: float) -> float:
    return len(tick.label) * LETTER_WIDTH / 2 - pixels * min(tick.position, 1 - tick.position)


def _extent(column: Floats, logarithmic: bool) -> tuple[float, float]:
    """The column's range, less the tails that would squeeze the rest into a line. A small, far mode stays."""
    ordered = np.sort(column)
    tail = len(ordered) // 20
    low, high = ordered[tail], ordered[-1 - tail]
    if logarithmic or low == high:
        return ordered[0], ordered[-1]
    width = high - low
    below, kept, above = np.split(ordered, np.searchsorted(ordered, [low - FENCE * width, high + FENCE * width]))

    def is_mode(far: Floats) -> bool:
        return len(far) >= max(len(ordered) / 100, 2) and np.ptp(far) <= 2 * width

    return below[0] if is_mode(below) else kept[0], above[-1] if is_mode(above) else kept[-1]
