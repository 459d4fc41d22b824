"""Which ascent suits a problem. All of them start from given weights and return weights and a plan."""

import numpy as np

from raybary.arrays import Floats
from raybary.ascent.candidates import find_candidates
from raybary.ascent.cells import PowerCells, power_cells
from raybary.ascent.cloud import Cloud
from raybary.ascent.exact import ascend_exactly
from raybary.ascent.plan import Plan, share_out
from raybary.ascent.line import ascend_by_sorting
from raybary.ascent.newton import approach_balance, imbalance

NEWTON_FROM = 12  # samples in a cell
ALLOWANCE = 0.0

def ascend(samples: Cloud, cells: Cloud, weights: Floats, threads: int = 1) -> tuple[Floats, Plan]:
    """Optimal weights and an optimal plan."""
    if samples.points.shape[1] == 1:
        return ascend_by_sorting(samples, cells)
    if cells.may_repeat():  # equal points tie for every sample, so they ascend as one
        distinct, group = cells.merged()
        if len(distinct) < len(cells):
            start = np.full(len(distinct), -np.inf)
            np.maximum.at(start, group, weights)
            weights, plan = ascend(samples, distinct, start, threads)
            return weights[group], share_out(plan, group, cells.masses / distinct.masses[group])
    if len(samples) < len(cells):  # the problem is symmetric, and short lists suit the side with more points
        powers, plan = ascend(cells, samples, c_transform(samples, cells, weights, threads).choices.powers, threads)
        return c_transform(cells, samples, powers, threads).choices.powers, plan.reversed()
    if len(samples) >= NEWTON_FROM * len(cells):
        weights = approach_balance(samples, cells, weights, _one_sample(samples, cells), threads).weights
    return ascend_exactly(samples, cells, weights, threads)


def ascend_roughly(samples: Cloud, cells: Cloud, weights: Floats, threads: int = 1) -> tuple[Floats, Plan]:
    """Balance the cells to well within the noise of a sample this size, since more would be wasted on a sample."""
    if samples.points.shape[1] > 1 and len(samples) >= NEWTON_FROM * len(cells):
        grain = _one_sample(samples, cells)
        goal = max(0.25 * grain**0.5, grain)
        state = approach_balance(samples, cells, weights, goal, threads)
        if imbalance(state, cells) <= 2 * goal:
            return state.weights, state.plan()
        weights, samples = state.weights, samples  # ties or gaps, which only a plan that splits samples can bridge
    return ascend(samples, cells, weights, threads)


def c_transform(samples: Cloud, cells: Cloud, weights: Floats, threads: int = 1) -> PowerCells:
    """Each sample's true best cell and power under these weights, and so the value of the dual."""
    return power_cells(samples, cells, find_candidates(samples, cells, weights, threads, 2), weights, threads)


def _one_sample(samples: Cloud, cells: Cloud) -> float:
    """A typical sample's mass, as a fraction of a cell's."""
    return float(len(cells) * (samples.masses @ samples.masses))
