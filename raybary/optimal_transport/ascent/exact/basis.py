"""The plan while the exact ascent works on it: a spanning tree whose edges carry all the mass (a simplex basis).

Nodes 0 to m − 1 are the cells, node m is the root, and the samples follow. An edge joins a sample to a cell that holds
some of it, or a cell to the root, which takes up what the cells below hold too much or too little.

Invariants:
- The potentials at the two ends of an edge sum to its cost. A cell's is its potential φ, and a sample's its power.
- `flows[node]` is the mass that moves up from a node to its parent. An edge that points down is never empty, which
  rules out cycling (Cunningham's strongly feasible trees).
- Most samples lie whole in one cell. Such a leaf is on no list of children and has no stored potential or depth,
  so the cost of a pivot does not grow with the number of samples.
"""

from typing import NamedTuple, Self

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers
from raybary.optimal_transport.ascent.compiling.compiler import at, helper, wide

NONE, _UNLISTED = -1, -2
_ROUNDING = 2.0**-51


class Tree(NamedTuple):
    root: int
    parents: Indices
    flows: Integers
    costs: Floats  # of the edge to the parent
    potentials: Floats
    depths: Indices
    children: Indices  # the first; the others follow by `later`
    later: Indices
    earlier: Indices
    scratch: Indices  # two rows, each with room for every listed node

    @classmethod
    def empty(cls, count: int, size: int) -> Self:
        nodes = size + 1 + count
        parents, depths = np.zeros((2, nodes), np.int32)
        children, later = np.full((2, nodes), NONE, np.int32)
        earlier, flows = np.full(nodes, _UNLISTED, np.int32), np.zeros(nodes, np.int64)
        costs, potentials = np.zeros((2, nodes))
        scratch = np.empty((2, 2 * size + 4), np.int32)
        return cls(size, parents, flows, costs, potentials, depths, children, later, earlier, scratch)


@helper
def pivot(tree: Tree, sample: int, cell: int, cost: float, gain: float) -> bool:
    """Send mass round the cycle that an edge from `sample` to `cell` closes, and swap it for the edge that empties.

    Return False, and change nothing, if the `gain` in power could be rounding alone.
    """
    down, up = tree.scratch[0], tree.scratch[1]  # the mass goes down one side to the sample, and up the other
    downs, ups = _find_cycle(tree, sample, cell, down, up)
    amount, leaving, on_way_up, magnitude = np.iinfo(np.int64).max, 0, False, cost
    for place in range(downs):
        magnitude += abs(tree.potentials[at(down[place])])
        if np.uint64(tree.flows[at(down[place])]) < np.uint64(amount):  # 0 <= flow < amount, in one test
            amount, leaving = tree.flows[at(down[place])], place
    for place in range(ups):
        magnitude += abs(tree.potentials[at(up[place])])
        if np.uint64(-1 - tree.flows[at(up[place])]) < np.uint64(amount):  # 0 < -flow <= amount
            amount, leaving, on_way_up = -tree.flows[at(up[place])], place, True
    if gain <= _ROUNDING * magnitude:
        return False
    if amount:
        for place in range(downs):
            tree.flows[at(down[place])] -= amount
        for place in range(ups):
            tree.flows[at(up[place])] += amount
    if on_way_up:
        _reroot(tree, up, leaving, sample, -amount, cost)
    else:
        _reroot(tree, down, leaving, cell, amount, cost)
    return True


@helper
def _find_cycle(tree: Tree, sample: int, cell: int, down: Indices, up: Indices) -> tuple[int, int]:
    """List the nodes from the sample, and from the cell, up to where their paths meet."""
    first, second = wide(sample), wide(cell)
    current = at(tree.parents[at(first)])
    tree.potentials[at(first)] = tree.costs[at(first)] - tree.potentials[current]
    difference, downs, ups = tree.depths[current] + 1 - tree.depths[at(second)], 0, 0
    for _ in range(difference):
        down[downs], first, downs = first, wide(tree.parents[at(first)]), downs + 1
    for _ in range(-difference):
        up[ups], second, ups = second, wide(tree.parents[at(second)]), ups + 1
    while first != second:
        down[at(downs)], first, downs = first, wide(tree.parents[at(first)]), downs + 1
        up[at(ups)], second, ups = second, wide(tree.parents[at(second)]), ups + 1
    return downs, ups


@helper
def _reroot(tree: Tree, path: Indices, last: int, parent: int, flow: int, cost: float) -> None:
    """Cut the edge above `path[last]`, reverse the path, and attach its first node to `parent`."""
    old_parent, top = tree.parents[at(path[last])], wide(path[0])
    for place in range(last + 1):
        _unlist(tree, path[place])
    above = wide(parent)
    for place in range(last + 1):
        node = at(path[place])
        tree.parents[node], above = above, wide(node)
        tree.flows[node], flow = flow, -tree.flows[node]
        tree.costs[node], cost = cost, tree.costs[node]
    for place in range(last, -1, -1):
        if path[place] < tree.root or tree.children[at(path[place])] != NONE:
            enlist(tree, path[place])
    if old_parent > tree.root and tree.children[at(old_parent)] == NONE:
        _unlist(tree, old_parent)
    if parent > tree.root and tree.earlier[at(parent)] == _UNLISTED:
        top = wide(parent)
        enlist(tree, top)
    update_below(tree, top)


@helper
def update_below(tree: Tree, top: int) -> int:
    """Work out the potentials and depths of a node and of all below it, from its parent's.

    Those below are left at the start of `scratch[0]`, and their number is returned.
    """
    queue, head, tail = tree.scratch[0], 0, 0
    node, sibling = at(top), np.int32(NONE)
    while True:
        parent = at(tree.parents[node])
        tree.potentials[node] = tree.costs[node] - tree.potentials[parent]
        tree.depths[node] = tree.depths[parent] + 1
        queue[at(tail)] = tree.children[node]  # written either way, and kept only if there is one: no branch
        tail += tree.children[node] != NONE
        queue[at(tail)] = sibling
        tail += sibling != NONE
        if head == tail:
            return tail
        node, head = at(queue[at(head)]), head + 1
        sibling = tree.later[node]


@helper
def enlist(tree: Tree, node: int) -> None:
    parent = at(tree.parents[at(node)])
    following = tree.children[parent]
    tree.later[at(node)], tree.earlier[at(node)], tree.children[parent] = following, NONE, node
    if following != NONE:
        tree.earlier[at(following)] = node


@helper
def _unlist(tree: Tree, node: int) -> None:
    preceding, following = tree.earlier[at(node)], tree.later[at(node)]
    if preceding == _UNLISTED:
        return
    if preceding == NONE:
        tree.children[at(tree.parents[at(node)])] = following
    else:
        tree.later[at(preceding)] = following
    if following != NONE:
        tree.earlier[at(following)] = preceding
    tree.earlier[at(node)] = _UNLISTED
