"""Candidate lists: each sample's few best cells, and a bound on all the others.

The *power* of sample y in cell i is ‖y − x_i‖² − φ_i, and its power cell is the one where that is least.

Invariant: `bounds[s]` is at most the power of s in every cell that its list lacks, and at least the least power in
its list.
"""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices
from raybary.optimal_transport.ascent.compiling.compiler import at, either, helper, kernel


class Candidates(NamedTuple):
    cells: Indices  # (n, k), roughly best first
    costs: Floats  # (n, k): squared distances
    bounds: Floats  # (n,)


class Choices(NamedTuple):
    best: Indices  # (n,): each sample's cell
    second: Indices  # (n,): its next best
    powers: Floats  # (n,): its power in the best, the paper's c-transform
    gaps: Floats  # (n,): how much higher in the next best


class Diagram(NamedTuple):
    """A power diagram, with the samples to be placed in it."""

    samples: Floats  # (n, D)
    points: Floats  # (m, D)
    potentials: Floats  # (m,)


def empty_lists(count: int, length: int) -> Candidates:
    return Candidates(np.empty((count, length), np.int32), np.empty((count, length)), np.empty(count))


@either
def empty_choices(count: int) -> Choices:
    return Choices(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count), np.empty(count))


@helper
def squared_distance(samples: Floats, sample: int, points: Floats, cell: int) -> float:
    total = 0.0
    for axis in range(samples.shape[1]):
        difference = samples[at(sample), axis] - points[at(cell), axis]
        total += difference * difference
    return total


@helper
def slope_ratio(points: Floats, cell: int, near: int, far: int) -> float:
    """The gradient norm of the power difference at a cell's border with `near`, over that at its border with `far`."""
    return np.sqrt(squared_distance(points, cell, points, near) / squared_distance(points, cell, points, far))


@kernel
def rescan(diagram: Diagram, lists: Candidates, sample: int, among: Indices) -> None:
    """Make a sample's list anew from these cells, in float64, with the potentials as they are now.

    Writes its row of `lists`.
    """
    cells, costs, potentials = lists.cells[sample], lists.costs[sample], diagram.potentials
    length, filled, bound = len(cells), 0, np.inf
    for cell in among:
        cost = squared_distance(diagram.samples, sample, diagram.points, cell)
        power = cost - potentials[cell]
        if power >= bound:
            continue
        if filled == length:
            last = costs[length - 1] - potentials[cells[length - 1]]
            bound = max(last, power)
            if power >= last:
                continue
            filled -= 1
        place = filled
        while place > 0 and costs[place - 1] - potentials[cells[place - 1]] > power:
            cells[place], costs[place] = cells[place - 1], costs[place - 1]
            place -= 1
        cells[place], costs[place] = cell, cost
        filled += 1
    lists.bounds[sample] = bound
