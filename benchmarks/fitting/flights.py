"""Print the flights table of docs/fit.md: python -m benchmarks.fitting.flights

Each contender runs in a new process, so its time includes its imports and its compiling. It takes about 15 minutes.
"""

import multiprocessing
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas
import psutil

import raybary
from benchmarks.fitting.full import kept, nuts, score
from benchmarks.fitting.models import flights, late_arrivals
from benchmarks.measuring import hardware, print_table, timed

PARTS = 32


class Usage(NamedTuple):
    result: Any
    wall: float
    cpu: float
    peaks: list[int]  # bytes: of the process itself, and then of those that it started, the largest first


def watched(work: Callable[..., Any], *arguments: Any) -> Usage:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        started, future = time.perf_counter(), pool.submit(work, *arguments)
        main, cpu, peaks = psutil.Process(next(iter(pool._processes))), {}, defaultdict(int)
        while not wait([future], 0.5).done:
            for process in (main, *main.children(recursive=True)):
                with suppress(psutil.Error):
                    cpu[process.pid] = sum(process.cpu_times()[:2])
                    peaks[process.pid] = max(peaks[process.pid], process.memory_info().rss)
        order = [peaks.pop(main.pid), *sorted(peaks.values(), reverse=True)]
        return Usage(future.result(), time.perf_counter() - started, sum(cpu.values()), order)


def full_run(folder: Path, draws: int, seed: int) -> dict[str, Any]:
    """A dense mass matrix makes it faster than NumPyro's default."""
    return nuts(late_arrivals, pandas.read_parquet(folder), draws, seed, dense_mass=True)


def fit(folder: Path, **options: Any) -> raybary.Posterior:
    return raybary.fit(raybary.Model.from_numpyro(late_arrivals), f"{folder}/*.parquet", **options)


def stored_fit(folder: Path) -> Path:
    fit(folder, backend="ray", out=folder.parent / "out")
    return folder.parent / "out"


def longest_chain(folder: Path) -> dict[str, float]:
    """The owners take turns on one thread. Of each call to them only the slowest counts, as if each had a core."""
    from raybary.owners.threads import Threads

    call, slowest, waited = Threads.call, defaultdict(float), []

    def one_by_one(owners: Threads, calls: Any, done: Any = None) -> list[Any]:
        marks = [time.perf_counter()]

        def mark(index: int, answer: Any) -> None:
            marks.append(time.perf_counter())
            if done:
                done(index, answer)

        answers = call(owners, calls, mark)
        step = "sampling" if done else "rounds" if "sampling" in slowest else "set-up"
        slowest[step] += np.diff(marks).max()
        waited.append(marks[-1] - marks[0])
        return answers

    with mock.patch.object(Threads, "call", one_by_one):
        seconds, _ = timed(lambda: fit(folder, backend="threads", workers=1))
    return {**slowest, "driver": seconds - sum(waited)}


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as temporary:
        (folder := Path(temporary, "parts")).mkdir()
        table = flights().sample(frac=1, random_state=0)
        for index in range(PARTS):
            table[index::PARTS].to_parquet(folder / f"part_{index:02}.parquet", index=False)
        chain = watched(longest_chain, folder).result
        print("The longest chain:", ", ".join(f"{step} {seconds:.1f} s" for step, seconds in chain.items()), flush=True)
        ours, full = watched(stored_fit, folder), watched(full_run, folder, 1000, 0)
        judge = kept(Path("results/sampled/flights.pickle"), lambda: full_run(folder, 5000, 1))
        rows = [
            ("NumPyro's NUTS on all the rows", raybary.read_draws(full.result), full, full.wall),
            (f"`fit`, {PARTS} parts, on Ray", raybary.load(ours.result), ours, sum(chain.values())),
        ]
    print_table(
        [f"{len(table):,} flights", "Accuracy", "Wall time", "CPU time", "Peak memory, GiB", "Longest chain"],
        (
            [name, score(result, judge), f"{usage.wall:.0f} s", f"{usage.cpu:.0f} s", peaks, f"{longest:.1f} s"]
            for name, result, usage, longest in rows
            for peaks in [", ".join(f"{peak / 2**30:.2f}" for peak in usage.peaks[:4])]
        ),
    )
