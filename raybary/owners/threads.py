"""Owners on a pool of threads in this process."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from raybary.owners.owner import Owner
from raybary.owners.protocol import Arguments, Assignment, Done, Owners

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

    def call(self, method: str, arguments: Sequence[Arguments], done: Done | None = None) -> list[Any]:
        def answer(index: int) -> Any:
            if (own := arguments[index]) is None:
                return None
            started, found = time.thread_time(), getattr(self._owners[index], method)(*own)
            self._brief[method] = time.thread_time() - started < _BRIEF_SECONDS.get(method, 0)
            if done:
                done(index, found)
            return found

        answers: list[Any] = []
        while len(answers) < len(arguments) and (self.concurrency == 1 or (self._brief.get(method) and not done)):
            answers.append(answer(len(answers)))
        return [*answers, *self._pool.map(answer, range(len(answers), len(arguments)))]

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
