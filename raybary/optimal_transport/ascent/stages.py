"""The stages of an ascent, each with its fallback."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud, grain
from raybary.optimal_transport.ascent.exact.assignment import MANY_CELLS, MAX_PATH_CELLS, ascend_by_assignment
from raybary.optimal_transport.ascent.exact.simplex import ascend_exactly
from raybary.optimal_transport.ascent.neighbours.cells import PowerCells, Shortlists
from raybary.optimal_transport.ascent.newton.steps import STRAY, approach_balance, clamped, polish
from raybary.optimal_transport.ascent.plan import Plan

SMALL = 1024  # fewer samples than this are solved exactly sooner than Newton's method pays off
_MANY_PER_CELL, _MOST_PER_CELL = 12, 32
_FEW_PER_CELL = (1, 4, 16)
_MISPLACED = 0.4  # samples for each cell


class Hints(NamedTuple):
    threads: int = 1
    gaps: bool = False
    """Whether the last ascent met a gap."""
    restart: Callable[[Cloud, Cloud, int], Floats] | None = None
    """Gives other potentials to start from, if the first are poor."""
    few_cells: int = MAX_PATH_CELLS
    """Up to this many cells, the exact solver moves mass any distance in good time."""


class Ascended(NamedTuple):
    potentials: Floats
    plan: Plan
    gaps: bool = False
    """Whether mass had to cross a gap. The next ascent is then prepared for it."""


class Approached(NamedTuple):
    state: PowerCells
    steady: bool
    """Whether Newton's steps can be trusted from here."""
    gaps: bool


def listed(samples: Cloud, cells: Cloud, potentials: Floats, hints: Hints, length: int = 0) -> Shortlists:
    """Lists look outward where steep borders would mislead long steps. In many dimensions that doubles their cost."""
    long_steps = crowded(samples, cells) or len(cells) > hints.few_cells
    outward = long_steps and (hints.gaps or cells.points.shape[1] <= 3)
    return Shortlists(samples, cells, potentials, hints.threads, length, outward)


def near_balance(lists: Shortlists, potentials: Floats, hints: Hints, goal: float = 0) -> Approached:
    """Approach balance by Newton's method. If that is unstable, first solve for fewer samples or fewer cells."""
    samples, cells, state = lists.samples, lists.cells, lists.power_cells(potentials)
    few, goal, stray = len(cells) <= hints.few_cells, goal or grain(samples, cells), STRAY if goal else 0.0
    if not crowded(samples, cells) and (few or len(samples) < 2 * len(cells)):
        return Approached(state, True, False)
    if not (hints.gaps and few):
        state, steady = approach_balance(lists, state, goal, stray, far=not few)
        if steady:
            return Approached(state, True, False)
    if few:
        return _from_subsamples(lists, state, hints)
    lists.look_outward()
    state = lists.remake(hints.restart(samples, cells, hints.threads) if hints.restart else state.potentials)
    return Approached(*approach_balance(lists, state, goal, stray, far=True), True)


def by_simplex(samples: Cloud, cells: Cloud, potentials: Floats, hints: Hints) -> Ascended:
    hints = hints._replace(few_cells=MANY_CELLS)
    lists = listed(samples, cells, potentials, hints)
    state, steady, gaps = near_balance(lists, potentials, hints)
    state = _polished(lists, state, gaps=False) if steady and len(samples) >= SMALL else state
    return Ascended(*ascend_exactly(lists, state), gaps)


def by_assignment(lists: Shortlists, potentials: Floats, hints: Hints) -> Ascended:
    """Solve the assignment problem, with each cell's capacity rounded to whole samples."""
    if not crowded(lists.samples, lists.cells) and len(lists.cells) <= hints.few_cells:
        return _assign(lists, potentials, None, hints, retry=True)
    near = near_balance(lists, potentials, hints)
    if near.steady:
        # A gap is still there, even if no sample has to cross it.
        near = Approached(_polished(lists, near.state, hints.gaps), True, hints.gaps or near.gaps)
    return assign_from(lists, near, hints)


def assign_from(lists: Shortlists, near: Approached, hints: Hints) -> Ascended:
    state, samples, cells = near.state, lists.samples, lists.cells
    narrow = (near.steady and crowded(samples, cells)) or overflowing(samples, cells)
    widths = 4 * state.border_fraction() * state.depths() if narrow else None
    result = _assign(lists, state.potentials, widths, hints._replace(gaps=near.gaps))
    return result._replace(gaps=near.gaps or result.gaps)


def crowded(samples: Cloud, cells: Cloud) -> bool:
    """Whether the cells have enough samples for Newton's method to go far."""
    return len(samples) >= max(_MANY_PER_CELL * len(cells), SMALL)


def overflowing(samples: Cloud, cells: Cloud) -> bool:
    """Whether the cells have too many samples for all of them to be movable."""
    return len(samples) > _MOST_PER_CELL * len(cells)


def _polished(lists: Shortlists, state: PowerCells, gaps: bool) -> PowerCells:
    """Unseen by the lists, a few samples may have crossed a gap, or an outlier's cell may have taken them all."""
    state = polish(lists, state)
    astray = gaps or (len(lists.cells) > MANY_CELLS and lists.misplaced(state) > STRAY)
    return lists.remake(clamped(state)) if astray else state


def _assign(lists: Shortlists, start: Floats, widths: Floats | None, hints: Hints, *, retry: bool = False) -> Ascended:
    """Augmenting paths, with the simplex as a fallback that cannot fail. With many cells, a restart is quicker."""
    capacities = lists.cells.capacities(count := len(lists.samples))
    potentials, assigned, gaps = ascend_by_assignment(lists, start, capacities, widths, hints.gaps)
    if assigned is None and hints.restart and len(lists.cells) > MANY_CELLS:
        state = lists.remake(hints.restart(lists.samples, lists.cells, hints.threads))
        return by_assignment(lists, state.potentials, hints._replace(gaps=gaps, restart=None))
    if assigned is None:
        state = lists.power_cells(potentials)
        state = _from_subsamples(lists, state, hints).state if retry and gaps else state
        return Ascended(*ascend_exactly(lists, state), gaps)
    return Ascended(potentials, Plan(np.arange(count, dtype=np.int32), assigned, lists.samples.masses), gaps)


def _from_subsamples(lists: Shortlists, state: PowerCells, hints: Hints) -> Approached:
    """Exact ascents on growing subsamples. The first is so small that most cells have no misplaced sample."""
    samples, cells, potentials = lists.samples, lists.cells, state.potentials
    misplaced, gaps = np.abs(state.gradient).sum() / 2, False
    misplaced *= max(1, len(cells) / MANY_CELLS)  # each has further to go
    for each in _FEW_PER_CELL:
        if 2 * each * len(cells) <= len(samples) and (misplaced * each > _MISPLACED or each == _FEW_PER_CELL[-1]):
            few = Shortlists(samples.stratified(each * len(cells)), cells, potentials, lists.threads)
            result = _assign(few, potentials, None, hints._replace(gaps=True))
            potentials, gaps = result.potentials, gaps or result.gaps
    return Approached(state if potentials is state.potentials else lists.remake(potentials), False, gaps)
