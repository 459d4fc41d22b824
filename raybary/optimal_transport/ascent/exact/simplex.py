"""The exact ascent: the network simplex method, on short candidate lists and from good potentials.

Each sample starts whole in its best cell, and each cell's error in mass waits at the root. A stage lowers the
potentials of over-full subtrees, raises those of under-full ones, and pivots until each sample is in its power cell.
The pushes start small, so that most errors are settled nearby while the subtrees are small and pivots are cheap.
It ends when nothing waits at the root and no cell outside the lists is better: then there is no duality gap.
"""

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers
from raybary.optimal_transport.ascent.cloud import Plan, in_units
from raybary.optimal_transport.ascent.compiling.compiler import at, helper, kernel, wide
from raybary.optimal_transport.ascent.exact.basis import NONE, Tree, enlist, pivot, update_below
from raybary.optimal_transport.ascent.neighbours.candidates import renew
from raybary.optimal_transport.ascent.neighbours.cells import PowerCells, Shortlists
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, Diagram, rescan, squared_distance

_FIRST_PUSH = 0.2  # of a border's width
_GROWTH = 3.0
_STALLED = 0.8  # a stage that leaves more of the error than this may lack the candidates that it needs
_ACTIVE = 0.4  # samples this near a border, in its widths, are priced until they settle; the others once in a while
_BLOCK = 16  # samples priced for each pivot
_HEAVY = 4  # a sample that fills more cells than this outgrows its list


def ascend_exactly(lists: Shortlists, start: PowerCells) -> tuple[Floats, Plan]:
    """Optimal potentials and an optimal plan."""
    samples, cells, size = lists.samples, lists.cells, len(lists.cells)
    supplies, capacities = in_units(samples, cells)
    tree = Tree.empty(len(samples), size)
    _init_tree(tree, Diagram(samples.points, cells.points, start.potentials), start.choices.best, supplies, capacities)
    diagram = Diagram(samples.points, cells.points, potentials := tree.potentials[:size])
    widths, active = start.depths() * start.border_fraction(), np.empty(len(samples), np.int32)
    heavy = np.flatnonzero(supplies // _HEAVY > capacities.sum() // size)
    longest = 4 * samples.points.shape[1] * max(samples.extent, cells.extent) ** 2  # no potential need move further

    push, waiting, renewed = _FIRST_PUSH, np.inf, False
    while True:
        if not renewed:
            _push(tree, 1 / widths, push, longest)
            push = min(push * _GROWTH, 1e100)
        pivots = _pivot_to_optimum(tree, diagram, lists.candidates, heavy, lists.finder.among, _ACTIVE * widths, active)
        flows = tree.flows[:size]  # a cell's edge from a sample points down, so the positive ones go to the root
        before, waiting = waiting, int(flows[flows > 0].sum())
        if renewed and not pivots:
            renewed = False
        elif renewed or waiting == 0 or waiting > _STALLED * before:
            powers = tree.costs[size + 1 :] - potentials[tree.parents[size + 1 :]]
            renewed = bool(renew(lists.finder, lists.candidates, lists.listed_at, potentials, powers).any())
        if waiting == 0 and not renewed:
            return potentials.copy(), _plan(tree, supplies.sum())


def _plan(tree: Tree, total: int) -> Plan:
    nodes = np.flatnonzero(tree.flows).astype(np.int32)
    parents = tree.parents[nodes]
    samples = np.maximum(nodes, parents) - np.int32(tree.root + 1)
    return Plan(samples, np.minimum(nodes, parents), np.abs(tree.flows[nodes]) / total)


@kernel
def _init_tree(tree: Tree, diagram: Diagram, best: Indices, supplies: Integers, capacities: Integers) -> None:
    """Writes `tree`, with each sample in its `best` cell."""
    for cell in range(tree.root):
        tree.parents[cell], tree.flows[cell] = tree.root, -capacities[cell]
        tree.costs[cell] = tree.potentials[cell] = diagram.potentials[cell]
        tree.depths[cell] = 1
        enlist(tree, cell)
    for sample in range(len(best)):
        node, cell = tree.root + 1 + sample, wide(best[sample])
        tree.parents[node], tree.flows[node] = cell, supplies[sample]
        tree.costs[node] = squared_distance(diagram.samples, sample, diagram.points, cell)
        tree.flows[cell] += supplies[sample]


@kernel
def _push(tree: Tree, softness: Floats, push: float, longest: float) -> None:
    """Move each unbalanced subtree's potentials, by `push` times the harmonic mean of its cells' border widths.

    Writes `tree`.
    """
    cell = wide(tree.children[tree.root])
    while cell != NONE:
        if tree.flows[cell]:
            total, members = softness[cell], 1
            for place in range(update_below(tree, cell)):
                if tree.scratch[0, place] < tree.root:
                    total, members = total + softness[tree.scratch[0, place]], members + 1
            tree.costs[cell] -= min(push * members / total, longest) * np.sign(tree.flows[cell])
            update_below(tree, cell)
        cell = wide(tree.later[cell])


@kernel
def _pivot_to_optimum(
    tree: Tree, diagram: Diagram, lists: Candidates, heavy: Integers, among: Indices, reach: Floats, active: Indices
) -> int:
    """Pivot until no sample has a better cell on its list, and return how often.

    Writes `tree`, `active`, and the `heavy` samples' rows of `lists`.
    """
    total = 0
    while True:
        for sample in heavy:
            rescan(diagram, lists, sample, among)
            lists.bounds[sample] = -np.inf  # it held for the potentials of this moment only
        count = misplaced = 0
        for sample in range(len(active)):
            gain = _gain(tree, lists, sample)
            active[sample] = gain > -reach[at(tree.parents[tree.root + 1 + sample])]
            misplaced += gain > 0
        for sample in range(len(active)):
            near = active[sample]
            active[at(count)], count = sample, count + near
        pivots = _pivot_among(tree, lists, active, count) if misplaced else 0
        if pivots == 0:
            return total
        total += pivots


@helper
def _pivot_among(tree: Tree, lists: Candidates, active: Indices, count: int) -> int:
    """Block pricing: pivot on the best sample in each block of active ones, until a whole cycle makes no pivot."""
    idle = position = pivots = 0
    while idle < count:
        most, chosen = 0.0, 0
        for _ in range(min(_BLOCK, count)):
            sample = wide(active[at(position)])
            gain = _gain(tree, lists, sample)
            chosen, most = (sample if gain > most else chosen), max(most, gain)
            position = position + 1 if position + 1 < count else 0
        idle += _BLOCK
        if most > 0:
            best, least = 0, np.inf
            for place in range(lists.cells.shape[1]):
                power = lists.costs[at(chosen), place] - tree.potentials[at(lists.cells[at(chosen), place])]
                best, least = (place if power < least else best), min(least, power)
            cell, cost = wide(lists.cells[chosen, best]), lists.costs[chosen, best]
            if pivot(tree, tree.root + 1 + chosen, cell, cost, most):
                idle, pivots = 0, pivots + 1
    return pivots


@helper
def _gain(tree: Tree, lists: Candidates, sample: int) -> float:
    """Minus a sample's least reduced cost among its other candidates, less what rounding could explain."""
    node, least = at(tree.root + 1 + sample), np.inf
    current = tree.parents[node]
    for place in range(lists.cells.shape[1]):
        cell = lists.cells[at(sample), place]
        power = lists.costs[at(sample), place] - tree.potentials[at(cell)]
        least = min(least, power if cell != current else np.inf)
    power = tree.costs[node] - tree.potentials[at(current)]
    return power - least - 1e-15 * (abs(power) + tree.costs[node])
