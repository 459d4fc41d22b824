"""How time grows with the job, and the gain over release 0.1: python -m benchmarks.growth [PART...]

It needs the `benchmarks` extra, and git, to check the release out.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import skimage.data

import raybary
from benchmarks import peers, workloads
from benchmarks.measuring import hardware, print_table, timed
from raybary.measures.grid import Image, Lattice

RELEASE = "7b842ef6849b5627a8c0ec9866575af36541f53e"
Rows = Iterator[tuple[str, float, float]]
IN_RELEASE = """
import runpy, time, warnings, raybary, skimage.data
warnings.simplefilter("ignore")
subsets = runpy.run_path({workloads!r})["subsets"]
assert raybary.__version__ == "0.1.0" and raybary.combine(subsets(2, 4), likelihood="powered")
given = {given}
started = time.perf_counter()
{call}
print(time.perf_counter() - started)
"""


@cache
def checkout() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "raybary"], cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "x"], input=archive, cwd=folder.name, check=True)
    return folder


def in_release(given: str, call: str) -> float:
    code, folder = IN_RELEASE.format(workloads=workloads.__file__, given=given, call=call), checkout().name
    return float(
        subprocess.check_output([sys.executable, "-c", code], cwd=folder, env={**os.environ, "PYTHONPATH": folder})
    )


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
    for count, dimension in ((100, 10), (400, 10), (40, 55), (8, 500)):
        old = in_release(f"subsets({count}, {dimension})", "raybary.combine(given, likelihood='powered')")
        new = timed(partial(raybary.combine, workloads.subsets(count, dimension), likelihood="powered"))[0]
        yield f"`combine`, {count} subsets of {dimension} parameters: release 0.1 against now", old, new


def stippling() -> Rows:
    """The judge is `transport` to unseen draws, which shares no code with either side's integrals."""
    darkness = 1 - (photograph := skimage.data.camera()) / 255
    seconds, dots = timed(partial(raybary.stipple, photograph, 10_000))
    old = in_release("skimage.data.camera()", "raybary.stipple(given, 10_000)")
    yield "`stipple`, 10,000 dots on 512 × 512 pixels: release 0.1 against now", old, seconds
    theirs, points = timed(partial(peers.pysdot_stipple, darkness, 10_000, 15))
    unseen = Lattice(Image(darkness, "image"))(np.random.default_rng(1), 640_000)
    costs = [raybary.transport(one, unseen).cost for one in (points, dots)]
    yield f"The same: 15 rounds of pysdot (W₂² {costs[0]:.4f}) against raybary ({costs[1]:.4f})", theirs, seconds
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
