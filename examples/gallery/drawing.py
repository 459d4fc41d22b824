"""The look that the gallery's pictures share, and where they go."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

PICTURES = Path(__file__).parents[2] / "docs" / "pictures"
RESULT, INPUT, TRUTH = "#14508c", "#a3adb8", "#d9560b"


def panels(rows: int, columns: int, height: float = 2.9) -> tuple[Figure, np.ndarray]:
    """Bare plots in which a circle is round."""
    figure = Figure(figsize=(11, height * rows), layout="compressed")
    plots = figure.subplots(rows, columns, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
    for plot in plots.flat:
        plot.set_axis_off()
    return figure, plots


def dots(plot: Axes, points: np.ndarray, colour: str = RESULT, size: float = 3.5) -> None:
    plot.plot(*points.T, "o", color=colour, markersize=size, markeredgewidth=0)


def caption(plot: Axes, text: str) -> None:
    plot.set_title(text, fontsize=10, color="#1b2430")


def save(figure: Figure, name: str) -> None:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=150)
    save_image(Image.open(file), name)


def save_image(image: Image.Image, name: str) -> None:
    """A palette makes the file about a third of the size."""
    PICTURES.mkdir(parents=True, exist_ok=True)
    palette = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(PICTURES / f"{name}.png", optimize=True)
