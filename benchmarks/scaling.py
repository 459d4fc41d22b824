"""Kernels, scaling, threads, samplers and waiting: python -m benchmarks.scaling [PART...]"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import raybary
from benchmarks.measuring import print_table, timed
from benchmarks.workloads import clouds, distortion, skewed
from raybary.measures.grid import Lattice
from raybary.optimal_transport.ascent import Cloud, Picture, cell_moments, find_candidates
from raybary.optimal_transport.ascent.grids.pixels import integrate
from raybary.optimal_transport.ascent.neighbours.cells import Shortlists

Rows = Iterator[tuple[str, str]]


def python(code: str, **variables: str) -> str:
    return subprocess.check_output([sys.executable, "-c", code], env={**os.environ, **variables}, text=True).strip()


def kernels() -> Rows:
    """Each against the quickest thing that this machine does with as much data, on one thread."""
    with threadpool_limits(1):
        samples, cells = (
            Cloud.of(one) for one in (clouds("skewed", 10, 1)[0], clouds("skewed", 10, 1)[0][:1024] * 0.9)
        )
        left, right = samples.points.astype(np.float32), np.ascontiguousarray(cells.points.T, np.float32)
        block = np.empty((64, 1024), np.float32)
        limit = timed(lambda: [np.matmul(rows, right, out=block) for rows in left.reshape(-1, 64, 10)], 101)[0]
        ours = timed(partial(find_candidates, samples, cells, np.zeros(1024), 12), 101)[0]
    yield "Candidate pass over all pairs, D = 10, against float32 `matmul`", f"{ours / limit:.1f}×"

    picture = Picture.of(np.full((512, 512), 2.0**-18), np.zeros(2), np.ones(2))
    samples = Cloud.of(Lattice(raybary.Grid(picture.masses))(np.random.default_rng(0), 160_000))
    cells, level = Cloud.of(raybary.supersample(samples.points, 10_000, iterations=1).points), np.zeros(10_000)
    lists, borders = Shortlists(samples, cells, level), integrate(picture, cells.points, level).borders
    state, load = lists.power_cells(level), np.random.default_rng(0).normal(size=10_000)
    works = {
        "Candidate pass in boxes, D = 2": (partial(find_candidates, samples, cells, level, 8), lists.candidates),
        "Choosing each sample's cell": (partial(lists.power_cells, level), lists.candidates),
        "The cells' moments": (
            partial(cell_moments, samples.points, cells.points, state.plan()),
            [samples.points, *state.plan()],
        ),
        "A Newton step's linear system": (partial(borders.solve, np.full(10_000, 1e-9), load - load.mean()), borders),
        "Integrating a picture": (partial(integrate, picture, cells.points, level), [picture.masses]),
    }
    for name, (work, arrays) in works.items():
        limit = timed(lambda arrays=arrays: [np.copyto(np.empty_like(one), one) for one in arrays], 21)[0]
        yield f"{name}, 10,000 cells, against one copy of its data", f"{timed(work, 11)[0] / limit:.0f}×"


def growth() -> Rows:
    for dimension in (2, 10):
        shapes = [(8, 4096), (8, 40960), (80, 4096)]
        runs = [partial(raybary.barycenter, clouds("skewed", dimension, *one), 1024, iterations=5) for one in shapes]
        base, draws, measures = (timed(run, repeats)[0] for run, repeats in zip(runs, (3, 1, 1), strict=True))
        yield f"Ten times the draws; the measures (D = {dimension})", f"{draws / base:.1f}×; {measures / base:.1f}×"


def million() -> Rows:
    code = """
