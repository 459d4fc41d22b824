"""BLAS on one thread. Its sums depend on the thread count, and the bits of a result must not."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  # loads SciPy's own BLAS, so that it is found below
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_original: list[int] = []
_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first thread in sets it and the last one out lifts it."""
    global _users
    with _lock:
        if _users == 0:
            _original[:] = [library.num_threads for library in _libraries()]
            _set_threads([1] * len(_original))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _set_threads(_original)


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: Sequence[int]) -> None:
    """From version 3.8, threadpoolctl quietly ignores every thread but the first that set a limit, until cleared."""
    for library, count in zip(_libraries(), counts, strict=True):
        clear = getattr(library, "clear_controlling_thread", lambda force: None)
        clear(force=True)
        library.set_num_threads(count)
        clear(force=True)
