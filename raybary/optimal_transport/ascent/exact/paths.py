"""Shortest augmenting paths: chains of samples, each on a border, that pass one place from a full cell to another.

Every sample stays in its best cell throughout. Dijkstra's search finds how far the cells around an over-full one must
be lowered before such a chain reaches a cell with room.
"""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers
from raybary.optimal_transport.ascent.compiling.compiler import at, either, helper, kernel, wide

NONE = -1
_CROWD = 8  # when searches from each source would cover the cells this many times over, all search together
_FIRST_REACH, _GROWTH = 16, 4  # the cells that a search may look at: near errors are settled before far ones


class Seats(NamedTuple):
    """The samples that may move."""

    cells: Indices  # (seats, k): its own cell, and then others, up to the first NONE
    costs: Floats  # (seats, k)
    following: Indices  # (seats,): the next in the same cell
    firsts: Indices  # (m,)
    excess: Integers  # (m,): how many samples a cell has too many


class Search(NamedTuple):
    lengths: Floats  # how far a source must be lowered for a chain to reach each cell
    steps: Indices  # (m, 3): the last step of that chain: its cell, its seat, and the place in the seat's row
    heap: Indices  # the cells that are reached from the front, and those that are done with from the back
    places: Indices  # in the heap


@either
def empty_search(size: int) -> Search:
    heap, places = np.empty(size, np.int32), np.empty(size, np.int32)
    return Search(np.full(size, np.inf), np.empty((size, 3), np.int32), heap, places)


@kernel
def settle(potentials: Floats, seats: Seats, search: Search, leap: float) -> int:
    """Balance every cell and return 0, or return the number of cells, at the end of the heap, that no chain leaves.

    A step longer than `leap` counts as none, since the rows may lack a shorter one.
    Writes `potentials`, `seats` and `search`.
    """
    size, reach, left = len(potentials), wide(_FIRST_REACH), 0
    while True:
        together, held = left * reach > _CROWD * size, wide(0)
        left = 0
        for source in range(size):
            while seats.excess[source] > 0:
                held = _offer(search, held, source, 0.0, wide(NONE), wide(0), wide(0))
                if together:
                    left += 1
                    break
                done, held = _explore(potentials, seats, search, held, reach, wide(1), leap)
                moved, held = _pass_on(potentials, seats, search, done, held, done >= reach), wide(0)
                if not moved and done < reach:
                    return done
                if not moved:
                    left += 1
                    break
        if not left:
            return 0
        if together:
            done, held = _explore(potentials, seats, search, held, size, left, leap)
            if not _pass_on(potentials, seats, search, done, held, False):
                return done
        reach = min(reach * _GROWTH, size + 1)


@helper
def _explore(
    potentials: Floats, seats: Seats, search: Search, held: int, reach: int, wanted: int, leap: float
) -> tuple[int, int]:
    """Visit cells in order until `wanted` of them have room. Returns how many are done with, and how many are held."""
    lengths, done, enough, here = search.lengths, 0, np.inf, 0.0
    while held and done < reach and lengths[at(search.heap[0])] - here <= leap:
        cell, held, done = _take(search, held), held - 1, done + 1
        search.heap[at(len(search.heap) - done)] = cell
        wanted -= seats.excess[at(cell)] < 0
        if not wanted:
            break
        seat, here = wide(seats.firsts[at(cell)]), lengths[at(cell)]
        while seat != NONE:
            start = here + (potentials[at(cell)] - seats.costs[at(seat), 0])
            for place in range(1, seats.cells.shape[1]):
                if seats.cells[at(seat), place] == NONE:
                    break
                other = at(seats.cells[at(seat), place])
                length = max(start + (seats.costs[at(seat), place] - potentials[other]), here)
                if length < min(lengths[other], enough):
                    held = _offer(search, held, wide(other), length, cell, seat, place)
                    enough = length if wanted == 1 and seats.excess[other] < 0 else enough
            seat = wide(seats.following[at(seat)])
    return done, held


@helper
def _pass_on(potentials: Floats, seats: Seats, search: Search, done: int, held: int, cut_short: bool) -> int:
    """Lower the cells until the chains to them are level, use those that end in room, and return how many did."""
    size, steps, moved = len(search.heap), search.steps, 0
    longest = search.lengths[at(search.heap[size - done])] if cut_short else 0.0
    for cell in search.heap[size - done :]:  # no lower than is of use, or the region could fall past cells unseen
        longest = max(longest, search.lengths[at(cell)] if seats.excess[at(cell)] < 0 else 0.0)
    for cell in search.heap[:held]:
        search.lengths[at(cell)] = np.inf
    for place in range(size - 1, size - done - 1, -1):
        end = cell = wide(search.heap[place])
        potentials[at(cell)] -= max(longest - search.lengths[at(cell)], 0.0)
        search.lengths[at(cell)] = np.inf
        if seats.excess[at(cell)] >= 0:
            continue
        while steps[cell, 0] != NONE and seats.cells[steps[cell, 1], 0] == steps[cell, 0]:  # or another chain took it
            cell = wide(steps[cell, 0])
        if steps[cell, 0] == NONE and seats.excess[cell] > 0:
            seats.excess[cell], seats.excess[end], moved = seats.excess[cell] - 1, seats.excess[end] + 1, moved + 1
            while end != cell:
                _move(seats, wide(steps[end, 1]), wide(steps[end, 2]))
                end = wide(steps[end, 0])
    return moved


@helper
def _move(seats: Seats, seat: int, place: int) -> None:
    cells, costs, following = seats.cells[seat], seats.costs[seat], seats.following
    before = seats.firsts[cells[0]]
    if before == seat:
        seats.firsts[cells[0]] = following[seat]
    else:
        while following[at(before)] != seat:
            before = following[at(before)]
        following[at(before)] = following[seat]
    cells[0], cells[place], costs[0], costs[place] = cells[place], cells[0], costs[place], costs[0]
    following[seat], seats.firsts[cells[0]] = seats.firsts[cells[0]], seat


@helper
def _offer(search: Search, held: int, cell: int, length: float, before: int, seat: int, column: int) -> int:
    new = search.lengths[at(cell)] == np.inf
    place = wide(held if new else search.places[at(cell)])
    search.lengths[at(cell)] = length
    search.steps[at(cell), 0], search.steps[at(cell), 1], search.steps[at(cell), 2] = before, seat, column
    while place:
        above = search.heap[at((place - 1) >> 1)]
        if search.lengths[at(above)] <= length:
            break
        search.heap[at(place)], search.places[at(above)] = above, place
        place = (place - 1) >> 1
    search.heap[at(place)], search.places[at(cell)] = cell, place
    return held + new


@helper
def _take(search: Search, held: int) -> int:
    heap, lengths = search.heap, search.lengths
    first, last, place = wide(heap[0]), heap[at(held - 1)], 0
    while 2 * place + 2 < held:
        child = 2 * place + 1 + (lengths[at(heap[at(2 * place + 2)])] < lengths[at(heap[at(2 * place + 1)])])
        if lengths[at(heap[at(child)])] >= lengths[at(last)]:
            break
        heap[at(place)], search.places[at(heap[at(child)])] = heap[at(child)], place
        place = child
    heap[at(place)], search.places[at(last)] = last, place
    return first
