"""Dijkstra's search over cells, outward from an over-full one. An edge moves a share, and its length is the slack.

Nearly every edge is far longer than the path to be found, so the search looks only up to a *horizon*, and widens
it when nothing is left inside. Invariant: each edge from a settled cell that ends inside the horizon has been relaxed.
"""

from typing import NamedTuple, Self

import numpy as np

from raybary.arrays import Floats, Indices, Integers
from raybary.ascent.candidates import Candidates, Diagram, rescan, squared_distance
from raybary.ascent.compiler import helper
from raybary.ascent.shares import NONE, Shares, put, take

_WIDENING = 3.0
_TINY = 1e-300
_STATE = np.dtype(
    [(name, np.float64) for name in ("horizon", "radius")]
    + [(name, np.int64) for name in ("queued", "settled", "opened", "number", "s1", "s2", "s3","s4")]
)


class Search(NamedTuple):
    state: np.ndarray  # one _STATE: how far the search has come, and how much of each list below is in use
    distances: Floats  # (m,): infinite until a cell is reached
    via: Indices  # (m,): the share whose move reached it
    queue: Indices  # a binary heap of reached cells, by distance
    places: Indices  # (m,): where a cell is in the queue
    settled: Indices
    opened: Indices  # shares taken off their cells' heaps
    beyond: Floats  # for each of those, its shortest edge past the horizon
    visits: Integers  # (n,): the number of the last search that opened each sample

    @classmethod
    def empty(cls, count: int, size: int, pool: int) -> Self:
        via, queue, places, settled = np.empty((4, size), np.int32)
        opened, beyond, visits = np.empty(pool, np.int32), np.empty(pool), np.zeros(count, np.int64)
        return cls(np.zeros(1, _STATE), np.full(size, np.inf), via, queue, places, settled, opened, beyond, visits)


@helper
def begin(search: Search, source: int) -> None:
    state = search.state[0]
    state.horizon, state.radius = _TINY, 0.0
    state.queued = state.settled = state.opened = 0
    state.number += 1
    _enqueue(search, source, 0.0, NONE)


@helper
def next_underfull(diagram: Diagram, found: Candidates, shares: Shares, search: Search) -> int:
    """Settle cells in order of distance, and return the first that has room. It can be called again to go on."""
    state = search.state[0]
    while True:
        if state.queued and search.distances[search.queue[0]] <= state.horizon:
            cell = _dequeue(search)
            state.radius = search.distances[cell]
            state.s1 += 1
            search.settled[state.settled] = cell
            state.settled += 1
            if shares.excess[cell] < 0:
                state.horizon = state.radius  # so that going on starts by widening, which opens this cell
                return cell
            first, pending = state.settled - 1, state.opened
        else:
            state.horizon = _WIDENING * _nearest_beyond(diagram, shares, search) + _TINY
            state.s4 += state.settled
            first, pending = 0, 0
        _advance(diagram, found, shares, search, first, pending)


@helper
def end(diagram: Diagram, shares: Shares, search: Search) -> None:
    """Lower the weights of the settled cells, which takes the slack out of every path found, and tidy up."""
    state = search.state[0]
    for cell in search.settled[: state.settled]:
        diagram.weights[cell] -= state.radius - search.distances[cell]
        search.distances[cell] = np.inf
    for cell in search.queue[: state.queued]:
        search.distances[cell] = np.inf
    for share in search.opened[: state.opened]:
        if shares.pool[share].amount > 0:
            put(shares, share)
        else:
            shares.pool[share].cell = NONE


@helper
def _nearest_beyond(diagram: Diagram, shares: Shares, search: Search) -> float:
    state = search.state[0]
    nearest = search.distances[search.queue[0]] if state.queued else np.inf
    for place in range(state.opened):
        nearest = min(nearest, search.beyond[place])
    for cell in search.settled[: state.settled]:
        nearest = min(nearest, _next_share(diagram, shares, search, cell))
    return max(nearest, state.radius)


