"""Shortest augmenting paths: each moves one sample across every border between an over-full cell and one with room.

Every sample stays in its best cell throughout. Dijkstra's algorithm finds how far the potentials around an over-full
cell must be lowered for such a path to have zero reduced cost.
"""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers
from raybary.optimal_transport.ascent.compiling.compiler import at, helper, wide

NONE = -1
_CROWD = 8  # when searches from each source would cover the cells this many times over, all search together
_FIRST_REACH, _GROWTH = 16, 4  # the cells that a search may look at: near errors are settled before far ones


class Residual(NamedTuple):
    """The residual graph: a row for each movable sample, with its arcs to other cells."""

    cells: Indices  # (rows, k): its current cell, and then others, up to the first NONE
    costs: Floats  # (rows, k)
    following: Indices  # (rows,): the next in the same cell
    firsts: Indices  # (m,)
    excess: Integers  # (m,): how many samples a cell has too many


class Search(NamedTuple):
    lengths: Floats  # (m,): the shortest path's reduced cost, from a source to each cell
    steps: Indices  # (m, 3): that path's last arc: the cell that it leaves, and its row and column in the graph
    heap: Indices  # the queue at the front, and the finished cells at the back
    places: Indices  # in the heap


def empty_search(size: int) -> Search:
    heap, places = np.empty(size, np.int32), np.empty(size, np.int32)
    return Search(np.full(size, np.inf), np.empty((size, 3), np.int32), heap, places)


@helper
def augment_all(potentials: Floats, graph: Residual, search: Search, leap: float) -> int:
    """Balance every cell and return 0, or return the number of cells, at the end of the heap, that no path leaves.

    A step longer than `leap` counts as none, since the rows may lack a shorter one.
    Writes `potentials`, `graph` and `search`.
    """
    size, reach, left = len(potentials), wide(_FIRST_REACH), 0
    while True:
        together, queued = left * reach > _CROWD * size, wide(0)
        left = 0
        for source in range(size):
            while graph.excess[source] > 0:
                queued = _push(search, queued, source, 0.0, wide(NONE), wide(0), wide(0))
                if together:
                    left += 1
                    break
                done, queued = _dijkstra(potentials, graph, search, queued, reach, wide(1), leap)
                moved, queued = _augment(potentials, graph, search, done, queued, done >= reach), wide(0)
                if not moved and done < reach:
                    return done
                if not moved:
                    left += 1
                    break
        if not left:
            return 0
        if together:
            done, queued = _dijkstra(potentials, graph, search, queued, size, left, leap)
            if not _augment(potentials, graph, search, done, queued, False):
                return done
        reach = min(reach * _GROWTH, size + 1)


@helper
def _dijkstra(
    potentials: Floats, graph: Residual, search: Search, queued: int, reach: int, wanted: int, leap: float
) -> tuple[int, int]:
    """Visit cells in order until `wanted` of them have room. Returns how many are finished, and how many queued."""
    lengths, done, enough, here = search.lengths, 0, np.inf, 0.0
    while queued and done < reach and lengths[at(search.heap[0])] - here <= leap:
        cell, queued, done = _pop(search, queued), queued - 1, done + 1
        search.heap[at(len(search.heap) - done)] = cell
        wanted -= graph.excess[at(cell)] < 0
        if not wanted:
            break
        row, here = wide(graph.firsts[at(cell)]), lengths[at(cell)]
        while row != NONE:
            start = here + (potentials[at(cell)] - graph.costs[at(row), 0])
            for place in range(1, graph.cells.shape[1]):
                if graph.cells[at(row), place] == NONE:
                    break
                other = at(graph.cells[at(row), place])
                length = max(start + (graph.costs[at(row), place] - potentials[other]), here)
                if length < min(lengths[other], enough):
                    queued = _push(search, queued, wide(other), length, cell, row, place)
                    enough = length if wanted == 1 and graph.excess[other] < 0 else enough
            row = wide(graph.following[at(row)])
    return done, queued


@helper
def _augment(potentials: Floats, graph: Residual, search: Search, done: int, queued: int, cut_short: bool) -> int:
    """Update the potentials, augment along the paths that end in a cell with room, and return their number."""
    size, steps, moved = len(search.heap), search.steps, 0
    longest = search.lengths[at(search.heap[size - done])] if cut_short else 0.0
    for cell in search.heap[size - done :]:  # no lower than is of use, or the region could fall past cells unseen
        longest = max(longest, search.lengths[at(cell)] if graph.excess[at(cell)] < 0 else 0.0)
    for cell in search.heap[:queued]:
        search.lengths[at(cell)] = np.inf
    for place in range(size - 1, size - done - 1, -1):
        end = cell = wide(search.heap[place])
        potentials[at(cell)] -= max(longest - search.lengths[at(cell)], 0.0)
        search.lengths[at(cell)] = np.inf
        if graph.excess[at(cell)] >= 0:
            continue
        while steps[cell, 0] != NONE and graph.cells[steps[cell, 1], 0] == steps[cell, 0]:  # or another path took it
            cell = wide(steps[cell, 0])
        if steps[cell, 0] == NONE and graph.excess[cell] > 0:
            graph.excess[cell], graph.excess[end], moved = graph.excess[cell] - 1, graph.excess[end] + 1, moved + 1
            while end != cell:
                _move(graph, wide(steps[end, 1]), wide(steps[end, 2]))
                end = wide(steps[end, 0])
    return moved


@helper
def _move(graph: Residual, row: int, place: int) -> None:
    cells, costs, following = graph.cells[row], graph.costs[row], graph.following
    before = graph.firsts[cells[0]]
    if before == row:
        graph.firsts[cells[0]] = following[row]
    else:
        while following[at(before)] != row:
            before = following[at(before)]
        following[at(before)] = following[row]
    cells[0], cells[place], costs[0], costs[place] = cells[place], cells[0], costs[place], costs[0]
    following[row], graph.firsts[cells[0]] = graph.firsts[cells[0]], row


@helper
def _push(search: Search, queued: int, cell: int, length: float, before: int, row: int, column: int) -> int:
    new = search.lengths[at(cell)] == np.inf
    place = wide(queued if new else search.places[at(cell)])
    search.lengths[at(cell)] = length
    search.steps[at(cell), 0], search.steps[at(cell), 1], search.steps[at(cell), 2] = before, row, column
    while place:
        above = search.heap[at((place - 1) >> 1)]
        if search.lengths[at(above)] <= length:
            break
        search.heap[at(place)], search.places[at(above)] = above, place
        place = (place - 1) >> 1
    search.heap[at(place)], search.places[at(cell)] = cell, place
    return queued + new


@helper
def _pop(search: Search, queued: int) -> int:
    heap, lengths = search.heap, search.lengths
    first, last, place = wide(heap[0]), heap[at(queued - 1)], 0
    while 2 * place + 2 < queued:
        child = 2 * place + 1 + (lengths[at(heap[at(2 * place + 2)])] < lengths[at(heap[at(2 * place + 1)])])
        if lengths[at(heap[at(child)])] >= lengths[at(last)]:
            break
        heap[at(place)], search.places[at(heap[at(child)])] = heap[at(child)], place
        place = child
    heap[at(place)], search.places[at(last)] = last, place
    return first
