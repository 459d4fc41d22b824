"""The residual graph of an assignment: which samples may move, and to which cells."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers, Mask
from raybary.optimal_transport.ascent.compiling.compiler import at, helper, kernel, ranked, wide
from raybary.optimal_transport.ascent.exact.paths import NONE, Residual
from raybary.optimal_transport.ascent.neighbours.candidates import Finder, find, limited
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, empty_lists, slope_ratio

_ROUNDING = 4e-15
_NARROW = 4  # cells in the row of a sample near a border
_TARGETS, _KEPT = 4, 8  # several, or all that leave would crowd into one cell
_BRIDGED, _BRIDGED_EACH = 256, 16  # the samples that get bridges, and how many more for each that must leave


class Assignment(NamedTuple):
    cells: Indices  # (n,): each sample's, or NONE at first
    costs: Floats
    powers: Floats
    movable: Indices  # the sample in each row of the residual graph


class Bridges(NamedTuple):
    """Candidates that a sample keeps beside its list. Most are across a gap, where no list shows them."""

    cells: Indices  # (n, 0 or _KEPT): the newest first
    costs: Floats


def unassigned(count: int) -> Assignment:
    return Assignment(np.full(count, NONE, np.int32), np.empty(count), np.empty(count), np.empty(count, np.int32))


def empty_graph(lists: Candidates, bridges: Bridges, capacities: Integers, *, narrow: bool, fresh: bool) -> Residual:
    """Unless the rows are `narrow`, each has room for all its sample's candidates, and for its cell if it has one."""
    count, listed = len(lists.cells), _NARROW if narrow else lists.cells.shape[1] + (not fresh)
    shape, firsts = (count, listed + bridges.cells.shape[1]), np.empty(len(capacities), np.int32)
    return Residual(np.empty(shape, np.int32), np.empty(shape), np.empty(count, np.int32), firsts, -capacities)


@helper
def fill_graph(
    points: Floats,
    outward: bool,
    lists: Candidates,
    bridges: Bridges,
    potentials: Floats,
    widths: Floats,
    assigned: Assignment,
    graph: Residual,
) -> tuple[int, int]:
    """Move each sample to its best candidate, and fill the graph. Returns its number of rows, and the total excess.

    It has the samples with a bridge or within `widths` of a border, or all if there are no widths. One that moves keeps
    a bridge to both cells, or it could cycle for ever.
    Writes `bridges`, `assigned` and `graph`.
    """
    rows, surplus, listed = 0, 0, graph.cells.shape[1] - bridges.cells.shape[1]
    last = lists.cells.shape[1] - 1
    for cell in range(len(potentials)):
        graph.firsts[cell] = NONE
    for sample in range(len(assigned.cells)):
        others, prices = lists.cells[sample], lists.costs[sample]
        best, price, least, rival = _best(others, prices, potentials)
        bridged = bridges.cells.shape[1] > 0 and bridges.cells[sample, 0] != NONE
        if bridged:
            across = _best(bridges.cells[sample], bridges.costs[sample], potentials)
            best, price, least = across[:3] if across[2] < least else (best, price, least)
        current, cost = wide(assigned.cells[sample]), assigned.costs[sample]
        if current == NONE:
            current, cost = best, price
        elif cost - potentials[at(current)] - least > _ROUNDING * (cost + abs(potentials[at(current)]) + abs(least)):
            _add_bridge(bridges, sample, current, cost)
            _add_bridge(bridges, sample, best, price)
            current, cost, bridged = best, price, True
        assigned.cells[sample], assigned.costs[sample] = current, cost
        graph.excess[at(current)] += 1
        surplus += graph.excess[at(current)] > 0
        steep = len(widths) > 0 and outward and others[last] != current
        steep = steep and _near_steep_border(points, others, prices, potentials, least, widths[at(current)])
        if len(widths) and not (steep or bridged) and current == best and rival - least > widths[at(current)]:
            continue
        assigned.movable[rows] = sample
        graph.following[rows], graph.firsts[at(current)] = graph.firsts[at(current)], rows
        cells, costs, filled, rows = graph.cells[rows], graph.costs[rows], wide(1), rows + 1
        cells[0], costs[0] = current, cost
        for place in range(last + 1 - steep):
            if others[place] != current:
                cell, cost = wide(others[place]), prices[place]
                filled = _insert(cells[: listed - steep], costs[: listed - steep], filled, potentials, cell, cost)
        if steep:  # or a region could move past that border unseen
            cells[filled], costs[filled], filled = others[last], prices[last], filled + 1
        for place in range(bridges.cells.shape[1] * bridged):
            cells[filled], costs[filled] = bridges.cells[sample, place], bridges.costs[sample, place]
            filled += cells[filled] != current
        if filled < len(cells):
            cells[filled] = NONE
    return rows, surplus


