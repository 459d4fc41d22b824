"""The exact ascent for samples of one mass, where each cell seats a whole number of them.

It moves samples along chains. Most are short, so its time grows far more slowly with the cells than the simplex's does.
"""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Indices, Integers
from raybary.ascent.bridges import Bridges, lower_region
from raybary.ascent.candidates import Candidates
from raybary.ascent.cells import Shortlists
from raybary.ascent.chains import NONE, Search, Seats, settle
from raybary.ascent.compiler import at, helper, kernel, wide

_ATTEMPTS = 16
_FEW_CELLS = 1024  # with more, too many outskirts would pass for gaps
_REGION = 4  # fewer cells than this are an outskirt, and not a cluster
_NARROW = 4  # cells in the row of a sample near a border
_LEAP = 1.5  # in the spans of a typical list
_FAR_PAST, _OVERSHOOTS = 30, 3  # leaps by which a region has fallen too far, and how often that is put up with
_ROUNDING = 4e-15


class _Homes(NamedTuple):
    cells: Indices  # (n,)
    costs: Floats  # (n,)
    seated: Indices  # the sample in each seat

    def powers(self, potentials: Floats) -> Floats:
        return self.costs - potentials.take(self.cells)


class Seated(NamedTuple):
    potentials: Floats
    homes: Indices | None
    """Each sample's cell. None if the lists misled the ascent, and then the potentials are only the best so far."""
    gaps: bool
    """Whether a region had no way out that the lists showed."""


def ascend_by_seating(
    lists: Shortlists, start: Floats, capacities: Integers, widths: Floats | None, wary: bool
) -> Seated:
    """Near balance, only the samples within `widths` of a border need move.

    If it is `wary` of gaps, or finds one, it takes no long step without looking for a shorter one among all cells.
    """
    count, size, potentials = len(lists.samples), len(start), start.copy()
    homes, bridges = (
        _Homes(np.full(count, NONE, np.int32), np.empty(count), np.empty(count, np.int32)),
        Bridges.none(count),
    )
    search, leap, before = Search.empty(size), _LEAP * lists.span(), None
    gaps, overshoots = False, 0
    for attempt in range(_ATTEMPTS + size // 16):
        seats = _seats(lists.found, bridges, potentials, capacities, widths, homes)
        if before is None and attempt and not seats.excess.any():
            return Seated(potentials, homes.cells, gaps)
        before = homes.powers(start) if before is None else before
        closed = settle(potentials, seats, search, leap if (wary or gaps) and size <= _FEW_CELLS else np.inf)
        _unseat(seats, homes)
        powers, surplus = homes.powers(potentials), seats.excess.take(region := search.heap[size - closed :]).sum()
        del seats
        if 0 < closed < _REGION and widths is not None:  # not so near balance after all
            widths = None
            continue
        if closed:
            bridges, fall = lower_region(lists, potentials, region, surplus, homes.cells, powers, bridges)
            gaps |= min(closed, size - closed) >= max(_REGION, size / 32) and abs(fall) > leap
            if (overshoots := overshoots + (fall < -_FAR_PAST * leap)) == _OVERSHOOTS:
                break
            continue
        wrong = 0
        if len(doubtful := lists.doubtful(potentials, powers)):
            wrong = _correct(fresh := lists.find(doubtful, potentials), doubtful, potentials, powers)
        if not wrong and not attempt and widths is None:  # every row held its whole list
            return Seated(potentials, homes.cells, gaps)
        if wrong > size // 16 and np.sum(powers - before) + capacities @ (potentials - start) <= 0:
            break  # the true dual has fallen
        if len(doubtful):
            lists.replace(doubtful, fresh, potentials)
        start, before = potentials.copy(), None
    return Seated(start, None, gaps)


def _seats(
    found: Candidates, bridges: Bridges, potentials: Floats, capacities: Integers, widths: Floats | None, homes: _Homes
) -> Seats:
    count, size = len(homes.cells), len(potentials)
    shape = (count, found.cells.shape[1] + bridges.cells.shape[1] if widths is None else _NARROW)
    seats = Seats(
        np.empty(shape, np.int32), np.empty(shape), np.empty(count, np.int32), np.empty(size, np.int32), -capacities
    )
    taken = _seat(found, bridges, potentials, np.full(size, np.inf) if widths is None else widths, homes, seats)
    return seats._replace(following=seats.following[:taken])


@kernel
def _seat(found: Candidates, bridges: Bridges, potentials: Floats, widths: Floats, homes: _Homes, seats: Seats) -> int:
    """Move each sample to its best candidate, and give seats to those near a border. Returns how many there are.

    Writes `homes` and `seats`.
    """
    taken = 0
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
        if home == NONE or cost - potentials[home] - least > _ROUNDING * (cost + abs(potentials[home]) + abs(least)):
            homes.cells[sample], homes.costs[sample] = home, cost = best, price
        seats.excess[at(home)] += 1
        if home == best and rival - least > widths[at(home)]:
            continue
        homes.seated[taken], seats.following[taken], seats.firsts[at(home)] = sample, seats.firsts[at(home)], taken
        cells, costs, filled, taken = seats.cells[taken], seats.costs[taken], wide(1), taken + 1
        for place in range(len(cells)):
            cells[place], costs[place] = home, cost
        for place in range(found.cells.shape[1] + bridges.cells.shape[1]):
            cell, cost = _candidate(found, bridges, sample, place)
            if cell != NONE and cell != home:
                filled = _insert(cells, costs, filled, potentials, cell, cost)
    return taken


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
def _unseat(seats: Seats, homes: _Homes) -> None:
    """Writes `homes`."""
    for seat in range(len(seats.following)):
        sample = at(homes.seated[seat])
        homes.cells[sample], homes.costs[sample] = seats.cells[seat, 0], seats.costs[seat, 0]


@kernel
def _correct(fresh: Candidates, rows: Integers, potentials: Floats, powers: Floats) -> int:
    """Lower these rows' `powers` to the least on their fresh lists, and return how many fell by more than rounding."""
    wrong = 0
    for row in range(len(rows)):
        least = np.inf
        for place in range(fresh.cells.shape[1]):
            least = min(least, fresh.costs[row, place] - potentials[at(fresh.cells[row, place])])
        wrong += powers[rows[row]] - least > _ROUNDING * (fresh.costs[row, 0] + abs(least))
        powers[rows[row]] = min(powers[rows[row]], least)
    return wrong
