"""Owners on a pool of threads in this process."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from raybary.balance.messages import Moments, Request
from raybary.owners.owner import Owner
from raybary.owners.protocol import Assignment, Owners


class Threads(Owners):
    def __init__(self, assignments: Sequence[Assignment], *, workers: int | None) -> None:
        super().__init__(assignments)
        cores = workers or available_cores()
        self.concurrency = min(cores, len(assignments))
        self._owners = [Owner(assignment, threads=cores // self.concurrency) for assignment in assignments]
        self._pool = ThreadPoolExecutor(self.concurrency, thread_name_prefix="raybary-owner")

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        run = map if self.concurrency == 1 else self._pool.map
        return list(run(lambda owner, given: getattr(owner, method)(*given), self._owners, arguments))

    def ascend(self, request: Request) -> list[Moments]:
        if not request.coarse or len(request.points) > 256 or request.points.size > 4096:
            return super().ascend(request)
        # An early round is mostly Python. Threads would lose more in passing the GIL around than they gain.
        self.last_round = (request.points, moments := [owner.ascend(request) for owner in self._owners])
        return moments

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