import raybary
from benchmarks.workloads import clouds
result = raybary.barycenter(clouds("skewed", 2, 4, 1_000_000), 10_000)
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20
rounds = sum(one.size == 10_000 for one in result.history)
print(f"{result.history[-1].seconds:.0f} s to converge in {rounds} rounds; {peak:.2f} GiB at the peak")
"""
    yield "4 measures of 1,000,000 points in 2-D, size 10,000", python(code)


def threads() -> Rows:
    sampler = partial(skewed, dimension=10)
    works = {
        "8 × 4,096 draws, size 1,024": (clouds("skewed", 10), 1024, {"iterations": 5}),
        "4 × 30,000 draws, size 2,048": (clouds("skewed", 10, 4, 30_000), 2048, {"iterations": 3}),
        "one measure of 200,000 draws, size 4,096": (clouds("skewed", 10, 1, 200_000), 4096, {"iterations": 2}),
        "one sampler, size 4,096": ([sampler], 4096, {"iterations": 3, "batch": 200_000}),
    }
    for name, (measures, size, more) in works.items():
        one, two = (timed(partial(raybary.barycenter, measures, size, workers=count, **more))[0] for count in (1, 2))
        yield f"Two threads against one, D = 10: {name}", f"{one / two:.2f}×"
    samples = Cloud.of(clouds("skewed", 10, 1, 200_000)[0])
    work = partial(find_candidates, samples, Cloud.of(samples.points[:4096]), np.zeros(4096), 12)
    with ThreadPoolExecutor(2) as pool:
        both = timed(lambda: [future.result() for future in (pool.submit(work), pool.submit(work))], 5)[0]
    yield "The machine's ceiling: two unrelated candidate passes at once", f"{2 * timed(work, 5)[0] / both:.2f}×"


def samplers() -> Rows:
    for dimension in (2, 10):
        rng = np.random.default_rng(0)
        maps = [distortion(rng, dimension) for _ in range(4)]
        laws = [lambda rng, count, matrix=matrix: skewed(rng, count, len(matrix)) @ matrix for matrix in maps]
        unseen = [law(rng, 65_536) for law in laws]

        def run(ascent: str, laws: list = laws, unseen: list = unseen, **more: int) -> tuple[float, float]:
            seconds, result = timed(partial(raybary.barycenter, laws, 256, ascent=ascent, **more))
            return seconds, np.mean([raybary.transport(result.points, draws).cost for draws in unseen])

        found = {ascent: run(ascent) for ascent in ("momentum", "exact", "auto")}
        text = "; ".join(f"{name} {seconds:.1f} s, {objective:.5g}" for name, (seconds, objective) in found.items())
        yield f"4 samplers, size 256, D = {dimension}: time and objective by default", text
        tries = (run("auto", iterations=rounds) for rounds in (2, 4, 6, 8, 12, 16, 24, 100))
        seconds = next((took for took, objective in tries if objective <= 1.001 * found["momentum"][1]), None)
        ratio = f"{found['momentum'][0] / seconds:.0f}× faster" if seconds else "not reached"
        yield 'The same: `"auto"` to within 0.1% of `"momentum"`\'s objective', ratio


def waiting() -> Rows:
    command = [str(Path(sys.executable).with_name("raybary")), "--help"]
    shown = timed(partial(subprocess.check_output, command), 11)[0]
    yield "`raybary --help` against importing NumPy", f"{shown / timed(partial(python, 'import numpy'), 11)[0]:.1f}×"
    subsets = str(Path(__file__).parents[1] / "examples/randhie/subsets/*.csv")
    commands = {
        "`combine` of the demo's subsets, on Ray": ["combine", subsets, "--likelihood", "powered", "--backend", "ray"],
        "The same on threads": ["combine", subsets, "--likelihood", "powered"],
        "`barycenter` of them, on threads": ["barycenter", subsets],
    }
    for title, words in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            variables = os.environ | {"RAYBARY_CACHE_DIR": cache}
            run = partial(subprocess.run, [command[0], *words], env=variables, capture_output=True, check=True)
            first, later = timed(run)[0], timed(run, 3)[0]
        yield f"{title}: the first run on a machine; a later one", f"{first:.1f} s; {later:.1f} s: {first / later:.1f}×"


PARTS = {part.__name__: part for part in (kernels, growth, million, threads, samplers, waiting)}

if __name__ == "__main__":
    raybary.barycenter(clouds("skewed", 2), 8)  # loads the kernels
    print_table(["Work", "Measured"], (row for name in sys.argv[1:] or PARTS for row in PARTS[name]()))
