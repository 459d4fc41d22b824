"""How kernels are compiled: once per machine, into a cache keyed by their source and not by its path.

Kernels allocate nothing and hold no lock, so they need no reference counts and run side by side on plain threads.
Where a loop keeps some of its items, a second loop packs them: on some processors every load waits until the addresses
of all earlier stores are known, and an address that depends on long arithmetic halves the speed.
Routines string kernels together, so that a small ascent does not wait for the GIL between them.
"""

import getpass
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from llvmlite import binding
from numba.core import caching
from numba.extending import register_jitable

from raybary.common.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])
FINISHED = "finished"  # the file that marks a cache folder as complete
_HERE = Path(__file__).parents[1]
_njit: Any = numba.njit
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
wide: Callable[[Any], int] = np.int64  # type: ignore[assignment]  # one integer type, so that a helper compiles once


def helper(function: Function) -> Function:
    """Compile a part of a kernel, to be inlined there."""
    return cast(Function, _njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Its arrays must be C-ordered and writable, or it compiles again.

    Its docstring names the arguments that it writes to.
    """
    return _cached(function, _OPTIONS)


def routine(function: Function) -> Function:
    """Compile a kernel that may allocate. No kernel or helper may return it an array: they count no references."""
    return _cached(function, _OPTIONS | {"_nrt": True})


def either(function: Function) -> Function:
    """A part of a routine, which stays plain Python for Python's own calls."""
    return cast(Function, register_jitable(**_OPTIONS | {"_nrt": True})(function))


def _cached(function: Function, options: dict[str, Any]) -> Function:
    dispatcher = _njit(function, nogil=True, **options)
    dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


@helper
def at(index: int) -> int:
    """An index that Numba knows is not negative, which spares each use a test for wrapping around."""
    return np.uint32(index)  # type: ignore[return-value]


@helper
def ranked(values: Floats, rank: int) -> float:
    """The value that sorting would put at this place, by Hoare's selection. It reorders the values.

    Numba's own `partition` and `median` allocate, and take seconds to compile.
    """
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if rank < left else high
    return values[rank]


def in_parts(work: Callable[[int, int], object], count: int, threads: int) -> None:
    """Run `work(start, stop)` over range(count). Each index must be written alone, so the bits ignore `threads`."""
    if threads == 1:
        work(0, count)
        return
    first, *others = pairwise(count * part // threads for part in range(threads + 1))
    futures = [_pool(os.getpid()).submit(work, *part) for part in others]
    work(*first)
    for future in futures:
        future.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="raybary-kernel")


@cache
def cache_folder() -> Path:
    """The first folder that holds these kernels already, or else the first that can."""
    for base in _bases():
        folder = base / f"raybary-kernels-{_digest()}"
        try:
            if not (folder / FINISHED).exists():
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return Path(os.devnull, "kernels")  # every read and write fails there, so the kernels stay in memory


def _bases() -> Iterator[Path]:
    if chosen := os.environ.get("RAYBARY_CACHE_DIR"):
        yield Path(chosen)
    if "runtime_resources" not in _HERE.parts:  # Ray deletes a job's upload, and the cache should outlast it
        yield _HERE / "__pycache__"
    yield platformdirs.user_cache_path("raybary")
    # The cache is code that gets run, so in a shared folder it must be ours alone.
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    with suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"raybary-{user}"
        shared.mkdir(mode=0o700, exist_ok=True)
        if not hasattr(os, "getuid") or shared.lstat().st_uid == user:
            yield shared


@cache
def _digest() -> str:
    """All that compiled code depends on. Numba's own stamp misses helpers in other files, and the bounds checks."""
    config: Any = numba.config
    processor = (config.CPU_NAME or binding.get_host_cpu_name(), config.CPU_FEATURES or _host_features())
    digest = hashlib.sha256(repr((sys.version_info[:2], numba.__version__, processor, config.BOUNDSCHECK)).encode())
    for source in sorted(_HERE.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _host_features() -> str:
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        return ""


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> str:
        return _digest()

    def ensure_cache_path(self) -> None:
        """`cache_folder` made it, and a complete cache may be read-only."""


class _CacheImplementation(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    """A cache only saves time. One that is read-only, partly filled or damaged must not stop a run."""

    _impl_class = _CacheImplementation

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)