@helper
def _next_share(diagram: Diagram, shares: Shares, search: Search, cell: int) -> float:
    """A lower bound on the distance through any share that is still on a cell's heap."""
    root = shares.roots[cell]
    return np.inf if root == NONE else search.distances[cell] + (shares.pool[root].key + diagram.weights[cell])


@helper
def _advance(diagram: Diagram, found: Candidates, shares: Shares, search: Search, first: int, pending: int) -> None:
    """Restore the invariant, for the settled cells from `first` on and the opened shares from `pending` on."""
    state = search.state[0]
    while True:
        if pending < state.opened:
            if search.beyond[pending] < state.horizon:
                search.beyond[pending] = _relax(diagram, found, shares, search, search.opened[pending])
            pending += 1
        elif first == state.settled:
            return
        elif _next_share(diagram, shares, search, search.settled[first]) < state.horizon:
            share = take(shares, search.settled[first])
            sample = shares.pool[share].sample
            # All shares of one sample have the same edges.
            search.beyond[state.opened] = np.inf if search.visits[sample] == state.number else -np.inf
            search.visits[sample] = state.number
            search.opened[state.opened] = share
            state.opened += 1
        else:
            first += 1


@helper
def _relax(diagram: Diagram, found: Candidates, shares: Shares, search: Search, share: int) -> float:
    """Follow a share's edges inside the horizon, refresh its key, and return its shortest edge beyond."""
    state, record, weights = search.state[0], shares.pool[share], diagram.weights
    sample, home = np.uint64(record.sample), np.uint64(record.cell)
    start, power = search.distances[home], record.cost - weights[home]
    state.s2 += 1
    if start + (found.bounds[sample] - power) < state.horizon:
        state.s3 += 1
        rescan(diagram, found, np.int64(sample))
    bound = found.bounds[sample]
    listed = start + (bound - power) >= state.horizon  # if not, the sample nearly ties in more cells than a list holds
    beyond, rival = (start + (bound - power), bound) if listed else (np.inf, np.inf)
    for place in range(found.cells.shape[1] if listed else len(weights)):
        cell = np.uint64(found.cells[sample, place] if listed else place)
        cost = found.costs[sample, place] if listed else squared_distance(diagram.samples, sample, diagram.points, cell)
        other = cost - weights[cell] if cell != home else np.inf
        rival = min(rival, other)
        distance = start + (other - power)
        if distance >= state.horizon:
            beyond = min(beyond, distance)
            continue
        distance = max(distance, state.radius)  # rounding must not lead backwards
        if distance < search.distances[cell]:
            _enqueue(search, np.int64(cell), distance, share)
            if shares.excess[cell] < 0:
                state.horizon = distance
    record.key = rival - record.cost
    return beyond


@helper
def _enqueue(search: Search, cell: int, distance: float, share: int) -> None:
    state, queue = search.state[0], search.queue
    place = np.int64(search.places[cell])
    if search.distances[cell] == np.inf:
        place = state.queued
        state.queued += 1
    search.distances[cell], search.via[cell] = distance, share
    while place > 0 and search.distances[queue[(place - 1) >> 1]] > distance:
        _seat(search, queue[(place - 1) >> 1], place)
        place = (place - 1) >> 1
    _seat(search, cell, place)


@helper
def _dequeue(search: Search) -> int:
    state, queue, distances = search.state[0], search.queue, search.distances
    state.queued -= 1
    nearest, last, place = queue[0], queue[state.queued], 0
    while 2 * place + 1 < state.queued:
        left = 2 * place + 1
        child = left + 1 if distances[queue[left + 1]] < distances[queue[left]] else left  # `last` pads the end
        if distances[queue[child]] >= distances[last]:
            break
        _seat(search, queue[child], place)
        place = child
    _seat(search, last, place)
    return np.int64(nearest)


@helper
def _seat(search: Search, cell: int, place: int) -> None:
    search.queue[place], search.places[cell] = cell, place
