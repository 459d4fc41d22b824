"""Samples near a border, shared between its two cells. That makes the dual smooth, and gives it a Hessian."""

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud, Plan
from raybary.optimal_transport.ascent.compiling.compiler import at, helper, kernel, routine, wide
from raybary.optimal_transport.ascent.neighbours.cells import PowerCells, Shortlists, choose, find_depths, tally
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, Choices, Diagram, empty_choices, slope_ratio
from raybary.optimal_transport.ascent.newton.laplacian import Laplacian, empty_graph, empty_levels, solve

_STEPS = 8
_GOAL, _LOOSEST_GOAL = 0.2, 0.6  # imbalances


def balance_softly(lists: Candidates, samples: Cloud, cells: Cloud, start: Floats) -> tuple[Floats, Plan] | None:
    """For cells of few samples: a plan that shares the samples near borders, if a few Newton steps can balance it."""
    potentials, room = start.copy(), 2 * len(samples)
    plan = Plan(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
    extent = max(samples.extent, cells.extent)
    unevenness = len(samples) * float(samples.masses @ samples.masses)  # a heavy sample is shared by two cells at most
    goal = min(_GOAL * unevenness**1.5, _LOOSEST_GOAL)
    count = _balance(lists, samples.masses, cells.masses, extent, goal, potentials, plan)
    return (potentials, Plan(plan.samples[:count], plan.cells[:count], plan.masses[:count])) if count else None


@routine
def _balance(
    lists: Candidates, masses: Floats, quotas: Floats, extent: float, goal: float, potentials: Floats, plan: Plan
) -> int:
    """Writes `potentials` and `plan`, and returns the length of the plan, or 0."""
    count, size, imbalance = len(masses), len(quotas), np.inf
    choices, edges, levels = empty_choices(count), empty_graph(count), empty_levels(size, count)
    depths, slopes, gradient = np.empty(size), np.empty(size), np.empty(size)
    held, ridge, move = np.empty(size), np.empty(size), np.empty(size)
    for step in range(_STEPS + 1):
        choose(lists, potentials, choices, wide(0), count)
        tally(choices, masses, held)
        if not step:
            find_depths(choices, masses, held, extent, depths, move)
        for cell in range(size):
            slopes[cell], gradient[cell] = 0.25 / depths[cell], quotas[cell] - held[cell]
        shared, _ = share_borders(choices, masses, slopes, edges, gradient)
        before, imbalance = imbalance, 0.0
        for cell in range(size):
            imbalance += gradient[cell] ** 2 / quotas[cell]
        imbalance = np.sqrt(imbalance)
        if step and imbalance <= goal:
            return _write_plan(choices, masses, slopes, plan)
        if imbalance > 0.9 * before:
            break
        for cell in range(size):
            damping = 0.6 * (abs(gradient[cell]) + imbalance * quotas[cell]) + 1e-9 * quotas[cell]
            ridge[cell] = damping / depths[cell]
        borders = Laplacian(edges.first[:shared], edges.second[:shared], edges.weights[:shared])
        solve(borders, ridge, gradient, 0.03, move, levels)
        for cell in range(size):
            potentials[cell] += 0.9 * move[cell]
    return 0


@helper
def _write_plan(choices: Choices, masses: Floats, slopes: Floats, plan: Plan) -> int:
    count = 0
    for sample in range(len(masses)):
        best, second = choices.best[sample], choices.second[sample]
        shared = _share(slopes[at(best)] + slopes[at(second)], choices.gaps[sample]) * masses[sample]
        plan.samples[count], plan.cells[count], plan.masses[count] = sample, best, masses[sample] - shared
        plan.samples[count + 1], plan.cells[count + 1], plan.masses[count + 1] = sample, second, shared
        count += 1 + (shared > 0)
    return count


@helper
def _share(slope: float, gap: float) -> float:
    """A sample on a border gives half to its second cell, and one a whole width inside gives none."""
    return max(0.0, 0.5 - slope * gap)


@kernel
def share_borders(
    choices: Choices, masses: Floats, slopes: Floats, edges: Laplacian, gradient: Floats
) -> tuple[int, float]:
    """Writes `edges` and `gradient`, and returns the number of edges and the dual's loss."""
    count, loss = 0, 0.0
    for sample in range(len(masses)):
        best, second = at(choices.best[sample]), at(choices.second[sample])
        slope, mass = slopes[best] + slopes[second], masses[sample]
        shared = _share(slope, choices.gaps[sample])
        gradient[best] += shared * mass
        gradient[second] -= shared * mass
        loss += mass * shared * shared / (2 * slope)
        edges.weights[sample] = slope * mass if shared > 0 else 0.0
    for sample in range(len(masses)):
        weight = edges.weights[sample]
        edges.first[at(count)], edges.second[at(count)] = choices.best[sample], choices.second[sample]
        edges.weights[at(count)] = weight
        count += weight > 0
    return count, loss


def steep_borders(lists: Shortlists, state: PowerCells, depths: Floats) -> Laplacian:
    """The Hessian's edges at borders so steep that too few samples are shared there to show them."""
    edges = empty_graph(len(state.samples) * lists.finder.outward)
    diagram = Diagram(state.samples.points, state.cells.points, state.potentials)
    return edges.head(_find_steep(diagram, lists.candidates, state.choices, state.samples.masses, depths, edges))


@kernel
def _find_steep(
    diagram: Diagram, lists: Candidates, choices: Choices, masses: Floats, depths: Floats, edges: Laplacian
) -> int:
    """An edge for each sample whose nearest border is to the cell at its list's end, weighted by 1 / its steepness.

    Writes `edges`, and returns their number.
    """
    count, last = 0, lists.cells.shape[1] - 1
    for sample in range(len(edges.weights)):
        best, other = wide(choices.best[sample]), wide(lists.cells[sample, last])
        gap = lists.costs[sample, last] - diagram.potentials[at(other)] - choices.powers[sample]
        ratio = slope_ratio(diagram.points, best, wide(choices.second[sample]), other)
        if gap * ratio < choices.gaps[sample] and gap > depths[at(best)] / 2:
            edges.first[count], edges.second[count] = best, other
            edges.weights[count], count = ratio * masses[sample] / (3 * depths[at(best)]), count + 1
    return count
