"""POT's barycenters on a grid, drawn beside raybary's and scored in the same way."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ot
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from examples.gallery.drawing import INPUT, RESULT, caption, dots, panels, save
from examples.gallery.shapes import Box, Curve

Shapes = Sequence[Box | Curve]
SHADES = LinearSegmentedColormap.from_list("mass", [(RESULT, 0.0), (RESULT, 1.0)])


class OnGrid(NamedTuple):
    method: str
    cells: np.ndarray  # (side, side, 2): their centres
    masses: np.ndarray  # (side, side)

    def objective(self, shapes: Shapes) -> float:
        held = self.masses > 1e-4 * self.masses.max()  # trimming the faintest blur keeps the exact solve small
        return objective(self.cells[held], shapes, self.masses[held])

    def draw(self, plot: Axes) -> None:
        plot.pcolormesh(self.cells[..., 0], self.cells[..., 1], self.masses, cmap=SHADES, vmin=0)


def objective(points: np.ndarray, shapes: Shapes, masses: np.ndarray | None = None) -> float:
    """The mean W2² to the shapes, by POT's exact solver."""
    masses = np.ones(len(points)) if masses is None else masses
    costs = (ot.dist(points, shape.lattice(900)) for shape in shapes)
    return float(np.mean([ot.emd2(masses / masses.sum(), [], cost, numItermax=10**8) for cost in costs]))


def histograms(shapes: Shapes, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The smallest square grid that holds the shapes, and each one's mass in its cells."""
    points = np.array([shape.lattice(250_000) for shape in shapes])
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    edges = (low + high) / 2 + np.linspace(-0.5001, 0.5001, side + 1)[:, None] * max(high - low)
    cells = np.stack(np.meshgrid(*((edges[1:] + edges[:-1]) / 2).T, indexing="ij"), axis=-1)
    return cells, np.array([np.histogramdd(one, list(edges.T))[0] / len(one) for one in points])


def fixed_grid(shapes: Shapes, side: int) -> OnGrid:
    """The exact barycenter among measures on the grid. It is a linear programme in side⁴ unknowns for each shape."""
    cells, masses = histograms(shapes, side)
    found = ot.lp.barycenter(masses.reshape(len(shapes), -1).T, ot.dist(cells.reshape(-1, 2)))
    return OnGrid(f"POT, exact on a grid\n{side} × {side}", cells, found.reshape(side, side))


def convolutional(shapes: Shapes, side: int, solver: Callable[..., np.ndarray], name: str) -> OnGrid:
    """The sharpest result that the solver gives: the regulariser is halved until the arithmetic fails."""
    cells, masses = histograms(shapes, side)
    regulariser, sharpest = 2e-3, None
    while True:
        try:
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                # POT's default stabThr of 1e-30 bends the result at regularisers this small.
                found = solver(masses, regulariser, stopThr=1e-4, stabThr=1e-300)
        except FloatingPointError:
            if sharpest is None:
                raise
            return sharpest
        sharpest = OnGrid(f"POT, {name}\n{side} × {side}, reg = {regulariser:g}", cells, found)
        regulariser /= 2


def compare(
    name: str, curves: Sequence[Curve], points: np.ndarray, *, exact_side: int, convolutional_side: int
) -> None:
    """Draw the curves, raybary's points, and POT's three barycenters on grids with these many cells to a side."""
    peers = [
        fixed_grid(curves, exact_side),
        convolutional(curves, convolutional_side, ot.bregman.convolutional_barycenter2d, "convolutional"),
        convolutional(curves, convolutional_side, ot.bregman.convolutional_barycenter2d_debiased, "debiased"),
    ]
    figure, plots = panels(1, 5, height=2.8)
    for curve in curves:
        plots[0].plot(*curve.vertices.T, color=INPUT, linewidth=1)
    caption(plots[0], f"{len(curves)} {name}\n\n")
    dots(plots[1], points, size=2.2)
    caption(plots[1], f"raybary\n{len(points)} points\nobjective {objective(points, curves):.5f}")
    for plot, peer in zip(plots[2:], peers, strict=True):
        peer.draw(plot)
        caption(plot, f"{peer.method}\nobjective {peer.objective(curves):.5f}")
    save(figure, name)
