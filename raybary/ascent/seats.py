"""Which samples may move along chains, and to which cells."""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Indices, Integers
from raybary.ascent.bridges import Bridges
from raybary.ascent.chains import NONE, Seats
from raybary.ascent.compiler import at, either, helper, kernel, wide
from raybary.ascent.lists import Candidates

ROUNDING = 4e-15
_NARROW = 4  # cells in the row of a sample near a border


class Homes(NamedTuple):
    cells: Indices  # (n,): each sample's, or NONE at first
    costs: Floats
    powers: Floats
    seated: Indices  # the sample in each seat


@either
def seated(
    found: Candidates, bridges: Bridges, potentials: Floats, capacities: Integers, widths: Floats, homes: Homes
) -> tuple[Seats, int]:
    """Seats for the samples within `widths` of a border, and how many samples are too many for their cells.

    With no widths, every sample gets a seat whose row holds its cell and all its candidates. Writes `homes`.
    """
    count, firsts = len(homes.cells), np.empty(len(potentials), np.int32)
    listed = found.cells.shape[1] + bridges.cells.shape[1] + (homes.cells[0] != NONE)
    shape = (count, _NARROW if len(widths) else listed)
    seats = Seats(np.empty(shape, np.int32), np.empty(shape), np.empty(count, np.int32), firsts, -capacities)
    taken, surplus = _seat(found, bridges, potentials, widths, homes, seats)
    return Seats(seats.cells, seats.costs, seats.following[:taken], firsts, seats.excess), surplus


@kernel
def _seat(found: Candidates, bridges: Bridges, potentials: Floats, widths: Floats, homes: Homes, seats: Seats) -> tuple[int, int]:
    """Move each sample to its best candidate, and give out the seats. Returns their number, and the surplus.

    Writes `homes` and `seats`.
    """
    taken = surplus = 0
    for cell in range(len(potentials)):
        seats.firsts[cell] = NONE
    for sample in range(len(homes.cells)):
        best, price, least, rival = 0, 0.0, np.inf, np.inf
        for place in range(found.cells.shape[1] + bridges.cells.shape[1]):
            cell, cost = _candidate(found, bridges, sample, place)
            if cell == NONE:
                break
            power = cost - potentials[at(cell)]
            best, price = (cell if power < least else best), (cost if power < least else price)
            rival, least = min(rival, max(least, power)), min(least, power)
        home, cost = wide(homes.cells[sample]), homes.costs[sample]
        if home == NONE or cost - potentials[home] - least > ROUNDING * (cost + abs(potentials[home]) + abs(least)):
            homes.cells[sample], homes.costs[sample] = home, cost = best, price
        seats.excess[at(home)] += 1
        surplus += seats.excess[at(home)] > 0
        if len(widths) and home == best and rival - least > widths[at(home)]:
            continue
        homes.seated[taken], seats.following[taken], seats.firsts[at(home)] = sample, seats.firsts[at(home)], taken
        cells, costs, filled, taken = seats.cells[taken], seats.costs[taken], wide(1), taken + 1
        for place in range(len(cells)):
            cells[place], costs[place] = home, cost
        for place in range(found.cells.shape[1] + bridges.cells.shape[1]):
            cell, cost = _candidate(found, bridges, sample, place)
            if cell != NONE and cell != home:
                filled = _insert(cells, costs, filled, potentials, cell, cost)
    return taken, surplus


@helper
def _candidate(found: Candidates, bridges: Bridges, sample: int, place: int) -> tuple[int, float]:
    if place < found.cells.shape[1]:
        return wide(found.cells[at(sample), at(place)]), found.costs[at(sample), at(place)]
    place -= found.cells.shape[1]
    return wide(bridges.cells[at(sample), at(place)]), bridges.costs[at(sample), at(place)]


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
