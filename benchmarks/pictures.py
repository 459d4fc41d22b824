"""Four shapes of 512 × 512 pixels against POT's convolutional barycenters: python -m benchmarks.pictures

It also draws docs/pictures/convolutional.png. POT gets the least regulariser, of a halving series, at which its
arithmetic holds, and only that last run is timed.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import ot

import raybary
from benchmarks.measuring import hardware, print_table, timed
from examples.gallery.drawing import caption, panels, save
from examples.gallery.silhouettes import silhouettes
from raybary.arrays import Floats
from raybary.measures.grid import Lattice

SIDE, SIZE, JUDGED = 512, 5000, 20_000


def sharpest(solve: Callable[..., Floats], stack: Floats) -> tuple[float, Floats, float]:
    found = None
    for regulariser in 0.004 / 2 ** np.arange(8):
        seconds, grid = timed(partial(solve, stack, regulariser, numItermax=500, stopThr=1e-6))
        if found and not (np.isfinite(grid).all() and abs(grid.sum() - 1) < 0.01):
            break
        found = (seconds, grid, regulariser)
    assert found
    return found


def objective(grid: Floats, shapes: list[Floats]) -> float:
    """In pixels², by exact transports between even draws of the result and of each shape."""
    draws = [Lattice(raybary.Grid(one))(np.random.default_rng(0), JUDGED) for one in (grid, *shapes)]
    return float(np.mean([raybary.transport(draws[0], own).cost for own in draws[1:]]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware(), end="\n\n")
    shapes = silhouettes(SIDE)
    raybary.barycenter([raybary.Grid(shapes[0])], 8)  # loads the kernels
    results = {
        f"raybary, {SIZE:,} points": timed(lambda: raybary.barycenter(map(raybary.Grid, shapes), SIZE).to_grid())
    }
    solvers = {
        "Convolutional": ot.bregman.convolutional_barycenter2d,
        "Debiased": ot.bregman.convolutional_barycenter2d_debiased,
    }
    for name, solve in solvers.items():
        seconds, grid, regulariser = sharpest(solve, np.array([shape / shape.sum() for shape in shapes]))
        results[f"{name}, reg = {regulariser:g}"] = (seconds, grid / grid.sum())

    figure, plots = panels(1, 4)
    plots[0].imshow(np.block([shapes[:2], shapes[2:]])[::2, ::2], cmap="Greys")
    caption(plots[0], "The inputs")
    for plot, (name, (_, grid)) in zip(plots[1:], results.items(), strict=True):
        plot.imshow(grid, cmap="Greys", vmin=0, vmax=max(own.max() for _, own in results.values()))
        caption(plot, name)
    save(figure, "convolutional")
    print_table(
        ["Contender", "Time", "Objective, pixels²", "Pixels that hold 99% of the mass"],
        (
            [
                name,
                f"{seconds:.1f} s",
                f"{objective(grid, shapes):,.1f}",
                f"{np.sum(np.cumsum(np.sort(grid, None)) > 0.01):,}",
            ]
            for name, (seconds, grid) in results.items()
        ),
    )
