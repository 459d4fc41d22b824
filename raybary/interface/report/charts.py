"""The small plots of a page, as the geometry that templates/chart.html turns into inline SVG."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.common.options import Round
from raybary.interface.report.axes import Axis, axis_between

GRAIN = 4  # paths are written in whole quarters of a pixel, which keeps a page small
PAIRED = 6  # the most columns in a pair plot
BINS = 56
SPIKE = 0.004  # the least width of a curve, as a share of the axis
SMOOTHING = 0.3  # the bandwidth ÷ the usual width of a quarter of the mass; 0.22 sd for a Gaussian


class Layer(NamedTuple):
    """Values to draw, with their CSS classes and the tooltip that names them."""

    values: Floats
    style: str
    label: str = ""
    masses: Floats | None = None
    """None if they are equal."""

    def thinned(self, count: int) -> "Layer":
        masses = None if self.masses is None else thinned(self.masses, count)
        return self._replace(values=thinned(self.values, count), masses=masses)

    def by_size(self) -> list[tuple[Floats, float]]:
        """The values in groups, each with how much wider than usual its dots are. A dot's area shows its mass."""
        if self.masses is None:
            return [(self.values, 1.0)]
        steps = np.rint(2 * np.log2(self.masses / self.masses.mean())).clip(-8, 8)
        return [(self.values[steps == step], 2 ** (step / 4)) for step in np.unique(steps).tolist()]

    def evenly(self) -> Floats:
        """One column as an equally weighted sample: its values, or its quantiles if it has masses."""
        if self.masses is None:
            return self.values
        return np.quantile(self.values, (np.arange(2000) + 0.5) / 2000, weights=self.masses, method="inverted_cdf")

    def columns(self, *index: int) -> "Layer":
        return self._replace(values=self.values[:, index if len(index) > 1 else index[0]])


class Curve(NamedTuple):
    """Heights over positions from 0 to 1. They enclose an area of 1, less the mass that lies off the axis."""

    positions: Floats
    heights: Floats


class Mark(NamedTuple):
    path: str
    style: str
    label: str = ""
    thickness: float | None = None


@dataclass
class Chart:
    """A plotting area of `width` × `height` pixels. A density has no `y` axis."""

    width: int
    height: int
    x: Axis
    y: Axis | None = None
    marks: list[Mark] = field(default_factory=list)

    def add_line(self, across: Floats, up: Floats, style: str, label: str = "") -> None:
        x, y, *steps = self._steps(across, up).ravel().tolist()
        path = f"M{x} {y}l{' '.join(map(str, steps or [0, 0]))}".replace(" -", "-")
        self.marks.append(Mark(path, style, label))

    def add_dots(self, across: Floats, up: Floats, style: str, label: str, diameter: float) -> None:
        """One path for them all: a stroke of no length with round caps is a dot."""
        inside = in_view(across, up)
        path = "".join(f"m{x} {y}h0" for x, y in self._steps(across[inside], up[inside]).tolist())
        self.marks.append(Mark(path.replace(" -", "-"), f"dots {style}", label, round(GRAIN * diameter, 1)))

    def add_segments(self, across: Floats, up: Floats, style: str, label: str) -> None:
        """A line segment for each row, which holds its two ends. They are drawn behind everything else."""
        inside = in_view(across, up).all(axis=1)
        steps = self._steps(across[inside].ravel(), up[inside].ravel()).reshape(-1, 4).tolist()
        path = "".join("m{} {}l{} {}".format(*row) for row in steps)
        self.marks.insert(0, Mark(path.replace(" -", "-"), f"way {style}", label))

    def _steps(self, across: Floats, up: Floats) -> np.ndarray:
        corners = np.rint(GRAIN * np.column_stack([across * self.width, (1 - up) * self.height])).astype(int)
        corners[1:] -= corners[:-1].copy()
        return corners


def in_view(across: Floats, up: Floats) -> Mask:
    return (np.abs(across - 0.5) <= 0.5) & (np.abs(up - 0.5) <= 0.5)


def density_chart(behind: list[Layer], front: list[Layer], axis: Axis, width: int, height: int) -> Chart:
    """Densities on one scale, except that those behind are scaled together to stay in view."""
    chart = Chart(width, height, axis)
    for layers, top in ((behind, 0.7), (front, 0.95)):
        curves = [density(layer.evenly(), axis) for layer in layers]
        peak = _peak(curves)
        for layer, curve in zip(layers, curves, strict=True):
            chart.add_line(curve.positions, np.minimum(top * curve.heights / peak, 1), layer.style, layer.label)
    return chart


