"""A result's points as an image file. A stipple is black dots on white, in the image's own frame."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.interface.report.axes import Axis, axis_for, to_scale
from raybary.interface.report.charts import Layer, density, dot_diameter, paired_columns
from raybary.interface.report.templating import render
from raybary.interface.report.text import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOUR = "#14508c"
MOST_PAIRED_POINTS = 2000
PIXELS_PER_INCH = 80  # at which the labels are as wide as on a page
CJK_FONTS = {"Noto Sans CJK JP", "Noto Sans CJK SC", "Hiragino Sans", "PingFang SC", "Microsoft YaHei"}
STYLE: dict[str, Any] = {
    "axes.edgecolor": "#9aa3ad",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "svg.fonttype": "none",  # names stay text, in the viewer's fonts
    "svg.hashsalt": "raybary",  # or the ids in an SVG are random
    "text.parse_math": False,
}
DARKEST_INK = 0.95  # the share of the paper that dots cover where they are densest
MEAN_INK = 0.42  # and at most over the whole picture, so that a flat tone is grey
NEIGHBOURS = 12
GREYS = 16  # enough for smooth edges, and a third of the bytes of 256


def picture(
    points: Floats,
    names: Sequence[str],
    extension: str,
    *,
    canvas: tuple[float, float] | None,
    masses: Floats | None = None,
) -> bytes:
    """A ".svg" or ".png" file: a stipple if there is a `canvas`, and otherwise a density, scatter or pair plot."""
    if extension not in (".svg", ".png"):
        raise InputError(f"Cannot draw a picture as {extension!r}. Use '.svg' or '.png'.")
    if canvas is not None:
        return stipple_svg(points, canvas) if extension == ".svg" else stipple_png(points, canvas)

    from matplotlib import font_manager, style

    fonts = ["DejaVu Sans", *sorted(CJK_FONTS.intersection(font_manager.get_font_names())), "sans-serif"]
    file = io.BytesIO()
    with style.context(["default", STYLE, {"font.family": fonts}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = _figure(Layer(points, "result", masses=masses), names)
        figure.savefig(file, format=extension[1:], dpi=150, metadata={"Date": None})
    return file.getvalue()


def density_picture(grid: Floats, extension: str) -> bytes:
    """One pixel for each cell. Dark is dense, and the few densest cells do not make the others pale."""
    black = np.quantile(grid.ravel(), 0.99, weights=grid.ravel(), method="inverted_cdf")
    png = _png(np.rint(255 * (1 - grid / black).clip(min=0)).astype(np.uint8))
    if extension == ".png":
        return png
    return render("density.svg", shape=grid.shape, png=base64.b64encode(png).decode()).encode()


def _figure(layer: Layer, names: Sequence[str]) -> "Figure":
    from matplotlib.figure import Figure

    points = layer.values
    columns = list(range(len(names))) if len(names) <= 2 else paired_columns(points) or [0]
    axes = [axis_for([points[:, column]], names[column]) for column in columns]
    inches = max(6.0, 1.8 * len(axes))
    figure = Figure(figsize=(inches, inches if len(axes) > 1 else 3.5), layout="constrained")
    pixels = 0.85 * inches * PIXELS_PER_INCH
    if len(axes) == 2:
        plot = figure.subplots()
        plot.set_box_aspect(1)
        _scatter(plot, layer.columns(*columns), *to_scale(axes[0], axes[1], 1), pixels)
    else:
        _pairs(figure, layer._replace(values=points[:, columns]), axes, pixels / len(axes))
    if omissions := _omissions(points, columns, axes):
        figure.suptitle("; ".join(omissions), x=0.98, horizontalalignment="right", fontsize="medium")
    return figure


def _omissions(points: Floats, columns: list[int], axes: list[Axis]) -> list[str]:
    notes = []
    if len(columns) < points.shape[1]:
        notes.append(f"{len(columns)} of {points.shape[1]:,} columns")
    if len(columns) > 2 and len(points) > MOST_PAIRED_POINTS:
        notes.append(f"{MOST_PAIRED_POINTS:,} of {len(points):,} points")
    places = np.array([axis.place(points[:, column]) for column, axis in zip(columns, axes, strict=True)])
    if outside := int(np.any(np.abs(places - 0.5) > 0.5, axis=0).sum()):
        notes.append(f"{counted(outside, 'point')} beyond the axes")
    return notes


def _pairs(figure: "Figure", layer: Layer, axes: list[Axis], pixels: float) -> None:
    sample = layer.thinned(MOST_PAIRED_POINTS)
    grid = figure.add_gridspec(len(axes), len(axes))
    for row, column in np.argwhere(np.tri(len(axes))).tolist():
        plot = figure.add_subplot(grid[row, column])
        if row == column:
            _density(plot, layer.columns(row).evenly(), axes[row], pixels)
        else:
            _scatter(plot, sample.columns(column, row), axes[column], axes[row], pixels)
        plot.label_outer()


def _scatter(plot: "Axes", layer: Layer, x: Axis, y: Axis, pixels: float) -> None:
    for points, scale in layer.by_size():
        size = scale * dot_diameter(len(layer.values), pixels)
        plot.plot(x.place(points[:, 0]), y.place(points[:, 1]), "o", color=COLOUR, markersize=size, markeredgewidth=0)
    _label(plot, "x", x, pixels)
    _label(plot, "y", y, pixels)


def _density(plot: "Axes", values: Floats, axis: Axis, pixels: float) -> None:
    plot.fill(*density(values, axis), facecolor=(COLOUR, 0.2), edgecolor=COLOUR)
    plot.set(yticks=[], ylim=(0, None))
    plot.spines["left"].set_visible(False)
    _label(plot, "x", axis, pixels)


def _label(plot: "Axes", side: str, axis: Axis, pixels: float) -> None:
    ticks = axis.ticks(pixels)
    getattr(plot, f"set_{side}ticks")([tick.position for tick in ticks], [tick.label for tick in ticks])
    plot.set(**{f"{side}lim": (0, 1), f"{side}label": axis.title(pixels)})


def dot_radius(points: Floats, canvas: tuple[float, float]) -> float:
    """As large as keeps the dots of the darkest parts apart, so that ink stays in proportion to density."""
    width, height = canvas
    radius = min(math.sqrt(MEAN_INK * width * height / (math.pi * len(points))), max(canvas) / 80)
    if len(points) > NEIGHBOURS:
        distances, _ = KDTree(points).query(points, k=[NEIGHBOURS + 1])
        radius = min(radius, np.quantile(distances, 0.05) * math.sqrt(DARKEST_INK / NEIGHBOURS))
    return max(radius, max(canvas) / 4000)


def stipple_svg(points: Floats, canvas: tuple[float, float]) -> bytes:
    """One circle a point, which is what drawing programs and pen plotters take best."""
    radius = dot_radius(points, canvas)
    decimals = max(math.ceil(-math.log10(radius / 20)), 0)
    scale = 1000 / max(canvas)
    size, centres = [max(round(side * scale), 1) for side in canvas], points.round(decimals).tolist()
    return render("stipple.svg", canvas=canvas, size=size, radius=f"{radius:.3g}", points=centres).encode()


def stipple_png(points: Floats, canvas: tuple[float, float]) -> bytes:
    radius = dot_radius(points, canvas)
    scale = np.clip(2.5 / radius, 1000 / max(canvas), 4000 / max(canvas))
    width, height = (max(round(side * scale), 1) for side in canvas)
    ink = _ink(points * scale, radius * scale, width, height)
    return _png((GREYS - 1 - np.rint(ink * (GREYS - 1)).astype(np.uint8)) * (255 // (GREYS - 1)))


def _png(greys: np.ndarray) -> bytes:
    from PIL import Image

    Image.fromarray(greys).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def _ink(centres: Floats, radius: float, width: int, height: int) -> Floats:
    """How much of each pixel the dots cover. Centres keep their fractions, or the pixels would show as a grid."""
    reach = np.arange(-math.ceil(radius), math.ceil(radius) + 1)
    x, y = centres[:, 0, None, None], centres[:, 1, None, None]
    columns, rows = np.floor(x).astype(int) + reach, np.floor(y).astype(int) + reach[:, None]
    cover = np.clip(radius + 0.5 - np.hypot(columns + 0.5 - x, rows + 0.5 - y), 0, 1)
    inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
    ink = np.bincount((rows * width + columns)[inside], cover[inside], minlength=width * height)
    return np.minimum(ink, 1.0).reshape(height, width)
