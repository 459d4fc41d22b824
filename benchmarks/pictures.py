"""Four shapes of 512 × 512 pixels against POT's convolutional barycenters: python -m benchmarks.pictures

It also draws docs/pictures/convolutional.png. POT gets the regulariser of its own examples, and at most 50 steps.
"""

import warnings
from functools import partial

import numpy as np
import ot

import raybary
from benchmarks.measuring import hardware, print_table, timed
from examples.gallery.drawing import caption, panels, save
from examples.gallery.silhouettes import silhouettes
from raybary.common.arrays import Floats

SIDE, SIZE, JUDGED = 512, 5000, 2000
REGULARISER, MOST_STEPS = 0.004, 50


def points_of(grid: Floats) -> Floats:
    return raybary.supersample(raybary.Grid(grid), JUDGED, iterations=5).points


def objective(grid: Floats, inputs: list[Floats]) -> float:
    """In pixels², by POT's exact solver between super samples of the result and of each shape."""
    own = points_of(grid)
    return float(np.mean([ot.emd2([], [], ot.dist(own, one), numItermax=10**8) for one in inputs]))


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
        stack = np.array([shape / shape.sum() for shape in shapes])
        seconds, grid = timed(partial(solve, stack, REGULARISER, numItermax=MOST_STEPS))
        results[name] = (seconds, grid / grid.sum())
    inputs = [points_of(shape) for shape in shapes]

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
                f"{objective(grid, inputs):,.1f}",
                f"{np.sum(np.cumsum(np.sort(grid, None)) > 0.01):,}",
            ]
            for name, (seconds, grid) in results.items()
        ),
    )
