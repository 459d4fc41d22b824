"""Owners on a pool of threads in this process."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from raybary.owners.owner import Owner
from raybary.owners.protocol import Assignment, Owners, Request


class Threads(Owners):
    def __init__(self, assignments: Sequence[Assignment], *, workers: int | None) -> None:
        super().__init__(assignments)
        cores = workers or available_cores()
        self.concurrency = min(cores, len(assignments))
        self._owners = [Owner(assignment, threads=cores // self.concurrency) for assignment in assignments]
        self._pool = ThreadPoolExecutor(self.concurrency, thread_name_prefix="raybary-owner")

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        run = map if self.concurrency == 1 or _is_brief(arguments[0]) else self._pool.map
        return list(run(lambda owner, given: getattr(owner, method)(*given), self._owners, arguments))

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _is_brief(arguments: tuple[Any, ...]) -> bool:
    """An early round is mostly Python, and threads would lose more in passing the GIL around than they gain."""
    request = arguments[0] if arguments else None
    early = isinstance(request, Request) and request.stage in ("rough", "splitting")
    return early and len(arguments[0].points) <= 256 and arguments[0].points.size <= 4096


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
