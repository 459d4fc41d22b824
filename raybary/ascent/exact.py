"""The exact ascent, by successive shortest paths. It has no step size and no tolerance.

Invariant: every share lies in a power cell of its sample. Each path moves mass from an over-full cell to an under-full
one, so the ascent ends, with every cell full and no duality gap.
"""

from functools import lru_cache

import numpy as np

from raybary.arrays import Floats, Indices, Integers
from raybary.ascent import search as paths
from raybary.ascent.candidates import Candidates, Diagram, find_candidates, squared_distance
from raybary.ascent.cloud import Cloud, in_units
from raybary.ascent.plan import Plan
from raybary.ascent.compiler import helper, kernel
from raybary.ascent.search import Search
from raybary.ascent.shares import NONE, SHARE, Shares, fill, give

_SEARCHES_PER_CALL = 4096  # then Python gets its turn, so that Ctrl-C is heard
STATS = np.zeros(6)

def ascend_exactly(samples: Cloud, cells: Cloud, weights: Floats, threads: int = 1, allowance: float = 0.0) -> tuple[Floats, Plan]:
    """Optimal weights and an optimal plan, starting from `weights`."""
    count, size = len(samples), len(cells)
    supplies, capacities = in_units(samples, cells)
    diagram = Diagram(samples.points, cells.points, weights.copy())
    found = find_candidates(samples, cells, diagram.weights, threads)
    shares = Shares(np.empty(count + 4 * size, SHARE), np.array([count]), np.full(size, NONE, np.int32), -capacities)
    _seat_samples(diagram, found, shares, supplies)
    search = Search.empty(count, size, len(shares.pool))
    tolerated = (allowance * capacities).astype(np.int64)
    STATS[5] += np.maximum(shares.excess, 0).sum() / supplies.mean()
    while not _balance(diagram, found, shares, search, _scattered(size), tolerated):
        if shares.used[0] + 2 * size > len(shares.pool):
            shares = shares._replace(pool=np.concatenate((shares.pool, np.empty(2 * size, SHARE))))
            search = Search.empty(count, size, len(shares.pool))
    st = search.state[0]
    STATS[:5] += [st["number"], st["s1"], st["s2"], st["s3"], st["s4"]]
    pool = shares.pool[: shares.used[0]]
    held = np.flatnonzero(pool["amount"])
    return diagram.weights, Plan(pool["sample"][held], pool["cell"][held], pool["amount"][held] / supplies.sum())


@lru_cache(maxsize=32)
def _scattered(size: int) -> Indices:
    """The cells in no spatial order. Sweeping across would push all that is left over ahead, ever further."""
    return np.random.default_rng(size).permutation(size).astype(np.int32)


@kernel
def _seat_samples(diagram: Diagram, found: Candidates, shares: Shares, supplies: Integers) -> None:
    """Give each sample whole to its best cell."""
    for sample in range(len(supplies)):
        best, least, rival = 0, np.inf, np.inf
        for place in range(found.cells.shape[1]):
            power = found.costs[sample, place] - diagram.weights[np.uint64(found.cells[sample, place])]
            rival = min(rival, max(least, power))
            best = place if power < least else best
            least = min(least, power)
        cell, cost = np.int64(found.cells[sample, best]), found.costs[sample, best]
        shares.pool[sample].next = NONE
        fill(shares, sample, sample, cell, supplies[sample], cost, min(rival, found.bounds[sample]) - cost)
        shares.excess[cell] += supplies[sample]


@kernel
def _balance(
    diagram: Diagram, found: Candidates, shares: Shares, search: Search, order: Indices, tolerated: Integers
) -> bool:
    """Drain the over-full cells. False means that it must be called again, perhaps with a larger pool."""
    last = search.state[0].number + _SEARCHES_PER_CALL
    for source in order:
        while shares.excess[source] > tolerated[source]:
            if search.state[0].number == last or not _has_room(shares):
                return False
            paths.begin(search, np.int64(source))
            intact = True
            while intact and shares.excess[source] > tolerated[source] and _has_room(shares):
                target = paths.next_underfull(diagram, found, shares, search)
                intact = _move_mass(diagram, shares, search.via, source, target)
            paths.end(diagram, shares, search)
    return True


@helper
def _has_room(shares: Shares) -> bool:
    """A path makes at most one new share in each cell."""
    return shares.used[0] + len(shares.excess) <= len(shares.pool)


@helper
def _move_mass(diagram: Diagram, shares: Shares, via: Indices, source: int, target: int) -> bool:
    """Move all that fits along the path. Return whether each share on it has some left, for the search to go on."""
    pool, cell, narrowest = shares.pool, target, np.iinfo(np.int64).max
    while cell != source:
        narrowest = min(narrowest, pool[via[cell]].amount)
        cell = pool[via[cell]].cell
    amount, cell = min(narrowest, shares.excess[source], -shares.excess[target]), target
    while cell != source:
        share = pool[via[cell]]
        share.amount -= amount
        cost = squared_distance(diagram.samples, share.sample, diagram.points, cell)
        give(shares, share.sample, cell, amount, cost, diagram.weights)
        cell = share.cell
    shares.excess[source] -= amount
    shares.excess[target] += amount
    return amount < narrowest
