"""Which ascent suits a problem, and its stages, each with its fallback.

Each ascent starts from given potentials, and returns potentials and a plan.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud, Plan, grain
from raybary.optimal_transport.ascent.exact.assignment import MANY_CELLS, MAX_PATH_CELLS, ascend_by_assignment
from raybary.optimal_transport.ascent.exact.line import plan_by_sorting
from raybary.optimal_transport.ascent.exact.simplex import ascend_exactly
from raybary.optimal_transport.ascent.neighbours.cells import PowerCells, Shortlists, c_transform
from raybary.optimal_transport.ascent.newton.sharing import balance_softly
from raybary.optimal_transport.ascent.newton.steps import STRAY, adjust, approach_balance, clamped, polish

SOFT_DIMENSION = 4  # below it, small errors in mass add up over long distances, and a few steps cannot remove them
_ROUGH_LIST, _SIMPLEX_LIST = 5, 8
_SPOT = 0.7  # a cell's relative error in mass that would grow with each split
_TIED = 0.25  # an imbalance that only ties can leave, since 16 samples a cell would do better
_SMALL = 1024  # fewer samples than this are solved exactly sooner than Newton's method pays off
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
    rough: bool = False
    """Whether Newton's steps were enough, so that no exact solver ran."""


class _Approached(NamedTuple):
    state: PowerCells
    steady: bool
    """Whether Newton's steps can be trusted from here."""
    gaps: bool


def ascend(samples: Cloud, cells: Cloud, potentials: Floats, hints: Hints) -> Ascended:
    """Optimal potentials and an optimal plan. On a line, `starting_potentials` are optimal already."""
    if len(cells) == 1:
        rows = np.arange(len(samples), dtype=np.int32)
        return Ascended(np.zeros(1), Plan(rows, np.zeros_like(rows), samples.masses))
    if samples.points.shape[1] == 1:
        return Ascended(potentials, plan_by_sorting(samples, cells))
    if not np.isfinite(potentials).all():  # any start will do, but this one would never end
        potentials = np.zeros(len(cells))
    if (unit := _extreme_unit(samples, cells)) != 1:
        samples, cells = Cloud(samples.points / unit, samples.amounts), Cloud(cells.points / unit, cells.amounts)
        result = ascend(samples, cells, potentials / unit / unit, hints)
        return result._replace(potentials=result.potentials * unit * unit)
    if len(samples) < len(cells):  # the problem is symmetric, and short lists suit the side with more points
        powers = c_transform(samples, cells, potentials, hints.threads).choices.powers
        result = ascend(cells, samples, powers, hints)
        potentials = c_transform(cells, samples, result.potentials, hints.threads).choices.powers
        return Ascended(potentials, result.plan.reversed(), result.gaps)
    if samples.uniform and cells.divides(len(samples.uniform[0])):
        uniform, rows = samples.uniform
        result = _by_assignment(_listed(uniform, cells, potentials, hints), potentials, hints)
        return result._replace(plan=result.plan._replace(samples=rows.take(result.plan.samples)))
    return _by_simplex(samples, cells, potentials, hints)


def ascend_roughly(samples: Cloud, cells: Cloud, potentials: Floats, hints: Hints) -> Ascended:
    """Balance the cells to within the noise of a sample of this size, on which more would be wasted."""
    count, dimension = samples.points.shape
    if dimension == 1 or not 2 <= len(cells) <= count / 2 or _extreme_unit(samples, cells) != 1:
        return ascend(samples, cells, potentials, hints)
    assignable = samples.even and cells.capacities(count).all()
    if _crowded(samples, cells):
        many = _overflowing(samples, cells)
        lists = _listed(samples, cells, potentials, hints, _ROUGH_LIST * many)
        near = _near_balance(lists, potentials, hints, goal=grain(samples, cells) ** 0.5 / 2)
        state = adjust(lists, near.state) if many and not near.steady else near.state
        even = near.steady and not hints.gaps and np.abs(state.gradient / cells.masses).max() < _SPOT
        if even or (many and (near.steady or state.imbalance() < _TIED)):
            return Ascended(state.potentials, state.plan(), near.gaps, rough=True)
        if assignable and not many:
            if near.steady and len(cells) > hints.few_cells:
                return _by_assignment(lists, state.potentials, hints._replace(gaps=hints.gaps or near.gaps))
            return _assign_from(lists, near, hints)
        return ascend(samples, cells, state.potentials, Hints(hints.threads, near.gaps))
    if dimension >= SOFT_DIMENSION and count >= _SMALL and not hints.gaps:
        short = Shortlists(samples, cells, potentials, hints.threads, _ROUGH_LIST)
        if balanced := balance_softly(short.candidates, samples, cells, potentials):
            return Ascended(*balanced, rough=True)
    if assignable:
        return _by_assignment(_listed(samples, cells, potentials, hints), potentials, hints)
    return ascend(samples, cells, potentials, hints)


