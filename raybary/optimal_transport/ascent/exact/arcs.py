"""Which samples may move along chains, and to which cells."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers, Mask
from raybary.optimal_transport.ascent.compiling.compiler import at, either, helper, kernel, wide
from raybary.optimal_transport.ascent.exact.bridges import Bridges, add_bridge
from raybary.optimal_transport.ascent.exact.paths import NONE, Seats
from raybary.optimal_transport.ascent.neighbours.candidates import Finder
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, gentleness

_ROUNDING = 4e-15
_NARROW = 4  # cells in the row of a sample near a border


class Homes(NamedTuple):
    cells: Indices  # (n,): each sample's, or NONE at first
    costs: Floats
    powers: Floats
    seated: Indices  # the sample in each seat


@either
def homeless(cells: Indices) -> Homes:
    """Writes `cells`."""
    cells[:], count = NONE, len(cells)
    return Homes(cells, np.empty(count), np.empty(count), np.empty(count, np.int32))


@either
def seated(
    finder: Finder,
    found: Candidates,
    bridges: Bridges,
    potentials: Floats,
    capacities: Integers,
    widths: Floats,
    homes: Homes,
) -> tuple[Seats, int]:
    """Seats for the samples that have a bridge or are within `widths` of a border, and how many are too many.

    With no widths, every sample gets a seat whose row holds its cell and all its candidates. Writes `homes`.
    """
    count, firsts = len(homes.cells), np.empty(len(potentials), np.int32)
    listed = _NARROW if len(widths) else found.cells.shape[1] + (homes.cells[0] != NONE)
    shape = (count, listed + bridges.cells.shape[1])
    seats = Seats(np.empty(shape, np.int32), np.empty(shape), np.empty(count, np.int32), firsts, -capacities)
    taken, surplus = _seat(finder, found, bridges, potentials, widths, homes, seats)
    return Seats(seats.cells, seats.costs, seats.following[:taken], firsts, seats.excess), surplus


@kernel
def _seat(
    finder: Finder, found: Candidates, bridges: Bridges, potentials: Floats, widths: Floats, homes: Homes, seats: Seats
) -> tuple[int, int]:
    """Move each sample to its best candidate, and give out the seats. Returns their number, and the surplus.

    One that moves keeps a bridge to both cells, or it could go to and fro for ever.
    Writes `bridges`, `homes` and `seats`.
    """
    taken, surplus, listed = 0, 0, seats.cells.shape[1] - bridges.cells.shape[1]
    last = found.cells.shape[1] - 1
    for cell in range(len(potentials)):
        seats.firsts[cell] = NONE
    for sample in range(len(homes.cells)):
        others, prices = found.cells[sample], found.costs[sample]
        best, price, least, rival = _best(others, prices, potentials)
        bridged = bridges.cells.shape[1] > 0 and bridges.cells[sample, 0] != NONE
        if bridged:
            across = _best(bridges.cells[sample], bridges.costs[sample], potentials)
            best, price, least = across[:3] if across[2] < least else (best, price, least)
        home, cost = wide(homes.cells[sample]), homes.costs[sample]
        if home == NONE:
            home, cost = best, price
        elif cost - potentials[at(home)] - least > _ROUNDING * (cost + abs(potentials[at(home)]) + abs(least)):
            add_bridge(bridges, sample, home, cost)
            add_bridge(bridges, sample, best, price)
            home, cost, bridged = best, price, True
        homes.cells[sample], homes.costs[sample] = home, cost
        seats.excess[at(home)] += 1
        surplus += seats.excess[at(home)] > 0
        steep = len(widths) > 0 and finder.outward and others[last] != home
        steep = steep and _near_steep_border(finder.points, others, prices, potentials, least, widths[at(home)])
        if len(widths) and not (steep or bridged) and home == best and rival - least > widths[at(home)]:
            continue
        homes.seated[taken], seats.following[taken], seats.firsts[at(home)] = sample, seats.firsts[at(home)], taken
        cells, costs, filled, taken = seats.cells[taken], seats.costs[taken], wide(1), taken + 1
        cells[0], costs[0] = home, cost
        for place in range(last + 1 - steep):
            if others[place] != home:
                cell, cost = wide(others[place]), prices[place]
                filled = _insert(cells[: listed - steep], costs[: listed - steep], filled, potentials, cell, cost)
        if steep:  # or a region could move past that border unseen
            cells[filled], costs[filled], filled = others[last], prices[last], filled + 1
        for place in range(bridges.cells.shape[1] * bridged):
            cells[filled], costs[filled] = bridges.cells[sample, place], bridges.costs[sample, place]
            filled += cells[filled] != home
        if filled < len(cells):
            cells[filled] = NONE
    return taken, surplus


@helper
def _near_steep_border(
    points: Floats, cells: Indices, costs: Floats, potentials: Floats, power: float, width: float
) -> bool:
    """Whether the border with the list's last cell is as near as a usual one that is `width` away in power."""
    last = wide(cells[len(cells) - 1])
    gap = costs[len(cells) - 1] - potentials[at(last)] - power
    return gap * gentleness(points, wide(cells[0]), wide(cells[1]), last) < width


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
    """Add a cell to a seat's row, or have it replace the worst there."""
    place = filled
    if filled == len(cells):
        highest = cost - potentials[at(cell)]
        for other in range(1, filled):
            power = costs[other] - potentials[at(cells[other])]
            place, highest = other if power > highest else place, max(highest, power)
    if place < len(cells):
        cells[at(place)], costs[at(place)] = cell, cost
    return min(filled + 1, len(cells))


@kernel
def unseat(seats: Seats, potentials: Floats, homes: Homes) -> None:
    """Writes `homes`."""
    for seat in range(len(seats.following)):
        sample = at(homes.seated[seat])
        homes.cells[sample], homes.costs[sample] = seats.cells[seat, 0], seats.costs[seat, 0]
    for sample in range(len(homes.cells)):
        homes.powers[sample] = homes.costs[sample] - potentials[at(homes.cells[sample])]


@kernel
def still_misplaced(found: Candidates, potentials: Floats, powers: Floats, samples: Mask) -> int:
    """Cut `samples` down to those whose lists beat their `powers` by more than rounding, and count them."""
    wrong = 0
    for sample in range(len(samples)):
        if samples[sample]:
            least = _best(found.cells[sample], found.costs[sample], potentials)[2]
            samples[sample] = powers[sample] - least > _ROUNDING * (found.costs[sample, 0] + abs(least))
            wrong += samples[sample]
    return wrong
