"""Kernels, scaling, threads, samplers and waiting: python -m benchmarks.scaling [PART...]"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import raybary
from benchmarks.measuring import print_table, timed
from benchmarks.workloads import clouds, distortion, skewed
from raybary.ascent import Cloud, candidates

Rows = Iterator[tuple[str, str]]
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}


def python(code: str, **variables: str) -> str:
    return subprocess.check_output([sys.executable, "-c", code], env={**os.environ, **variables}, text=True).strip()


def candidate_pass() -> str:
    samples, cells = (Cloud.of(one) for one in (clouds("skewed", 10, 1)[0], clouds("skewed", 10, 1)[0][:1024] * 0.9))
    left, right = samples.points.astype(np.float32), np.ascontiguousarray(cells.points.T, np.float32)
    block = np.empty((64, 1024), np.float32)

    def multiply() -> None:
        for start in range(0, len(left), 64):
            np.matmul(left[start : start + 64], right, out=block)

    with threadpool_limits(1):
        ours = timed(partial(candidates.find_candidates, samples, cells, np.zeros(1024), 12), 201)[0]
        blas = timed(multiply, 201)[0]
    fresh = numba.njit(candidates._sift.py_func, _nrt=False)  # a kernel from the cache cannot show its assembly
    fresh.compile(signature := candidates._sift.signatures[0])
    products = [line for line in fresh.inspect_asm(signature).splitlines() if "vfmadd" in line and "ps" in line]
    registers = next((name for name in ("zmm", "ymm") if any(name in line for line in products)), "no vector")
    pair = 1e9 / 4096 / 1024
    return (
        f"{ours / blas:.1f}× ({ours * pair:.2f} against {blas * pair:.2f} ns a pair; `vfmadd` on {registers} registers)"
    )


def kernels() -> Rows:
    code = "from benchmarks.scaling import candidate_pass; print(candidate_pass())"
    yield "Candidate pass against float32 `matmul`, D = 10, one thread", python(code)
    with tempfile.TemporaryDirectory() as cache:
        yield "The same with AVX2 only, on both sides", python(code, RAYBARY_CACHE_DIR=cache, **AVX2)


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
    work = partial(candidates.find_candidates, samples, Cloud.of(samples.points[:4096]), np.zeros(4096), 12)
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
    with tempfile.TemporaryDirectory() as cache:
        load = partial(python, "import raybary.ascent; raybary.ascent.compile_kernels()", RAYBARY_CACHE_DIR=cache)
        yield "Compiling the kernels; loading them afterwards", f"{timed(load)[0]:.0f} s; {timed(load)[0]:.1f} s"


PARTS = {part.__name__: part for part in (kernels, growth, million, threads, samplers, waiting)}

if __name__ == "__main__":
    raybary.barycenter(clouds("skewed", 2), 8)  # loads the kernels
    print_table(["Work", "Measured"], (row for name in sys.argv[1:] or PARTS for row in PARTS[name]()))