@helper
def _near_steep_border(
    points: Floats, cells: Indices, costs: Floats, potentials: Floats, power: float, width: float
) -> bool:
    """Whether the border with the list's last cell is as near as a usual one that is `width` away in power."""
    last = wide(cells[len(cells) - 1])
    gap = costs[len(cells) - 1] - potentials[at(last)] - power
    return gap * slope_ratio(points, wide(cells[0]), wide(cells[1]), last) < width


@helper
def _best(cells: Indices, costs: Floats, potentials: Floats) -> tuple[int, float, float, float]:
    """The best of these cells, its cost, its power, and the next power."""
    best, least, rival = 0, np.inf, np.inf
    for place in range(len(cells)):
        if cells[place] == NONE:
            break
        power = costs[place] - potentials[at(cells[place])]
        best, rival, least = place if power < least else best, min(rival, max(least, power)), min(least, power)
    return wide(cells[best]), costs[best], least, rival


@helper
def _insert(cells: Indices, costs: Floats, filled: int, potentials: Floats, cell: int, cost: float) -> int:
    """Add a cell to a sample's row, or have it replace the worst there."""
    place = filled
    if filled == len(cells):
        highest = cost - potentials[at(cell)]
        for other in range(1, filled):
            power = costs[other] - potentials[at(cells[other])]
            place, highest = other if power > highest else place, max(highest, power)
    if place < len(cells):
        cells[at(place)], costs[at(place)] = cell, cost
    return min(filled + 1, len(cells))


@helper
def read_assignment(graph: Residual, rows: int, potentials: Floats, assigned: Assignment) -> None:
    """Copy the graph's assignment back. Writes `assigned`."""
    for row in range(rows):
        sample = at(assigned.movable[row])
        assigned.cells[sample], assigned.costs[sample] = graph.cells[row, 0], graph.costs[row, 0]
    for sample in range(len(assigned.cells)):
        assigned.powers[sample] = assigned.costs[sample] - potentials[at(assigned.cells[sample])]


@kernel
def still_misplaced(lists: Candidates, potentials: Floats, powers: Floats, samples: Mask) -> int:
    """Cut `samples` down to those whose lists beat their `powers` by more than rounding, and count them."""
    wrong = 0
    for sample in range(len(samples)):
        if samples[sample]:
            least = _best(lists.cells[sample], lists.costs[sample], potentials)[2]
            samples[sample] = powers[sample] - least > _ROUNDING * (lists.costs[sample, 0] + abs(least))
            wrong += samples[sample]
    return wrong


def no_bridges(count: int) -> Bridges:
    return Bridges(np.empty((count, 0), np.int32), np.empty((count, 0)))


def with_room(bridges: Bridges) -> Bridges:
    shape = (len(bridges.cells), _KEPT)
    return bridges if bridges.cells.size else Bridges(np.full(shape, NONE, np.int32), np.empty(shape))


def lower_region(
    finder: Finder, potentials: Floats, region: Indices, excess: Integers, assigned: Assignment, kept: Bridges
) -> float:
    """Lower these cells' potentials together until their `excess` of samples would leave, and give those bridges.

    Returns the drop. Writes `potentials` and `kept`.
    """
    count, size = len(assigned.cells), len(potentials)
    samples, outside, exits = np.empty(count, np.bool_), np.empty(size, np.int32), np.empty(count)
    surplus = _divide(region, excess, assigned.cells, np.zeros(size, np.bool_), samples, outside)
    targets = empty_lists(count, min(_TARGETS, size - len(region)))
    find(limited(finder, samples, outside[: size - len(region)], False), potentials, targets)
    drop = _choose_leavers(targets, potentials, assigned.powers, surplus, samples, exits, np.empty(count))
    potentials[region] -= drop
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
            _add_bridge(bridges, sample, wide(targets.cells[sample, way]), targets.costs[sample, way])


@helper
def _add_bridge(bridges: Bridges, sample: int, new: int, cost: float) -> None:
    cells, costs, cell = bridges.cells[sample], bridges.costs[sample], new
    for place in range(len(cells)):
        cells[place], costs[place], cell, cost = cell, cost, wide(cells[place]), costs[place]
        if cell in (new, NONE):
            break
