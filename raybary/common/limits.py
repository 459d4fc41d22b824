"""How large an input may be. Past a limit, raybary refuses at once and says what would fit."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from raybary.errors import InputError

MAX_SIZE = 2**20  # the candidate filter packs a cell's index into 20 bits
MAX_DRAWS = 2**30  # shares are indexed by 32-bit integers
MAX_DIMENSION = 100_000
MAX_MAGNITUDE = 1e150  # squared distances must stay finite
MIN_SPREAD = 1e-140  # and must not vanish
MAX_LINE_BYTES = 2**24
MAX_DECOMPRESSED_BYTES = 2**32
MAX_PIXELS = 2**27

_THIN = "Thin it, or use a machine with more memory."
_NEGLIGIBLE = 2**20  # bytes that are not worth asking the system about
_NEGLIGIBLE_RUN = 2**25
_ASCENT_BYTES = 350  # for each sample or point: candidate lists, shares, the search and the plan
_ROOT = Path("/")
# For each version of cgroups: its mount, and the names of the limit, the use, and the cache that can be reclaimed.
_CGROUP_V2 = ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file")
_CGROUP_V1 = ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_memory() -> int:
    """The bytes that this process can still take: the least that the machine, its cgroups and its ulimits allow."""
    import psutil

    return max(0, min([psutil.virtual_memory().available, *_left_by_ulimits(), *_left_by_cgroups()]))


def in_units(count: float) -> str:
    """A number of bytes, for a message: "1.5 GiB"."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024:
            return f"{count:.4g} {unit}" if count >= 100 else f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:,.0f} PiB"


def check_memory(label: str, needed: int, remedy: str = _THIN) -> None:
    """Refuse to start reading what cannot fit."""
    if needed > _NEGLIGIBLE and needed > (available := available_memory()):
        raise InputError(
            f"{label} needs about {in_units(needed)} of memory to read, and {in_units(available)} is free. {remedy}"
        )


@contextmanager
def within_memory(label: str, remedy: str = _THIN) -> Iterator[None]:
    """Turn a MemoryError into an InputError, for the cases that the estimates of memory miss."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{label} does not fit in the memory that is free. {remedy}") from None


def check_unpacked(label: str, size: int) -> None:
    """Refuse compressed content that unpacks to `size` bytes or more, if that is past the limit or the memory."""
    if size > MAX_DECOMPRESSED_BYTES:
        raise InputError(
            f"{label} unpacks to more than the limit of {in_units(MAX_DECOMPRESSED_BYTES)}. "
            "Thin it, or unpack it yourself."
        )
    check_memory(label, 3 * size)  # parsing it takes at least that


def check_shape(label: str, rows: int, columns: int) -> None:
    """Refuse a table that is past the limits."""
    if columns > MAX_DIMENSION:
        raise InputError(
            f"{label} has {columns:,} columns, and the limit is {MAX_DIMENSION:,}. Each row should be one point or "
            "draw: transpose it if it is the other way round, or save fewer columns."
        )
    if rows > MAX_DRAWS:
        raise InputError(f"{label} has {rows:,} rows, and the limit is {MAX_DRAWS:,}. Thin it.")


def check_room(label: str, rows: int, columns: int) -> None:
    """Refuse a table that is past the limits or cannot fit in memory, before it is made."""
    check_shape(label, rows, columns)
    row_bytes = 2 * 8 * max(columns, 1)  # as it is stored, and as float64
    if rows * row_bytes > _NEGLIGIBLE:
        remedy = f"It has {rows:,} rows, and about {available_memory() // row_bytes:,} would fit. Thin it."
        check_memory(label, rows * row_bytes, remedy)


def check_fit(size: int, dimension: int, measures: int, rows: Sequence[int], at_once: int) -> None:
    """Refuse a run that cannot fit in this process's memory, before it starts.

    `rows` has the size of each batch or table that is owned in this process, of which `at_once` ascend together.
    """
    row_bytes = 8 * dimension
    largest = sorted(rows, reverse=True)[:at_once]
    for_rows = sum(rows) * (row_bytes + 24) + sum(largest) * (2 * row_bytes + _ASCENT_BYTES)
    # The driver holds two rounds of moments and their axes, and a few copies of the points.
    per_point = (4 * measures + 8) * (row_bytes + 16) + len(largest) * (4 * row_bytes + _ASCENT_BYTES)
    needed = for_rows + size * per_point
    if needed < _NEGLIGIBLE_RUN or needed <= (free := available_memory()):
        return
    if for_rows + per_point < free and size * per_point > for_rows:
        remedy = f"A size of about {(free - for_rows) // per_point:,} would fit."
    elif size * per_point < free:
        fitting = int(largest[0] * (free - size * per_point) / for_rows)
        remedy = f"About {fitting:,} draws in each measure or batch would fit. Thin them, or use a Ray cluster."
    else:
        remedy = f"A size of {int(size * free / needed):,}, with the draws thinned in the same proportion, would fit."
    raise InputError(f"This run needs about {in_units(needed)} of memory, and {in_units(free)} is free. {remedy}")


def _left_by_ulimits() -> Iterator[int]:
    if sys.platform != "linux":  # the others lack these limits, or do not enforce them
        return
    import resource

    import psutil

    used = psutil.Process().memory_info()
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - taken


def _left_by_cgroups() -> Iterator[int]:
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_file, use_file, cache_key = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(path.lstrip("/"))
        for folder in (_ROOT / mount / level for level in (group, *group.parents)):  # a parent's limit binds too
            limit, use = _read(folder / limit_file), _read(folder / use_file)
            if limit.isdigit() and use.isdigit():
                statistics = dict(row.split() for row in _read(folder / "memory.stat").splitlines())
                yield int(limit) - int(use) + int(statistics.get(cache_key, 0))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
