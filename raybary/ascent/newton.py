"""Damped Newton steps, which bring cells of many samples near balance far sooner than moving samples one by one.

The dual's Hessian is a graph Laplacian over the cells. The samples that lie near a border estimate its edge.
"""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Integers
from raybary.ascent.candidates import Candidates, find_candidates
from raybary.ascent.cells import PowerCells, power_cells
from raybary.ascent.cloud import Cloud
from raybary.ascent.compiler import helper, kernel

_PASSES = 6
_STEPS = 12  # on one pass's candidates
_BORDER = 0.5  # the width of a border, in depths of its cell
_LIST_LENGTH = 6
_AUDITED = 2048
_CONJUGATE_STEPS = 300
STATS = np.zeros(4)

class _Laplacian(NamedTuple):
    first: Integers  # the two cells of each edge
    second: Integers
    strengths: Floats


def approach_balance(samples: Cloud, cells: Cloud, weights: Floats, goal: float, threads: int) -> PowerCells:
    """Step until the `imbalance` is under `goal` or stops falling. The dual never ends lower than it began."""
    trusted = None
    STATS[0] += 1
    for _ in range(_PASSES):
        STATS[1] += 1
        found = find_candidates(samples, cells, weights, threads, _LIST_LENGTH)
        start = power_cells(samples, cells, found, weights, threads)
        if trusted is not None and start.dual < trusted.dual:  # the old lists hid the cells that mattered
            weights = (weights + trusted.weights) / 2
            continue
        trusted = start
        reached = _climb(start, cells, found, goal, threads)
        if reached is start or _lists_held(reached, cells):
            return reached
        weights = reached.weights
    assert trusted is not None
    return trusted


def imbalance(state: PowerCells, cells: Cloud) -> float:
    """The root mean square of the cells' relative errors in mass."""
    return float(np.sqrt(state.gradient @ (state.gradient / cells.masses)))


def _climb(state: PowerCells, cells: Cloud, found: Candidates, goal: float, threads: int) -> PowerCells:
    damping, stalls, laplacian = 0.25, 0, None
    for _ in range(_STEPS):
        before = imbalance(state, cells)
        if before <= goal or stalls == 3:
            break
        if laplacian is None:
            depths = state.depths()
            laplacian = _estimate_laplacian(state, depths)
            STATS[3] += 1
        STATS[2] += 1
        # Damping by the gradient holds a cell with few edges to a step of a few depths, and fades near the top.
        stiffness = damping * (np.abs(state.gradient) + before * cells.masses) / depths
        step = np.zeros(len(cells))
        _solve(laplacian, stiffness, state.gradient, step, np.empty((4, len(cells))))
        trial = power_cells(state.samples, cells, found, state.weights + step, threads)
        if trial.dual > state.dual:
            state, damping = trial, damping / 3
        else:
            damping = max(8 * damping, 1.0)
        if imbalance(state, cells) > 0.8 * before:
            stalls, laplacian = stalls + 1, None
    return state


def _lists_held(state: PowerCells, cells: Cloud) -> bool:
    """Whether fresh lists, for an even few of the samples, give nearly all of them the same power."""
    stride = max(8, len(state.samples) // _AUDITED)
    few = Cloud.of(state.samples.points[::stride])
    fresh = power_cells(few, cells, find_candidates(few, cells, state.weights, length=2), state.weights)
    return bool((fresh.choices.powers < state.choices.powers[::stride]).mean() < 0.005)


def _estimate_laplacian(state: PowerCells, depths: Floats) -> _Laplacian:
    choices, size = state.choices, len(depths)
    widths = _BORDER * depths
    near = np.flatnonzero(choices.gaps < widths[choices.best])
    best, second = choices.best[near].astype(np.int64), choices.second[near]
    pairs, edge = np.unique(np.minimum(best, second) * size + np.maximum(best, second), return_inverse=True)
    strengths = np.bincount(edge, state.samples.masses[near] / (2 * widths[best]), len(pairs))
    return _Laplacian(pairs // size, pairs % size, strengths.astype(np.float64))


@kernel
def _solve(laplacian: _Laplacian, stiffness: Floats, gradient: Floats, step: Floats, scratch: Floats) -> None:
    """Solve (laplacian + diag(stiffness)) step = gradient, roughly, by conjugate gradients scaled by the diagonal."""
    diagonal, residual, direction, image = scratch[0], scratch[1], scratch[2], scratch[3]
    for cell in range(len(step)):
        diagonal[cell], residual[cell], direction[cell] = stiffness[cell], gradient[cell], 0.0
    for edge in range(len(laplacian.strengths)):
        diagonal[laplacian.first[edge]] += laplacian.strengths[edge]
        diagonal[laplacian.second[edge]] += laplacian.strengths[edge]
    previous, enough = np.inf, 0.0
    for _ in range(_CONJUGATE_STEPS):
        remaining = 0.0
        for cell in range(len(step)):
            remaining += residual[cell] * residual[cell] / diagonal[cell]
        enough = max(enough, 1e-3 * remaining)
        if remaining <= enough:
            return
        for cell in range(len(step)):
            direction[cell] = residual[cell] / diagonal[cell] + remaining / previous * direction[cell]
        length = remaining / _apply(laplacian, stiffness, direction, image)
        for cell in range(len(step)):
            step[cell] += length * direction[cell]
            residual[cell] -= length * image[cell]
        previous = remaining


@helper
def _apply(laplacian: _Laplacian, stiffness: Floats, direction: Floats, image: Floats) -> float:
    """Fill `image` with the matrix times `direction`, and return the curvature along it."""
    curvature = 0.0
    for cell in range(len(image)):
        image[cell] = stiffness[cell] * direction[cell]
        curvature += image[cell] * direction[cell]
    for edge in range(len(laplacian.strengths)):
        first, second = np.uint64(laplacian.first[edge]), np.uint64(laplacian.second[edge])
        difference = direction[first] - direction[second]
        flow = laplacian.strengths[edge] * difference
        image[first] += flow
        image[second] -= flow
        curvature += flow * difference
    return curvature
