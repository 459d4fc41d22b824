"""A stipple as black dots on white, in the image's own frame."""

import io
import math

import numpy as np

from raybary.common.arrays import Floats
from raybary.interface.report.templating import render

DARKEST_INK = 0.95  # the share of the paper that dots cover where they are densest
MEAN_INK = 0.42  # and at most over the whole picture, so that a flat tone is grey
NEIGHBOURS = 12
GREYS = 16  # enough for smooth edges, and a third of the bytes of 256


def dot_radius(points: Floats, canvas: tuple[float, float]) -> float:
    """As large as keeps the dots of the darkest parts apart, so that ink stays in proportion to density."""
    from scipy.spatial import KDTree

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
    return render(
        "stipple.svg",
        canvas=canvas,
        size=[max(round(side * scale), 1) for side in canvas],
        radius=f"{radius:.3g}",
        points=points.round(decimals).tolist(),
    ).encode()


def stipple_png(points: Floats, canvas: tuple[float, float]) -> bytes:
    from PIL import Image

    radius = dot_radius(points, canvas)
    scale = np.clip(2.5 / radius, 1000 / max(canvas), 4000 / max(canvas))
    width, height = (max(round(side * scale), 1) for side in canvas)
    ink = _ink(points * scale, radius * scale, width, height)
    paper = (GREYS - 1 - np.rint(ink * (GREYS - 1)).astype(np.uint8)) * (255 // (GREYS - 1))
    file = io.BytesIO()
    Image.fromarray(paper).save(file, "PNG")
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
