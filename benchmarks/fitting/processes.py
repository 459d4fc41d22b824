"""Work in a new process, so that its cost includes its imports and its compiling."""

import multiprocessing
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import psutil


class Usage(NamedTuple):
    result: Any
    """None if it was stopped."""
    wall: float
    cpu: float
    """Of all its processes."""
    memory: float
    """The main process's peak, in GiB."""


def watched(work: Callable[..., Any], *arguments: Any, most_cpu: float = np.inf) -> Usage:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        started, future = time.perf_counter(), pool.submit(work, *arguments)
        main, cpu, peak, finished = psutil.Process(next(iter(pool._processes))), {}, 0, False
        while not finished and sum(cpu.values()) < most_cpu:
            finished = bool(wait([future], 0.5).done)
            peak = max(peak, main.memory_info().rss)
            for process in (main, *main.children(recursive=True)):
                with suppress(psutil.Error):
                    cpu[process.pid] = sum(process.cpu_times()[:2])
        if not finished:
            main.kill()
        return Usage(
            future.result() if finished else None, time.perf_counter() - started, sum(cpu.values()), peak / 2**30
        )


@contextmanager
def calls_to_owners() -> Iterator[dict[str, float]]:
    """Count the rounds. With one worker, also add up the time that a core for each owner would have saved."""
    from raybary.owners.threads import Threads

    call, totals = Threads.call, defaultdict(float)

    def counted(owners: Threads, calls: Any, done: Any = None) -> list[Any]:
        totals["rounds"] += 1
        if owners.concurrency > 1:
            return call(owners, calls, done)
        times = [time.perf_counter()]
        answers = call(owners, calls, lambda *answer: (times.append(time.perf_counter()), done and done(*answer)))
        totals["saved"] += times[-1] - times[0] - np.diff(times).max(initial=0)
        return answers

    with mock.patch.object(Threads, "call", counted):
        yield totals
