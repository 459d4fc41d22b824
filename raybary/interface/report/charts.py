"""The small plots of a page, as the geometry that templates/chart.html turns into inline SVG."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.common.options import Round
from raybary.interface.report.axes import Axis, axis_between
from raybary.interface.report.densities import Curve, density

GRAIN = 4  # paths are written in whole quarters of a pixel, which keeps a page small
PAIRED = 6  # the most columns in a pair plot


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


def paired_columns(points: Floats) -> list[int]:
    """The first columns that vary, since a constant has nothing to show in a pair plot."""
    return np.flatnonzero(np.ptp(points, axis=0) > 0)[:PAIRED].tolist()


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
