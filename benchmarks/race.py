"""Default settings against POT at its best: python -m benchmarks.race [SHAPE...]

POT's exact solver judges both sides' points. With the skewed shape, it also draws docs/pictures/race.png.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import raybary
from benchmarks.measuring import hardware, judged, print_table, timed
from benchmarks.peers import pot_solve_bary_sample
from benchmarks.workloads import SHAPES, clouds, uneven_clouds

SIZE = 500
DIMENSIONS = {"skewed": (2, 4, 10), "clusters": (2, 4, 10)}


def cases(shapes: Sequence[str]) -> Iterator[tuple[str, int, str]]:
    yield from ((shape, dimension, "uneven") for shape in shapes for dimension in DIMENSIONS.get(shape, (2, 10)))
    for draws in ("uneven masses", "2,000 each"):
        yield from ((shape, dimension, draws) for shape in shapes if shape in DIMENSIONS for dimension in (2, 10))


def races(shapes: Sequence[str], figure: Figure) -> Iterator[list[object]]:
    plots = iter(figure.subplots(1, 2))
    for shape, dimension, draws in cases(shapes):
        points = clouds(shape, dimension, count=2000) if draws == "2,000 each" else uneven_clouds(shape, dimension)
        rng = np.random.default_rng(0)
        masses = [rng.dirichlet(np.ones(len(cloud))) for cloud in points] if draws == "uneven masses" else None
        solve = partial(raybary.barycenter, list(map(raybary.Empirical, points, masses)) if masses else points, SIZE)
        solve(iterations=1)  # loads the kernels
        pot_seconds, pot_points = timed(partial(pot_solve_bary_sample, points, SIZE, masses))
        seconds, result = timed(solve, repeats=5)
        target, reached = judged(pot_points, points, masses), judged(result.points, points, masses)
        faster = f"**{pot_seconds / seconds:.0f}×**"
        times = f"{pot_seconds:.1f} s", f"{seconds:.2f} s"
        yield [shape, dimension, draws, *times, faster, f"{reached / target - 1:+.2%}"]

        if shape == "skewed" and dimension != 4 and draws == "uneven":
            plot, full = next(plots), [one for one in result.history if one.size == SIZE]
            apart = result.objective - reached  # the spread of the means
            excess = [100 * ((one.objective - apart) / target - 1) for one in full]
            plot.semilogx([one.seconds for one in full], excess, ".-", label="raybary, round by round")
            plot.semilogx([pot_seconds], [0], "s", label="POT, when it ends")
            plot.axhline(0, color="0.8", zorder=0)
            plot.set(title=f"Skewed clouds, D = {dimension}", xlabel="seconds", ylabel="objective above POT's, %")
            plot.legend(loc="center right", frameon=False)


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    picture, shapes = Figure((9, 3.2), layout="constrained"), sys.argv[1:] or list(SHAPES)
    print_table(["Shape", "D", "Draws", "POT", "raybary", "Faster", "Objective against POT's"], races(shapes, picture))
    if "skewed" in shapes:
        picture.savefig(Path(__file__).parents[1] / "docs/pictures/race.png", dpi=110)
