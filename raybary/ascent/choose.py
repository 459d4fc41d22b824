"""Which ascent suits a problem. Each starts from given potentials, and returns potentials and a plan."""

import math
from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats
from raybary.ascent.cells import PowerCells, Shortlists, c_transform
from raybary.ascent.cloud import Cloud
from raybary.ascent.exact import ascend_exactly
from raybary.ascent.line import plan_by_sorting
from raybary.ascent.newton import adjust, approach_balance, balance_softly, polish, reined
from raybary.ascent.plan import Plan
from raybary.ascent.seating import ascend_by_seating

SOFT_DIMENSION = 4  # below it, small errors in mass add up over long ways, and a few steps cannot remove them
_MANY_PER_CELL, _MOST_SEATS = 12, 32
_SMALL = 1024  # fewer samples than this are placed exactly sooner than Newton's method gets going
_LONG_WAYS = 1024  # cells
_ROUGH_LIST = 5
_FEW_PER_CELL = (1, 4, 16)
_SPOT = 0.7  # a cell's relative error in mass that would grow with each split
_MISPLACED = 0.4  # samples for each cell


class Ascended(NamedTuple):
    potentials: Floats
    plan: Plan
    gaps: bool = False
    """Whether mass had to cross a gap. Newton's method fails there, so the next ascent need not try it."""


def ascend(samples: Cloud, cells: Cloud, potentials: Floats, threads: int = 1, gaps: bool = False) -> Ascended:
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
        found = ascend(samples, cells, potentials / unit / unit, threads, gaps)
        return found._replace(potentials=found.potentials * unit * unit)
    if len(samples) < len(cells):  # the problem is symmetric, and short lists suit the side with more points
        found = ascend(cells, samples, c_transform(samples, cells, potentials, threads).choices.powers, threads, gaps)
        potentials = c_transform(cells, samples, found.potentials, threads).choices.powers
        return Ascended(potentials, found.plan.reversed(), found.gaps)
    if samples.seats and cells.seats_exactly(len(samples.seats[0])):
        seats, rows = samples.seats
        found = _by_seating(Shortlists(seats, cells, potentials, threads), potentials, gaps)
        return found._replace(plan=found.plan._replace(samples=rows.take(found.plan.samples)))
    lists = Shortlists(samples, cells, potentials, threads)
    state, steady, gaps = _near_balance(lists, lists.power_cells(potentials), gaps)
    return Ascended(*ascend_exactly(lists, polish(lists, state) if steady and len(samples) >= _SMALL else state), gaps)


def ascend_roughly(samples: Cloud, cells: Cloud, potentials: Floats, threads: int = 1, gaps: bool = False) -> Ascended:
    """Balance the cells to within the noise of a sample of this size, on which more would be wasted."""
    count, dimension = samples.points.shape
    if dimension == 1 or not 2 <= len(cells) <= count / 2 or _extreme_unit(samples, cells) != 1:
        return ascend(samples, cells, potentials, threads, gaps)
    wary, lists, many = gaps, None, count > _MOST_SEATS * len(cells)
    if _crowded(samples, cells):
        lists = Shortlists(samples, cells, potentials, threads, _ROUGH_LIST * many)
        state, steady, gaps = _near_balance(
            lists, lists.power_cells(potentials), gaps, _grain(samples, cells) ** 0.5 / 2
        )
        if many or (steady and not wary and np.abs(state.gradient / cells.masses).max() < _SPOT):
            return Ascended((state := state if steady else adjust(lists, state)).potentials, state.plan(), gaps)
        potentials = state.potentials
    elif dimension >= SOFT_DIMENSION and count >= _SMALL:
        short = Shortlists(samples, cells, potentials, threads, _ROUGH_LIST)
        if balanced := balance_softly(short, short.power_cells(potentials)):
            return Ascended(*balanced)
    if samples.amounts.min() < samples.amounts.max() or not cells.capacities(count).all():
        return ascend(samples, cells, potentials, threads, gaps)
    if lists is None:
        return _by_seating(Shortlists(samples, cells, potentials, threads), potentials, gaps)
    return (found := _seated(lists, potentials, _borders(state) if steady else None, gaps))._replace(
        gaps=gaps or found.gaps
    )


