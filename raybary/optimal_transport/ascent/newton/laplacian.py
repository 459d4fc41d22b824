"""A weighted graph over the cells, and linear systems in its Laplacian.

They are solved by conjugate gradients, preconditioned by algebraic multigrid: each coarser graph aggregates strongly
connected nodes. So the number of iterations hardly grows with the size of the graph.
"""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices
from raybary.optimal_transport.ascent.compiling.compiler import at, either, helper, kernel, wide

_CONJUGATE_STEPS = 60
_GROUP, _STRONG = 4, 0.25  # the nodes that start a group, and their weakest edge against the strongest
_OVERCORRECTION = 1.5  # piecewise constant interpolation makes the coarse correction too small
_ALONE, _UNSEEN = -1, -2


class Laplacian(NamedTuple):
    first: Indices  # the two cells of each edge; a pair may have several
    second: Indices
    weights: Floats

    def head(self, count: int) -> "Laplacian":
        return Laplacian(self.first[:count], self.second[:count], self.weights[:count])

    def joined(self, other: "Laplacian") -> "Laplacian":
        if not len(other.weights):
            return self
        return Laplacian(*(np.append(getattr(self, name), getattr(other, name)) for name in self._fields))

    def solve(self, ridge: Floats, gradient: Floats, tolerance: float = 0.03) -> Floats:
        """The step for which (Laplacian + diag(ridge)) step = gradient, to this relative tolerance."""
        step = np.empty(len(gradient))
        solve(self, ridge, gradient, tolerance, step, empty_levels(len(gradient), len(self.weights)))
        return step


class Levels(NamedTuple):
    """Scratch: the graph and the coarser ones, with the nodes of each after those of the last."""

    nodes: Indices  # rows for: where each node's edges start, its group, the group's next member, a mark
    values: Floats  # rows for: the ridge, 1 / the diagonal, right-hand side, solution, and three for CG
    neighbours: Indices
    weights: Floats


@either
def empty_graph(count: int) -> Laplacian:
    return Laplacian(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count))


@either
def empty_levels(size: int, edges: int) -> Levels:
    nodes, room = 2 * size + 2, 4 * edges + 2
    return Levels(np.empty((5, nodes), np.int32), np.empty((7, nodes)), np.empty(room, np.int32), np.empty(room))


@kernel
def solve(graph: Laplacian, ridge: Floats, gradient: Floats, tolerance: float, step: Floats, work: Levels) -> None:
    """Writes `step` and `work`."""
    size, residual, guess, direction, image = len(step), work.values[4], work.values[3], work.values[5], work.values[6]
    _list_edges(graph, size, work)
    for cell in range(size):
        work.values[0, cell], residual[cell], step[cell], direction[cell] = ridge[cell], gradient[cell], 0.0, 0.0
    bounds = work.nodes[4]  # of the levels
    bounds[0], bounds[1], depth = 0, size, wide(0)
    while bounds[depth + 1] > bounds[depth]:
        bounds[depth + 2] = _coarsen(work, wide(bounds[depth]), wide(bounds[depth + 1]))
        depth += 1
    previous, enough = np.inf, 0.0
    for _ in range(_CONJUGATE_STEPS):
        _v_cycle(work, residual, depth)
        remaining = curvature = 0.0
        for cell in range(size):
            remaining += residual[cell] * guess[cell]
        enough = max(enough, tolerance**2 * remaining)
        if not remaining > enough:
            return
        for cell in range(size):
            direction[cell] = guess[cell] + remaining / previous * direction[cell]
        for cell in range(size):
            image[cell] = _row_product(work, direction, cell)
            curvature += image[cell] * direction[cell]
        if not curvature > 0:
            return
        for cell in range(size):
            step[cell] += remaining / curvature * direction[cell]
            residual[cell] -= remaining / curvature * image[cell]
        previous = remaining


@helper
def _list_edges(graph: Laplacian, size: int, work: Levels) -> None:
    """Each node's neighbours, once each."""
    starts, marks, half = work.nodes[0], work.nodes[3], len(work.neighbours) // 2
    for cell in range(size + 1):
        starts[cell], marks[cell] = 0, -1
    for edge in range(len(graph.weights)):
        starts[at(graph.first[edge])] += 1
        starts[at(graph.second[edge])] += 1
    for cell in range(size + 1):
        starts[cell] += starts[cell - 1] if cell else half
    for edge in range(len(graph.weights)):
        for node, other in ((graph.first[edge], graph.second[edge]), (graph.second[edge], graph.first[edge])):
            starts[at(node)] -= 1
            work.neighbours[at(starts[at(node)])], work.weights[at(starts[at(node)])] = other, graph.weights[edge]
    count = 0
    for cell in range(size):
        begin, starts[cell] = starts[cell], count
        for edge in range(begin, starts[cell + 1]):
            if work.neighbours[at(edge)] != cell:
                count = _add_edge(work, cell, wide(work.neighbours[at(edge)]), work.weights[at(edge)], count)
    starts[size] = count


