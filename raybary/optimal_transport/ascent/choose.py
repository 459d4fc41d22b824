"""Which ascent suits a problem. Each starts from given potentials, and returns potentials and a plan."""

import math

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud, grain
from raybary.optimal_transport.ascent.exact.line import plan_by_sorting
from raybary.optimal_transport.ascent.neighbours.cells import Shortlists, c_transform
from raybary.optimal_transport.ascent.newton.sharing import balance_softly
from raybary.optimal_transport.ascent.newton.steps import adjust
from raybary.optimal_transport.ascent.plan import Plan
from raybary.optimal_transport.ascent.stages import (
    SMALL,
    Ascended,
    Hints,
    assign_from,
    by_assignment,
    by_simplex,
    crowded,
    listed,
    near_balance,
    overflowing,
)

SOFT_DIMENSION = 4  # below it, small errors in mass add up over long distances, and a few steps cannot remove them
_ROUGH_LIST = 5
_SPOT = 0.7  # a cell's relative error in mass that would grow with each split
_TIED = 0.25  # an imbalance that only ties can leave, since 16 samples a cell would do better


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
        result = by_assignment(listed(uniform, cells, potentials, hints), potentials, hints)
        return result._replace(plan=result.plan._replace(samples=rows.take(result.plan.samples)))
    return by_simplex(samples, cells, potentials, hints)


def ascend_roughly(samples: Cloud, cells: Cloud, potentials: Floats, hints: Hints) -> Ascended:
    """Balance the cells to within the noise of a sample of this size, on which more would be wasted."""
    count, dimension = samples.points.shape
    if dimension == 1 or not 2 <= len(cells) <= count / 2 or _extreme_unit(samples, cells) != 1:
        return ascend(samples, cells, potentials, hints)
    assignable = samples.even and cells.capacities(count).all()
    if crowded(samples, cells):
        many = overflowing(samples, cells)
        lists = listed(samples, cells, potentials, hints, _ROUGH_LIST * many)
        near = near_balance(lists, potentials, hints, goal=grain(samples, cells) ** 0.5 / 2)
        state = adjust(lists, near.state) if many and not near.steady else near.state
        even = near.steady and not hints.gaps and np.abs(state.gradient / cells.masses).max() < _SPOT
        if even or (many and (near.steady or state.imbalance() < _TIED)):
            return Ascended(state.potentials, state.plan(), near.gaps)
        if assignable and not many:
            if near.steady and len(cells) > hints.few_cells:
                return by_assignment(lists, state.potentials, hints._replace(gaps=hints.gaps or near.gaps))
            return assign_from(lists, near, hints)
        return ascend(samples, cells, state.potentials, Hints(hints.threads, near.gaps))
    if dimension >= SOFT_DIMENSION and count >= SMALL and not hints.gaps:
        short = Shortlists(samples, cells, potentials, hints.threads, _ROUGH_LIST)
        if balanced := balance_softly(short, potentials):
            return Ascended(*balanced)
    if assignable:
        return by_assignment(listed(samples, cells, potentials, hints), potentials, hints)
    return ascend(samples, cells, potentials, hints)


def _extreme_unit(samples: Cloud, cells: Cloud) -> float:
    """1, or the power of two to divide by where products of squares would leave the range of float64."""
    _, exponent = math.frexp(max(samples.extent, cells.extent))
    return 2.0**exponent if abs(exponent) > 100 else 1.0
