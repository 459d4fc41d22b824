"""Candidates across a gap. No list shows them, since each is full of the cells on its own side."""

from typing import NamedTuple, Self

import numpy as np

from raybary.arrays import Floats, Indices, Integers
from raybary.ascent.candidates import find_candidates
from raybary.ascent.cells import Shortlists
from raybary.ascent.chains import NONE
from raybary.ascent.cloud import Cloud
from raybary.ascent.compiler import kernel

_WAYS, _KEPT = 4, 8  # several, or all that leave would crowd into one cell


class Bridges(NamedTuple):
    cells: Indices  # (n, 0 or _KEPT): the newest first
    costs: Floats

    @classmethod
    def none(cls, count: int, room: int = 0) -> Self:
        return cls(np.full((count, room), NONE, np.int32), np.empty((count, room)))


def lower_region(
    lists: Shortlists, potentials: Floats, region: Indices, surplus: int, homes: Indices, powers: Floats, old: Bridges
) -> tuple[Bridges, float]:
    """Lower these cells' `potentials` together, until `surplus` of their samples would leave, and show them the way.

    Also returns how far they fell.
    """
    inside = np.zeros(len(potentials), bool)
    inside[region] = True
    rows, outside = np.flatnonzero(inside.take(homes)), np.flatnonzero(~inside)
    samples, cells = Cloud.of(lists.samples.points.take(rows, 0)), Cloud.of(lists.cells.points.take(outside, 0))
    found = find_candidates(samples, cells, potentials.take(outside), _WAYS, lists.threads)
    ways, costs = outside.take(found.cells), found.costs
    fall = np.partition(costs[:, 0] - potentials.take(ways[:, 0]) - powers.take(rows), surplus - 1)[surplus - 1]
    potentials[region] -= fall
    _add(bridges := old if old.cells.size else Bridges.none(len(homes), _KEPT), rows, ways, costs)
    return bridges, float(fall)


@kernel
def _add(bridges: Bridges, rows: Integers, ways: Integers, costs: Floats) -> None:
    """Writes `bridges`."""
    for index in range(len(rows)):
        cells, tolls = bridges.cells[rows[index]], bridges.costs[rows[index]]
        for way in range(ways.shape[1] - 1, -1, -1):
            cell, cost = ways[index, way], costs[index, way]
            for place in range(len(cells)):
                cells[place], tolls[place], cell, cost = cell, cost, cells[place], tolls[place]
                if cell == ways[index, way]:
                    break
