"""Candidates that a sample keeps beside its list. Most are across a gap, where no list shows them."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers, Mask
from raybary.optimal_transport.ascent.compiling.compiler import at, either, helper, kernel, wide
from raybary.optimal_transport.ascent.compiling.quantiles import ranked
from raybary.optimal_transport.ascent.exact.paths import NONE
from raybary.optimal_transport.ascent.neighbours.candidates import Finder, find, limited
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, empty_lists

_TARGETS, _KEPT = 4, 8  # several, or all that leave would crowd into one cell
_BRIDGED, _BRIDGED_EACH = 256, 16  # the samples that get bridges, and how many more for each that must leave


class Bridges(NamedTuple):
    cells: Indices  # (n, 0 or _KEPT): the newest first
    costs: Floats


@either
def no_bridges(count: int) -> Bridges:
    return Bridges(np.empty((count, 0), np.int32), np.empty((count, 0)))


@either
def with_room(bridges: Bridges) -> Bridges:
    shape = (len(bridges.cells), _KEPT)
    return bridges if bridges.cells.size else Bridges(np.full(shape, NONE, np.int32), np.empty(shape))


@either
def lower_region(
    finder: Finder, potentials: Floats, region: Indices, excess: Integers, cells: Indices, powers: Floats, kept: Bridges
) -> float:
    """Lower these cells' potentials together until their `excess` of samples would leave, and give those bridges.

    Returns the drop. Writes `potentials` and `kept`.
    """
    count, size = len(cells), len(potentials)
    samples, outside, exits = np.empty(count, np.bool_), np.empty(size, np.int32), np.empty(count)
    surplus = _divide(region, excess, cells, np.zeros(size, np.bool_), samples, outside)
    targets = empty_lists(count, min(_TARGETS, size - len(region)))
    find(limited(finder, samples, outside[: size - len(region)], False), potentials, targets)
    drop = _choose_leavers(targets, potentials, powers, surplus, samples, exits, np.empty(count))
    for cell in region:
        potentials[cell] -= drop
    add_bridges(kept, samples, targets)
    return drop


@kernel
def _divide(region: Indices, excess: Integers, cells: Indices, inside: Mask, samples: Mask, outside: Indices) -> int:
    """Writes which cells are `inside` and which `samples`, lists the cells `outside`, and returns the surplus."""
    surplus = 0
    for cell in region:
        inside[cell], surplus = True, surplus + excess[cell]
    for sample in range(len(cells)):
        samples[sample] = inside[at(cells[sample])]
    count = 0
    for cell in range(len(inside)):
        outside[count] = cell
        count += not inside[cell]
    return surplus


@kernel
def _choose_leavers(
    targets: Candidates, potentials: Floats, powers: Floats, surplus: int, samples: Mask, exits: Floats, ranks: Floats
) -> float:
    """Cut `samples` down to the first to leave, and return the drop at which `surplus` have. The rest is scratch."""
    count = 0
    for sample in range(len(samples)):
        if samples[sample]:
            exits[sample] = targets.costs[sample, 0] - potentials[at(targets.cells[sample, 0])] - powers[sample]
            ranks[count], count = exits[sample], count + 1
    last = ranked(ranks[:count], min(_BRIDGED + _BRIDGED_EACH * surplus, count - 1))
    for sample in range(len(samples)):
        samples[sample] = samples[sample] and exits[sample] <= last
    return ranked(ranks[:count], surplus - 1)


@kernel
def add_bridges(bridges: Bridges, samples: Mask, targets: Candidates) -> None:
    """Give these samples bridges to the first few of their `targets`. Writes `bridges`."""
    for sample in range(len(samples)):
        for way in range(min(_TARGETS, targets.cells.shape[1]) * samples[sample] - 1, -1, -1):
            add_bridge(bridges, sample, wide(targets.cells[sample, way]), targets.costs[sample, way])


@helper
def add_bridge(bridges: Bridges, sample: int, new: int, cost: float) -> None:
    cells, costs, cell = bridges.cells[sample], bridges.costs[sample], new
    for place in range(len(cells)):
        cells[place], costs[place], cell, cost = cell, cost, wide(cells[place]), costs[place]
        if cell in (new, NONE):
            break
