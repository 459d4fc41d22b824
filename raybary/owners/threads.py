"""Owners on a pool of threads in this process."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from raybary.owners.owner import Owner
from raybary.owners.pool import Calls, Done, Owners, R
from raybary.owners.protocol import Assignment

# Quicker answers are mostly Python, and threads would only pass the GIL around.
_BRIEF_SECONDS = {"ask": 0.002, "ascend": 0.001}


class Threads(Owners):
    def __init__(self, assignments: Sequence[Assignment], *, workers: int | None) -> None:
        super().__init__(assignments)
        cores = workers or available_cores()
        self.concurrency = min(cores, len(assignments))
        self._owners = [Owner(assignment, threads=cores // self.concurrency) for assignment in assignments]
        self._pool = ThreadPoolExecutor(self.concurrency, thread_name_prefix="raybary-owner")
        self._brief = {"ascend": True}  # whether each method's last answer was

    def call(self, calls: Calls[R], done: Done[R] | None = None) -> list[R]:
        def answer(index: int) -> R:
            call, started = calls[index], time.thread_time()
            result = call(self._owners[index])
            self._brief[call.name] = time.thread_time() - started < _BRIEF_SECONDS.get(call.name, 0)
            if done:
                done(index, result)
            return result

        answers, indices = list[R](), list(calls)
        for index in indices:
            if min(self.concurrency, len(indices)) > 1 and (done or not self._brief.get(calls[index].name)):
                break
            answers.append(answer(index))
        return [*answers, *self._pool.map(answer, indices[len(answers) :])]

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
