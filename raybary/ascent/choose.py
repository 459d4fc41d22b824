"""Which ascent suits a problem. Each starts from given potentials, and returns potentials and a plan."""

import math

import numpy as np

from raybary.arrays import Floats
from raybary.ascent.cells import Shortlists, c_transform
from raybary.ascent.cloud import Cloud
from raybary.ascent.exact import ascend_exactly
from raybary.ascent.line import plan_by_sorting
from raybary.ascent.newton import approach_balance, balance_softly, polish
from raybary.ascent.plan import Plan, share_out

SOFT_DIMENSION = 4  # below it, small errors in mass add up over long ways, and a few steps cannot remove them
_MANY_PER_CELL = 12
_SMALL = 1024  # fewer samples than this are placed exactly sooner than Newton's method gets going
_ROUGH_LIST = 5


def ascend(samples: Cloud, cells: Cloud, potentials: Floats, threads: int = 1) -> tuple[Floats, Plan]:
    """Optimal potentials and an optimal plan. On a line, `starting_potentials` are optimal already."""
    if len(cells) == 1:
        rows = np.arange(len(samples), dtype=np.int32)
        return np.zeros(1), Plan(rows, np.zeros_like(rows), samples.masses)
    if samples.points.shape[1] == 1:
        return potentials, plan_by_sorting(samples, cells)
    if not np.isfinite(potentials).all():  # any start will do, but this one would never end
        potentials = np.zeros(len(cells))
    if (unit := _extreme_unit(samples, cells)) != 1:
        samples, cells = Cloud(samples.points / unit, samples.amounts), Cloud(cells.points / unit, cells.amounts)
        potentials, plan = ascend(samples, cells, potentials / unit / unit, threads)
        return potentials * unit * unit, plan
    if cells.may_repeat():  # equal points tie for every sample, so they ascend as one
        distinct, group = cells.merged()
        if len(distinct) < len(cells):
            start = np.full(len(distinct), -np.inf)
            np.maximum.at(start, group, potentials)
            potentials, plan = ascend(samples, distinct, start, threads)
            return potentials[group], share_out(plan, group, cells.masses / distinct.masses[group])
    if len(samples) < len(cells):  # the problem is symmetric, and short lists suit the side with more points
        powers, plan = ascend(cells, samples, c_transform(samples, cells, potentials, threads).choices.powers, threads)
        return c_transform(cells, samples, powers, threads).choices.powers, plan.reversed()
    lists = Shortlists(samples, cells, potentials, threads)
    state = lists.power_cells(potentials)
    if _crowded(samples, cells):
        state = approach_balance(lists, state, goal=_grain(samples, cells))
    return ascend_exactly(lists, polish(lists, state) if len(samples) >= _SMALL else state)


def ascend_roughly(samples: Cloud, cells: Cloud, potentials: Floats, threads: int = 1) -> tuple[Floats, Plan]:
    """Balance the cells to within the noise of a sample of this size, on which more would be wasted.

    Where Newton's method cannot, as with ties or gaps between clusters, the ascent is exact.
    """
    dimension, crowded = samples.points.shape[1], _crowded(samples, cells)
    soft = dimension >= SOFT_DIMENSION and len(samples) >= max(2 * len(cells), _SMALL)
    if dimension > 1 and len(cells) > 1 and (crowded or soft) and _extreme_unit(samples, cells) == 1:
        lists = Shortlists(samples, cells, potentials, threads, _ROUGH_LIST)
        if crowded:
            noise = _grain(samples, cells) ** 0.5  # the imbalance that chance gives a sample of this size
            state = approach_balance(lists, lists.power_cells(potentials), goal=noise / 2)
            if state.imbalance() <= noise:
                return state.potentials, state.plan()
            potentials = state.potentials
        elif balanced := balance_softly(lists, lists.power_cells(potentials)):
            return balanced
    return ascend(samples, cells, potentials, threads)


def _crowded(samples: Cloud, cells: Cloud) -> bool:
    return len(samples) >= max(_MANY_PER_CELL * len(cells), _SMALL)


def _grain(samples: Cloud, cells: Cloud) -> float:
    """A typical sample's mass, as a fraction of a cell's."""
    return float(len(cells) * (samples.masses @ samples.masses))


def _extreme_unit(samples: Cloud, cells: Cloud) -> float:
    """1, or the power of two to divide by where products of squares would leave the range of float64."""
    _, exponent = math.frexp(max(samples.extent, cells.extent))
    return 2.0**exponent if abs(exponent) > 100 else 1.0
