"""Compiling the kernels before a run needs them, in groups that several processes share out among themselves."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from raybary.optimal_transport.ascent.choose import Hints, ascend, ascend_roughly
from raybary.optimal_transport.ascent.cloud import Cloud, Plan
from raybary.optimal_transport.ascent.compiling.compiler import FINISHED, cache_folder
from raybary.optimal_transport.ascent.exact import arcs
from raybary.optimal_transport.ascent.exact.assignment import attempt
from raybary.optimal_transport.ascent.exact.paths import empty_search
from raybary.optimal_transport.ascent.grids.continuous import ascend_on_picture
from raybary.optimal_transport.ascent.grids.pixels import Picture
from raybary.optimal_transport.ascent.moments import cell_moments, principal_axes
from raybary.optimal_transport.ascent.neighbours.cells import c_transform
from raybary.optimal_transport.ascent.neighbours.lists import Candidates
from raybary.optimal_transport.ascent.newton.sharing import balance_softly
from raybary.optimal_transport.ascent.starts.choose import starting_potentials
from raybary.optimal_transport.ascent.starts.warm import Previous

Group = Callable[[], object]  # it calls some kernels on a small problem
_POINTS = np.random.default_rng(0).normal(size=(2048, 2))
_PAIR = Cloud.of(_POINTS[:2])


def kernels_compiled(*, rough: bool = False) -> bool:
    return (cache_folder() / FINISHED).exists() or (rough and all(_mark(group).exists() for group in _ROUGH))


@cache
def compile_kernels(*, rough: bool = False) -> None:
    """Load every kernel, or those that most `rough` rounds need. Any other then compiles when it is first called."""
    groups = _ROUGH if rough else _ROUGH + _OTHERS
    if not kernels_compiled(rough=rough):
        with suppress(OSError), _helpers(groups):  # the disk may be full, or there may be none
            _take_part(groups, timeout=0)
            _take_part(groups, timeout=-1)
            if not rough:
                (cache_folder() / FINISHED).touch()
    for group in groups:
        group()


def help_with(names: Sequence[str]) -> None:
    """All that a helper does."""
    _take_part([group for group in _ROUGH + _OTHERS if group.__name__ in names], timeout=0)


def _take_part(groups: Sequence[Group], timeout: float) -> None:
    """Compile those that no other process has taken. With a `timeout` of -1, wait for the others."""
    for group in groups:
        with suppress(Timeout), FileLock(f"{_mark(group)}.lock", timeout):
            if not _mark(group).exists():
                group()
                _mark(group).touch()


@contextmanager
def _helpers(groups: Sequence[Group]) -> Iterator[None]:
    """Numba compiles on one thread, so other cores need processes. One that fails leaves its groups to the rest."""
    names = [group.__name__ for group in groups if not _mark(group).exists()]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    code = f"from {__name__} import help_with; help_with({names})"
    paths = os.pathsep.join([str(Path(__file__).parents[4]), *filter(None, sys.path)])
    variables = os.environ | {"PYTHONPATH": paths, "RAYBARY_CACHE_DIR": str(cache_folder().parent)}
    with ExitStack() as stack:
        with suppress(Timeout):  # one set of helpers is enough for a machine
            stack.enter_context(FileLock(cache_folder() / "helpers.lock", 0))
            for _ in range(min(cores, len(names)) - 1 if sys.executable and not hasattr(sys, "frozen") else 0):
                quiet = subprocess.DEVNULL
                helper = subprocess.Popen(
                    [sys.executable, "-Pc", code], env=variables, stdin=quiet, stdout=quiet, stderr=quiet
                )
                stack.enter_context(helper)
                stack.callback(helper.kill)
        yield


def _mark(group: Group) -> Path:
    return cache_folder() / f"done{group.__name__}"


def _lists() -> Candidates:
    """Written out, so that a group need not wait for the candidate pass."""
    return Candidates(np.array([[0, 1], [1, 0]], np.int32), np.array([[0.0, 1.0], [0.0, 1.0]]), np.full(2, np.inf))


def _search() -> None:
    c_transform(_PAIR, _PAIR, np.zeros(2))


def _paths() -> None:
    lists, bridges, assigned = _lists(), arcs.no_bridges(2), arcs.unassigned(2)
    graph = arcs.empty_graph(lists, bridges, np.ones(2, np.int64), narrow=False, fresh=True)
    attempt(_PAIR.points, False, lists, bridges, np.zeros(2), np.empty(0), assigned, graph, empty_search(2), np.inf)


def _sharing() -> None:
    balance_softly(_lists(), _PAIR, _PAIR, np.zeros(2))


def _moments() -> None:
    plan = Plan(np.arange(2, dtype=np.int32), np.zeros(2, np.int32), _PAIR.masses)
    principal_axes(_PAIR.points, plan, *cell_moments(_PAIR.points, _PAIR.points[:1], plan)[:2])


def _simplex() -> None:
    ascend(Cloud.of(_POINTS[:16]), Cloud.of(_POINTS[:3]), np.zeros(3), Hints())


def _pixels() -> None:
    ascend_on_picture(Picture.of(np.ones((1, 1)), np.zeros(2), np.ones(2)), Cloud.of(_POINTS[:1]), np.zeros(1), 1)


def _newton_and_gaps() -> None:
    points = _POINTS + 50 * (np.arange(len(_POINTS)) < 500)[:, None]
    for size in (3, 256):
        ascend_roughly(Cloud.of(points), Cloud.of(points[:: len(points) // size][:size]), np.zeros(size), Hints())
    smooth, few = Cloud.of(points[1024:]), Cloud.of(points[-16:])
    previous = Previous(few.points, np.zeros(16), few.masses, few.points, False, few.points)
    ascend(smooth, few, starting_potentials(smooth, few, previous), Hints())


_ROUGH: tuple[Group, ...] = (_search, _paths, _sharing, _moments)  # the slowest first
_OTHERS: tuple[Group, ...] = (_simplex, _pixels, _newton_and_gaps)