def _extreme_unit(samples: Cloud, cells: Cloud) -> float:
    """1, or the power of two to divide by where products of squares would leave the range of float64."""
    _, exponent = math.frexp(max(samples.extent, cells.extent))
    return 2.0**exponent if abs(exponent) > 100 else 1.0


def _listed(samples: Cloud, cells: Cloud, potentials: Floats, hints: Hints, length: int = 0) -> Shortlists:
    """Lists look outward where steep borders would mislead long steps. In many dimensions that doubles their cost."""
    long_steps = _crowded(samples, cells) or len(cells) > hints.few_cells
    outward = long_steps and (hints.gaps or cells.points.shape[1] <= 3)
    return Shortlists(samples, cells, potentials, hints.threads, length, outward)


def _near_balance(lists: Shortlists, potentials: Floats, hints: Hints, goal: float = 0) -> _Approached:
    """Approach balance by Newton's method. If that is unstable, first solve for fewer samples or fewer cells."""
    samples, cells, state = lists.samples, lists.cells, lists.power_cells(potentials)
    few, goal, stray = len(cells) <= hints.few_cells, goal or grain(samples, cells), STRAY if goal else 0.0
    if not _crowded(samples, cells) and (few or len(samples) < 2 * len(cells)):
        return _Approached(state, True, False)
    if not (hints.gaps and few):
        state, steady = approach_balance(lists, state, goal, stray, far=not few)
        if steady:
            return _Approached(state, True, False)
    if few:
        return _from_subsamples(lists, state, hints)
    lists.look_outward()
    state = lists.remake(hints.restart(samples, cells, hints.threads) if hints.restart else state.potentials)
    return _Approached(*approach_balance(lists, state, goal, stray, far=True), True)


def _by_simplex(samples: Cloud, cells: Cloud, potentials: Floats, hints: Hints) -> Ascended:
    hints = hints._replace(few_cells=MANY_CELLS)
    lists = _listed(samples, cells, potentials, hints, _SIMPLEX_LIST)
    state, steady, gaps = _near_balance(lists, potentials, hints)
    if steady and (_crowded(samples, cells) or len(cells) > MANY_CELLS):
        state = _polished(lists, state, gaps=False)
    return Ascended(*ascend_exactly(lists, state), gaps)


def _by_assignment(lists: Shortlists, potentials: Floats, hints: Hints) -> Ascended:
    """Solve the assignment problem, with each cell's capacity rounded to whole samples."""
    if not _crowded(lists.samples, lists.cells) and len(lists.cells) <= hints.few_cells:
        return _assign(lists, potentials, None, hints, retry=True)
    near = _near_balance(lists, potentials, hints)
    if near.steady:
        # A gap is still there, even if no sample has to cross it.
        near = _Approached(_polished(lists, near.state, hints.gaps), True, hints.gaps or near.gaps)
    return _assign_from(lists, near, hints)


def _assign_from(lists: Shortlists, near: _Approached, hints: Hints) -> Ascended:
    state, samples, cells = near.state, lists.samples, lists.cells
    narrow = (near.steady and _crowded(samples, cells)) or _overflowing(samples, cells)
    widths = 4 * state.border_fraction() * state.depths() if narrow else None
    result = _assign(lists, state.potentials, widths, hints._replace(gaps=near.gaps))
    return result._replace(gaps=near.gaps or result.gaps)


def _crowded(samples: Cloud, cells: Cloud) -> bool:
    """Whether the cells have enough samples for Newton's method to go far."""
    return len(samples) >= max(_MANY_PER_CELL * len(cells), _SMALL)


def _overflowing(samples: Cloud, cells: Cloud) -> bool:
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
        return _by_assignment(lists, state.potentials, hints._replace(gaps=gaps, restart=None))
    if assigned is None:
        state = lists.power_cells(potentials)
        state = _from_subsamples(lists, state, hints).state if retry and gaps else state
        return Ascended(*ascend_exactly(lists, state), gaps)
    return Ascended(potentials, Plan(np.arange(count, dtype=np.int32), assigned, lists.samples.masses), gaps)


def _from_subsamples(lists: Shortlists, state: PowerCells, hints: Hints) -> _Approached:
    """Exact ascents on growing subsamples. The first is so small that most cells have no misplaced sample."""
    samples, cells, potentials = lists.samples, lists.cells, state.potentials
    misplaced, gaps = np.abs(state.gradient).sum() / 2, False
    misplaced *= max(1, len(cells) / MANY_CELLS)  # each has further to go
    for each in _FEW_PER_CELL:
        if 2 * each * len(cells) <= len(samples) and (misplaced * each > _MISPLACED or each == _FEW_PER_CELL[-1]):
            few = Shortlists(samples.stratified(each * len(cells)), cells, potentials, lists.threads)
            result = _assign(few, potentials, None, hints._replace(gaps=True))
            potentials, gaps = result.potentials, gaps or result.gaps
    return _Approached(state if potentials is state.potentials else lists.remake(potentials), False, gaps)