def _peak(curves: list[Curve]) -> float:
    """The tallest height, unless that is a spike that would flatten the other curves."""
    peaks = sorted(curve.heights.max() for curve in curves if curve.heights.any())
    return min(peaks[-1], 4 * peaks[(len(peaks) - 1) // 2]) if peaks else 1.0


def scatter_chart(layers: list[Layer], x: Axis, y: Axis, width: int, height: int) -> Chart:
    chart = Chart(width, height, x, y)
    for layer in layers:
        diameter = dot_diameter(len(layer.values), min(width, height))
        for values, scale in layer.by_size():
            chart.add_dots(x.place(values[:, 0]), y.place(values[:, 1]), layer.style, layer.label, scale * diameter)
    return chart


def dot_diameter(count: int, pixels: float) -> float:
    return float(np.clip(0.2 * pixels / np.sqrt(count), 1.6, 6))


def pair_charts(behind: list[Layer], front: Layer, axes: dict[int, Axis]) -> list[list[Chart]]:
    """The lower triangle of a pair plot of the columns that `axes` names, with densities on the diagonal."""
    side = min(840 // len(axes), 240)

    def cell(row: int, column: int) -> Chart:
        if row == column:
            inputs = [layer.columns(row) for layer in behind]
            return density_chart(inputs, [front.columns(row)], axes[row], side, side)
        layers = [layer.columns(column, row) for layer in (*behind, front)]
        return scatter_chart(layers, axes[column], axes[row], side, side)

    return [[cell(row, column) for column in axes if column <= row] for row in axes]


def paired_columns(points: Floats, candidates: Iterable[int] | None = None) -> list[int]:
    """The first columns that vary, since a constant has nothing to show in a pair plot."""
    columns = range(points.shape[1]) if candidates is None else candidates
    return list(islice((column for column in columns if np.ptp(points[:, column]) > 0), PAIRED))


def thinned(points: Floats, count: int) -> Floats:
    """At most `count` rows, picked at random: a stride would pick up the order in which cells were split."""
    return points[np.sort(np.random.default_rng(0).permutation(len(points))[:count])]


def convergence_charts(history: list[Round]) -> dict[str, Chart]:
    """The objective, by caption. Growth is drawn apart, as its fall would hide that of the rounds at full size."""
    rounds = [record for record in history if np.isfinite(record.objective)]
    if not rounds:
        return {}
    charts = {}
    by_size = {record.size: record.objective for record in rounds}
    if len(by_size) > 1:
        sizes = axis_between(min(by_size), max(by_size), "points", logarithmic=max(by_size) >= 10, whole=True)
        charts["As points were added"] = _objective_chart(sizes, list(by_size), list(by_size.values()))
    final = [record.objective for record in rounds if record.size == rounds[-1].size]
    counts = axis_between(1, len(final), "round", whole=True)
    charts["At full size"] = _objective_chart(counts, list(range(1, len(final) + 1)), final)
    return charts


def _objective_chart(x: Axis, steps: list[int], objectives: list[float]) -> Chart:
    low, high = min(objectives), max(objectives)
    y = axis_between(low, high, "objective", logarithmic=0 < 100 * low < high)
    chart = Chart(420, 190, x, y)
    across, up = x.place(np.array(steps, dtype=float)), y.place(np.array(objectives))
    chart.add_line(across, up, "trace")
    chart.add_dots(across, up, "result", "", 5 if len(steps) < 60 else 2.5)
    return chart


def density(values: Floats, axis: Axis) -> Curve:
    """The density of equally likely values: draws, or evenly spaced quantiles."""
    return _bars(values, axis) if axis.discrete else _smooth(np.sort(axis.place(values)))


def _bars(values: Floats, axis: Axis) -> Curve:
    integers = np.arange(np.ceil(axis.low), np.floor(axis.high) + 1)
    shares = (np.round(values)[:, None] == integers).mean(axis=0)
    corners = integers[:, None] + [-0.4, -0.4, 0.4, 0.4]
    return Curve(axis.place(corners.ravel()), np.outer(shares, [0, 1, 1, 0]).ravel() * axis.span / 0.8)


def _smooth(ordered: Floats) -> Curve:
    """A binned kernel density estimate, reflected at the sample's extremes so that no mass crosses a bound."""
    low, high = np.clip(ordered[[0, -1]], 0, 1)
    if high - low < SPIKE:
        low, high = low - SPIKE / 2, low + SPIKE
    edges = np.linspace(low, high, BINS + 1)
    width = edges[1] - edges[0]
    below = np.searchsorted(ordered, edges)
    below[-1] = np.searchsorted(ordered, high, side="right")
    heights = _blurred(np.diff(below) / (len(ordered) * width), _bandwidth(ordered) / width)
    return Curve(np.r_[low, edges[:-1] + width / 2, high], np.r_[0, heights, 0])


def _bandwidth(ordered: Floats) -> float:
    """A bandwidth that scales with the width of a mode. The sd would scale with the gap between two modes."""
    quarter = max(len(ordered) // 4, 1)
    widths = np.sort(ordered[quarter:] - ordered[:-quarter])
    return SMOOTHING * widths[len(widths) // 2] if len(widths) else 0.0


def _blurred(heights: Floats, bins: float) -> Floats:
    kernel = np.exp(-0.5 * (np.arange(-BINS, BINS + 1) / np.clip(bins, 0.6, BINS / 4)) ** 2)
    mirrored = np.concatenate([heights[::-1], heights, heights[::-1]])
    return np.convolve(mirrored, kernel / kernel.sum(), mode="valid")
