"""How time grows with the job: python -m benchmarks.growth [PART...]

It needs the `benchmarks` extra.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import skimage.data

import raybary
from benchmarks import peers, workloads
from benchmarks.measuring import hardware, print_table, timed
from raybary.measures.grid import Image, Lattice

Rows = Iterator[tuple[str, float, float]]


def tenfold() -> Rows:
    """The smaller job has the first tenth of the same draws."""
    for shape, dimension in product(workloads.SHAPES, (2, 3)):
        measures = workloads.clouds(shape, dimension, 2, 320_000)
        small, large = (
            timed(partial(raybary.barycenter, [one[: 16 * size] for one in measures], size, iterations=4), repeats)[0]
            for size, repeats in ((2000, 3), (20_000, 1))
        )
        yield f"20,000 points against 2,000, with 16 draws each and 4 rounds: {shape}, D = {dimension}", large, small


def gaps() -> Rows:
    for dimension, count, apart in ((2, 2, 40), (2, 1, 40), (3, 4, 15), (10, 2, 40), (30, 2, 40), (3, 2, 1000)):
        far, near = (
            timed(partial(raybary.barycenter, [workloads.modes(dimension, one, seed=j) for j in range(count)], 500))[0]
            for one in (apart, 1)
        )
        yield f"Five modes {apart:,} sd apart against overlapping, size 500: N = {count}, D = {dimension}", far, near


def combining() -> Rows:
    def seconds(count: int, dimension: int) -> float:
        return timed(partial(raybary.combine, workloads.subsets(count, dimension), likelihood="powered"))[0]

    yield "`combine`, 10 parameters: 400 subsets against 100", seconds(400, 10), seconds(100, 10)
    yield "`combine`: 8 subsets of 500 parameters against 40 of 55", seconds(8, 500), seconds(40, 55)


def stippling() -> Rows:
    """The judge is `transport` to unseen draws, which shares no code with either side's integrals."""
    darkness = 1 - (photograph := skimage.data.camera()) / 255
    seconds, dots = timed(partial(raybary.stipple, photograph, 10_000))
    theirs, points = timed(partial(peers.pysdot_stipple, darkness, 10_000, 15))
    unseen = Lattice(Image(darkness))(np.random.default_rng(1), 640_000)
    costs = [raybary.transport(one, unseen).cost for one in (points, dots)]
    yield (
        f"10,000 dots: pysdot (W₂² {costs[0]:.4f}) against `stipple` ({costs[1]:.4f})",
        theirs,
        seconds,
    )
    yield "The same: 100,000 dots against 10,000", timed(partial(raybary.stipple, photograph, 100_000))[0], seconds


def repeats() -> Rows:
    few, many = (
        timed(partial(raybary.barycenter, workloads.clouds("skewed", 2, 3, n), 20_000))[0] for n in (50, 20_000)
    )
    yield "20,000 points: from inputs of 50 points against inputs of 20,000", few, many


PARTS = {part.__name__: part for part in (tenfold, gaps, combining, stippling, repeats)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", raybary.RaybaryWarning)
    raybary.combine(workloads.subsets(2, 4), likelihood="powered")  # loads the kernels
    print(hardware(), end="\n\n")
    rows = (row for name in sys.argv[1:] or PARTS for row in PARTS[name]())
    print_table(
        ["Work", "Times", "Ratio"], ([name, f"{a:.2f} s, {b:.2f} s", f"**{a / b:.1f}**"] for name, a, b in rows)
    )
