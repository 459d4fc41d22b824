"""Damped Newton steps, which bring the cells near balance far sooner than moving samples one by one.

On samples the dual is piecewise linear. Sharing each sample that lies near a border between its two cells makes it
smooth, with a graph Laplacian over the cells for its Hessian. That also shows errors of less than one sample, which
add up over a region and would otherwise have to travel far.
"""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats
from raybary.ascent.carry import hand_down
from raybary.ascent.cells import Choices, PowerCells, Shortlists
from raybary.ascent.compiler import at, kernel
from raybary.ascent.laplacian import Laplacian
from raybary.ascent.moments import cell_moments

_PASSES = 6
_STEPS = 16  # on one pass's candidates
_POLISHING_STEPS = 6
_RESHAPED = 0.2  # a step from an imbalance above this changes the borders, so the Hessian is estimated again


class _Smoothed(NamedTuple):
    dual: float
    gradient: Floats
    borders: Laplacian  # one edge for each shared sample


def approach_balance(lists: Shortlists, state: PowerCells, goal: float) -> PowerCells:
    """For cells of many samples: step until less is left to gain than an imbalance of `goal` would cost."""
    for _ in range(_PASSES):
        state = _climb(lists, state, goal)
        if lists.still_hold(state):
            break
        state = lists.remake(_reined_in(state))
    return state


def _reined_in(state: PowerCells) -> Floats:
    """The weights, lowered for cells that have grown over others where the lists could not show it."""
    points, held = state.cells.points, state.masses > 0
    centroids = cell_moments(state.samples.points, points, state.plan())[1]
    return hand_down(state.weights[held], points[held], centroids[held], points)


def polish(lists: Shortlists, state: PowerCells) -> PowerCells:
    """A few steps with borders only a few samples wide. They save the exact ascent more than half of its pivots."""
    depths, widths = state.depths(), state.border_widths()
    for _ in range(_POLISHING_STEPS):
        _, gradient, borders = _smoothed(state, widths)
        state = lists.power_cells(state.weights + 0.9 * _step(state, borders, gradient, depths, damping=0.5))
    return state


def _climb(lists: Shortlists, state: PowerCells, goal: float) -> PowerCells:
    damping, failures, hessian = 0.25, 0, None
    for _ in range(_STEPS):
        if hessian is None:
            depths, ties = _depths_and_ties(lists, state)
            here = _smoothed(state, depths / 2)
            hessian = here.borders.merged(len(depths)).joined(ties)
            enough = 0.2 * goal**2 * float(np.median(depths))
        step = _step(state, hessian, here.gradient, depths, damping)
        trial = lists.power_cells(state.weights + step)
        there, promised = _smoothed(trial, depths / 2), here.gradient @ step / 2
        if there.dual - here.dual < promised / 4 or state.imbalance() > max(_RESHAPED, 8 * goal):
            hessian = None
        if there.dual > here.dual:
            state, here, damping = trial, there, damping / 4
        else:
            damping, failures = max(8 * damping, 0.25), failures + 1
        if promised <= enough or failures == 4:
            break
    return state


def _step(state: PowerCells, hessian: Laplacian, gradient: Floats, depths: Floats, damping: float) -> Floats:
    """Damping by the gradient holds a cell that is far off to a step of a depth or two, and fades near the top."""
    quotas = state.cells.masses
    errors = np.abs(gradient) / quotas
    stiffness = damping * (errors + np.sqrt(quotas @ errors**2)) + 0.5 * errors * np.minimum(errors, 1.0) + 1e-9
    return hessian.solve(stiffness * quotas / depths, gradient)


def _depths_and_ties(lists: Shortlists, state: PowerCells) -> tuple[Floats, Laplacian]:
    """A cell too small to show its borders borrows a neighbour's depth, and is tied to it so as to move with it."""
    depths, size = state.depths(), len(state.masses)
    small, neighbour = np.flatnonzero(state.masses < 0.25 * state.cells.masses), np.arange(size)
    if len(small):
        stride = max(1, len(state.samples) // (8 * size))
        best = state.choices.best[::stride]
        for column in lists.found.cells[::stride].T[::-1]:  # so that the nearest is written last
            neighbour[column[column != best]] = best[column != best]
        depths[small] = depths[neighbour[small]]
    return depths, Laplacian(small, neighbour[small], 0.5 * state.cells.masses[small] / depths[small])


def _smoothed(state: PowerCells, widths: Floats) -> _Smoothed:
    count, gradient = len(state.samples), state.gradient.copy()
    edges = Laplacian(np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count))
    found, loss = _share_borders(state.choices, state.samples.masses, 0.25 / widths, edges, gradient)
    return _Smoothed(state.dual - loss, gradient, Laplacian(*(column[:found] for column in edges)))  # type: ignore[arg-type]


@kernel
def _share_borders(
    choices: Choices, masses: Floats, slopes: Floats, edges: Laplacian, gradient: Floats
) -> tuple[int, float]:
    """A sample on a border gives half to its second cell, and one a whole width inside gives none."""
    count, loss = 0, 0.0
    for sample in range(len(masses)):
        best, second = at(choices.best[sample]), at(choices.second[sample])
        slope, mass = slopes[best] + slopes[second], masses[sample]
        shared = max(0.0, 0.5 - slope * choices.gaps[sample])
        gradient[best] += shared * mass
        gradient[second] -= shared * mass
        loss += mass * shared * shared / (2 * slope)
        edges.first[at(count)], edges.second[at(count)], edges.strengths[at(count)] = best, second, slope * mass
        count += shared > 0
    return count, loss
