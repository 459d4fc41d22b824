"""Owners on a pool of threads in this process."""

import ctypes
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from raybary.owners.owner import Owner
from raybary.owners.pool import Calls, Done, Owners, R
from raybary.owners.protocol import Assignment

_NAME = "raybary-owner"
# Quicker answers are mostly Python, and threads would only pass the GIL around.
_BRIEF_SECONDS = {"ask": 0.002, "ascend": 0.001}


class Threads(Owners):
    def __init__(self, assignments: Sequence[Assignment], *, workers: int | None) -> None:
        super().__init__(assignments)
        cores = workers or available_cores()
        self.concurrency = min(cores, len(assignments))
        self._owners = [Owner(assignment, threads=cores // self.concurrency) for assignment in assignments]
        self._pool = ThreadPoolExecutor(self.concurrency, thread_name_prefix=_NAME)
        self._lock, self._working, self._closed = threading.Lock(), set[int](), False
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
        futures = [self._pool.submit(self._interruptibly, answer, index) for index in indices[len(answers) :]]
        try:
            return answers + [_result(future) for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def close(self) -> None:
        """An owner that is still at work, as after Ctrl-C, is interrupted as the main thread would be."""
        self._pool.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._closed = True
            for thread in self._working:
                _raise_in(thread, KeyboardInterrupt)

    def _interruptibly(self, answer: Callable[[int], R], index: int) -> R:
        thread = threading.get_ident()
        try:
            with self._lock:
                if self._closed:
                    raise KeyboardInterrupt
                self._working.add(thread)
            return answer(index)
        finally:
            with self._lock:
                self._working.discard(thread)
                if self._closed:  # it may not have arrived yet, and must not reach the pool's own code
                    _raise_in(thread, None)


def _result(future: Future[R]) -> R:
    """A wait with no timeout would sleep through a Ctrl-C that came just before it, or to another thread."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=0.2)
    return future.result()


def have_ended(seconds: float) -> bool:
    """Whether all the owners' threads end in this time. A long call to compiled code cannot be interrupted."""
    deadline = time.monotonic() + seconds
    threads = [thread for thread in threading.enumerate() if thread.name.startswith(_NAME)]
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
    return not any(thread.is_alive() for thread in threads)


def _raise_in(thread: int, exception: type[BaseException] | None) -> None:
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), exception and ctypes.py_object(exception))


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
