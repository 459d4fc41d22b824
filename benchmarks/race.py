"""Default settings against POT at its best: python -m benchmarks.race [SHAPE...]

POT's exact solver judges both sides' points. With the skewed shape, it also draws docs/pictures/race.png.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

import raybary
from benchmarks.measuring import hardware, judged, print_table, timed
from benchmarks.peers import pot_solve_bary_sample
from benchmarks.workloads import SHAPES, clouds

DRAWS, SIZE, UNEVEN = 2000, 500, 470  # no whole number of draws fills a cell of the last size
DIMENSIONS = {"skewed": (2, 4, 10), "clusters": (2, 4, 10)}


def races(shapes: Sequence[str], figure: Figure) -> Iterator[list[object]]:
    plots = iter(figure.subplots(1, 2))
    cases = [(shape, dimension, SIZE) for shape in shapes for dimension in DIMENSIONS.get(shape, (2, 10))]
    cases += [(shape, dimension, UNEVEN) for shape in shapes if shape in DIMENSIONS for dimension in (2, 10)]
    for shape, dimension, size in cases:
        measures = clouds(shape, dimension, count=DRAWS)
        solve = partial(raybary.barycenter, measures, size)
        solve(iterations=1)  # loads the kernels
        pot_seconds, pot_points = timed(partial(pot_solve_bary_sample, measures, size))
        seconds, result = timed(solve, repeats=5)
        target, reached = judged(pot_points, measures), judged(result.points, measures)
        faster = f"**{pot_seconds / seconds:.0f}×**"
        times = f"{pot_seconds:.1f} s", f"{seconds:.2f} s"
        yield [shape, dimension, size, *times, faster, f"{reached / target - 1:+.2%}"]

        if shape == "skewed" and dimension != 4 and size == SIZE:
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
    print_table(["Shape", "D", "Size", "POT", "raybary", "Faster", "Objective against POT's"], races(shapes, picture))
    if "skewed" in shapes:
        picture.savefig(Path(__file__).parents[1] / "docs/pictures/race.png", dpi=110)