@helper
def _add_edge(work: Levels, node: int, other: int, weight: float, count: int) -> int:
    place = work.nodes[3, at(other)]
    new = place < work.nodes[0, at(node)]
    work.weights[at(count)], place = 0.0, count if new else place
    work.nodes[3, at(other)], work.neighbours[at(place)] = place, other
    work.weights[at(place)] += weight
    return count + new


@helper
def _coarsen(work: Levels, start: int, stop: int) -> int:
    """Add the graph of these nodes' groups, if there is room for it, and return where its nodes stop."""
    starts, groups, following, firsts = work.nodes[0], work.nodes[1], work.nodes[2], work.nodes[3]
    count, end = wide(starts[stop]), stop
    room = 2 * count - starts[start] < len(work.neighbours)
    for node in range(start, stop):
        groups[node] = _UNSEEN
    for node in range(start, stop):
        total, strongest, partner = 0.0, 0.0, node
        for edge in range(starts[node], starts[node + 1]):
            weight = work.weights[at(edge)]
            partner = work.neighbours[at(edge)] if weight > strongest else partner
            total, strongest = total + weight, max(strongest, weight)
        work.values[1, node] = 1 / (total + work.values[0, node])
        if groups[node] != _UNSEEN:
            continue
        if not room or total <= work.values[0, node]:  # its ridge dominates, so it needs no coarse correction
            groups[node] = _ALONE
        elif groups[partner] != _UNSEEN:
            groups[node] = groups[partner]
        else:
            groups[node] = groups[partner] = end
            members, end = 2, end + 1
            for edge in range(starts[node], starts[node + 1]):
                other = at(work.neighbours[at(edge)])
                if members < _GROUP and groups[other] == _UNSEEN and work.weights[at(edge)] > _STRONG * strongest:
                    groups[other], members = end - 1, members + 1
    for group in range(stop, end):
        firsts[group], following[group] = -1, -1
    for node in range(start, stop):
        if groups[node] >= 0:
            following[node], following[groups[node]] = following[groups[node]], node
    for group in range(stop, end):
        node, ridge = following[group], 0.0
        while node >= 0:
            ridge += work.values[0, node]
            for edge in range(starts[node], starts[node + 1]):
                other = wide(groups[at(work.neighbours[at(edge)])])
                if other == _ALONE:
                    ridge += work.weights[at(edge)]
                elif other != group:
                    count = _add_edge(work, group, other, work.weights[at(edge)], count)
            node = following[node]
        work.values[0, group], starts[group + 1] = ridge, count
    return end


@helper
def _v_cycle(work: Levels, residual: Floats, depth: int) -> None:
    """The preconditioner: Gauss-Seidel sweeps down the levels, restricting the residual, and then back up."""
    starts, groups, bounds = work.nodes[0], work.nodes[1], work.nodes[4]
    inverses, rhs, solution = work.values[1], work.values[2], work.values[3]
    for node in range(bounds[depth]):
        rhs[node], solution[node] = residual[node] if node < bounds[1] else 0.0, 0.0
    for level in range(depth):
        for node in range(bounds[level], bounds[level + 1]):
            solution[at(node)] = (rhs[at(node)] + _adjacent_sum(work, starts, solution, node)) * inverses[at(node)]
        for node in range(bounds[level], bounds[level + 1]):
            if groups[at(node)] >= 0:
                rhs[at(groups[at(node)])] += rhs[at(node)] - _row_product(work, solution, node)
    for level in range(depth - 1, -1, -1):
        for node in range(bounds[level], bounds[level + 1]):
            if groups[at(node)] >= 0:
                solution[at(node)] += _OVERCORRECTION * solution[at(groups[at(node)])]
        for node in range(bounds[level + 1] - 1, bounds[level] - 1, -1):
            solution[at(node)] = (rhs[at(node)] + _adjacent_sum(work, starts, solution, node)) * inverses[at(node)]


@helper
def _adjacent_sum(work: Levels, starts: Indices, values: Floats, node: int) -> float:
    total = 0.0
    for edge in range(at(starts[at(node)]), at(starts[at(node + 1)])):
        total += work.weights[edge] * values[at(work.neighbours[edge])]
    return total


@helper
def _row_product(work: Levels, values: Floats, node: int) -> float:
    """The node's row of the matrix times `values`. Differences keep it exact where a whole region has moved far."""
    value = values[at(node)]
    total = work.values[0, at(node)] * value
    for edge in range(at(work.nodes[0, at(node)]), at(work.nodes[0, at(node + 1)])):
        total += work.weights[edge] * (value - values[at(work.neighbours[edge])])
    return total
