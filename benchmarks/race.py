"""The race against POT's `free_support_barycenter`: python -m benchmarks.race [SHAPE...]

raybary's time is that of a whole call, with the fewest `iterations` that come within 0.1% of POT's 20-round objective.
POT's exact solver judges both sides' points. It also draws docs/pictures/race.png.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

import raybary
from benchmarks.measuring import hardware, judged, print_table, timed
from benchmarks.peers import pot_from_noise
from benchmarks.workloads import SHAPES, clouds

RACES = [("skewed", dimension, 4096, 1024) for dimension in (2, 10)]
RACES += [(shape, dimension, 3001, 777) for shape in ("clusters", "heavy tails", "curves") for dimension in (2, 10)]
MOST_ITERATIONS = 12


def races(shapes: Sequence[str], figure: Figure) -> Iterator[list[object]]:
    plots = iter(figure.subplots(1, 2))
    for shape, dimension, count, size in (race for race in RACES if race[0] in shapes):
        measures = clouds(shape, dimension, count=count)
        solve = partial(raybary.barycenter, measures, size, backend="threads")
        solve(iterations=1)  # loads the kernels
        pot_seconds, pot_points = timed(partial(pot_from_noise, measures, size))
        target = judged(pot_points, measures)
        row: list[object] = [shape, dimension, f"{count:,}", f"{size:,}", f"{pot_seconds:.0f} s"]

        seconds, default = timed(solve, repeats=3)
        ratio = judged(default.points, measures) / target
        apart = default.objective - ratio * target  # the spread of the means
        quick = ["not reached", ""]
        for rounds in range(1, MOST_ITERATIONS + 1):
            if solve(iterations=rounds).objective - apart <= 1.001 * target:
                quick_seconds, result = timed(partial(solve, iterations=rounds), repeats=5)
                if judged(result.points, measures) > 1.001 * target:
                    raise AssertionError("POT's solver disagrees with the objective that raybary reported")
                quick = [f"{quick_seconds:.2f} s", f"**{pot_seconds / quick_seconds:.0f}×**"]
                break
        yield [*row, *quick, f"{ratio - 1:+.2%}", f"{pot_seconds / seconds:.0f}×"]

        if shape == "skewed":
            plot, full = next(plots), [one for one in default.history if one.size == size]
            excess = [100 * ((one.objective - apart) / target - 1) for one in full]
            plot.semilogx([one.seconds for one in full], excess, ".-", label="raybary, round by round")
            plot.semilogx([pot_seconds], [0], "s", label="POT, after 20 rounds")
            plot.axhline(0, color="0.8", zorder=0)
            plot.set(title=f"Skewed clouds, D = {dimension}", xlabel="seconds", ylabel="objective above POT's, %")
            plot.legend(loc="center right", frameon=False)


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    picture = Figure((9, 3.2), layout="constrained")
    header = [
        "Shape",
        "D",
        "Draws",
        "Size",
        "POT",
        "raybary to 0.1%",
        "Faster",
        "Default: objective",
        "Default: faster",
    ]
    shapes = sys.argv[1:] or list(SHAPES)
    print_table(header, races(shapes, picture))
    if "skewed" in shapes:
        picture.savefig(Path(__file__).parents[1] / "docs/pictures/race.png", dpi=110)