def _by_seating(lists: Shortlists, potentials: Floats, gaps: bool) -> Ascended:
    samples, cells = lists.samples, lists.cells
    if not _crowded(samples, cells) and len(cells) <= _LONG_WAYS:
        return _seated(lists, potentials, None, gaps, retry=True)
    wary, (state, steady, gaps) = gaps, _near_balance(lists, lists.power_cells(potentials), gaps)
    state = polish(lists, state) if steady else state
    if steady and wary:  # a few samples across a gap may have changed sides unseen
        state = lists.remake(reined(state))
    narrow = _crowded(samples, cells) and (steady or len(samples) > _MOST_SEATS * len(cells))
    found = _seated(lists, state.potentials, _borders(state) if narrow else None, gaps)
    return found._replace(gaps=gaps or found.gaps)


def _seated(lists: Shortlists, start: Floats, widths: Floats | None, gaps: bool, *, retry: bool = False) -> Ascended:
    """With each cell's quota rounded to whole samples. The simplex takes over if it must, for it cannot fail."""
    capacities = lists.cells.capacities(count := len(lists.samples))
    potentials, homes, gaps = ascend_by_seating(lists, start, capacities, widths, gaps)
    if homes is None:
        state = lists.power_cells(potentials)
        return Ascended(*ascend_exactly(lists, _from_few(lists, state)[0] if retry and gaps else state), gaps)
    return Ascended(potentials, Plan(np.arange(count, dtype=np.int32), homes, lists.samples.masses), gaps)


def _borders(state: PowerCells) -> Floats:
    return 4 * state.border_fraction() * state.depths()


def _near_balance(lists: Shortlists, state: PowerCells, gaps: bool, goal: float = 0) -> tuple[PowerCells, bool, bool]:
    """By Newton's method if it is steady, or else on fewer samples. Also returns whether it was, and `gaps` anew."""
    samples, cells = lists.samples, lists.cells
    if not _crowded(samples, cells):
        return state, True, False
    if not gaps or len(cells) > _LONG_WAYS:
        state, steady = approach_balance(lists, state, goal or _grain(samples, cells))
        if steady:
            return state, True, False
    state, gaps = _from_few(lists, state)
    return state, False, gaps


def _from_few(lists: Shortlists, state: PowerCells) -> tuple[PowerCells, bool]:
    """Exact ascents on ever more samples, from so few that most cells have none out of place."""
    samples, cells, potentials = lists.samples, lists.cells, state.potentials
    misplaced, gaps = np.abs(state.gradient).sum() / 2, False
    for each in _FEW_PER_CELL:
        if 2 * each * len(cells) <= len(samples) and (misplaced * each > _MISPLACED or each == _FEW_PER_CELL[-1]):
            few = Shortlists(samples.stratified(each * len(cells)), cells, potentials, lists.threads)
            found = _seated(few, potentials, None, gaps=True)
            potentials, gaps = found.potentials, gaps or found.gaps
    return state if potentials is state.potentials else lists.remake(potentials), gaps


def _crowded(samples: Cloud, cells: Cloud) -> bool:
    return len(samples) >= max(_MANY_PER_CELL * len(cells), _SMALL)


def _grain(samples: Cloud, cells: Cloud) -> float:
    """A typical sample's mass, as a fraction of a cell's."""
    return float(len(cells) * (samples.masses @ samples.masses))


def _extreme_unit(samples: Cloud, cells: Cloud) -> float:
    """1, or the power of two to divide by where products of squares would leave the range of float64."""
    _, exponent = math.frexp(max(samples.extent, cells.extent))
    return 2.0**exponent if abs(exponent) > 100 else 1.0
