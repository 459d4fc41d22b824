"""The plan while the exact ascent works on it. A *share* is the part of one sample that one cell holds.

Each cell keeps its shares in a pairing heap, those nearest its border first, so that a search in a cell of a million
samples touches only the few that could leave. Invariant: `key + φ[cell]` is at most the share's *slack*, the rise
in power if it moved to its next-best cell. Weights only fall, so a stale key stays a lower bound.
"""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Indices, Integers
from raybary.ascent.compiler import helper

NONE = -1
SHARE = np.dtype(
    [
        ("key", np.float64),
        ("cost", np.float64),
        ("amount", np.int64),
        ("sample", np.int32),
        ("cell", np.int32),
        ("child", np.int32),
        ("sibling", np.int32),
        ("next", np.int32),  # the sample's next share. Share s is the first of sample s
    ],
    align=True,
)


class Shares(NamedTuple):
    pool: np.ndarray  # of SHARE. An emptied share leaves its cell's heap and waits for its sample to reuse it
    used: Integers  # (1,): how much of the pool
    roots: Indices  # (m,): the top of each cell's heap
    excess: Integers  # (m,): what a cell holds beyond its capacity


@helper
def _meld(pool: np.ndarray, first: int, second: int) -> int:
    if pool[second].key < pool[first].key:
        first, second = second, first
    pool[second].sibling = pool[first].child
    pool[first].child = second
    return first


@helper
def put(shares: Shares, share: int) -> None:
    """Add a share to its cell's heap."""
    cell = shares.pool[share].cell
    shares.pool[share].child = NONE
    root = shares.roots[cell]
    shares.roots[cell] = share if root == NONE else _meld(shares.pool, np.int64(root), np.int64(share))


@helper
def take(shares: Shares, cell: int) -> int:
    """Remove the top of a cell's heap. Its children are melded in pairs, and then the pairs from last to first."""
    pool, top = shares.pool, np.int64(shares.roots[cell])
    child, pairs = np.int64(pool[top].child), np.int64(NONE)
    while child != NONE:
        pair, partner = child, np.int64(pool[child].sibling)
        child = np.int64(NONE)
        if partner != NONE:
            child = np.int64(pool[partner].sibling)
            pair = _meld(pool, pair, partner)
        pool[pair].sibling = pairs
        pairs = pair
    root = pairs
    if root != NONE:
        pairs = np.int64(pool[root].sibling)
        while pairs != NONE:
            following = np.int64(pool[pairs].sibling)
            root = _meld(pool, root, pairs)
            pairs = following
    shares.roots[cell] = root
    return top


@helper
def give(shares: Shares, sample: int, cell: int, amount: int, cost: float, weights: Floats) -> None:
    """Add to a sample's share in a cell where it has no slack, making that share if there is none."""
    pool, share, vacant = shares.pool, np.int64(sample), np.int64(NONE)
    while share != NONE:
        if pool[share].cell == cell:
            pool[share].amount += amount
            return
        if pool[share].cell == NONE:
            vacant = share
        share = np.int64(pool[share].next)
    if vacant == NONE:
        vacant = shares.used[0]
        shares.used[0] += 1
        pool[vacant].next = pool[sample].next
        pool[sample].next = vacant
    fill(shares, vacant, sample, cell, amount, cost, -weights[cell])


@helper
def fill(shares: Shares, share: int, sample: int, cell: int, amount: int, cost: float, key: float) -> None:
    record = shares.pool[share]
    record.sample, record.cell, record.amount, record.cost, record.key = sample, cell, amount, cost, key
    put(shares, share)
