"""Damped Newton steps, which bring the cells near balance far sooner than moving samples one by one.

On samples the dual is piecewise linear. Sharing each sample that lies near a border between its two cells makes it
smooth, with a graph Laplacian over the cells for its Hessian. That also shows errors of less than one sample, which
add up over a region and would otherwise have to travel far.
"""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers, Mask
from raybary.optimal_transport.ascent.cloud import grain
from raybary.optimal_transport.ascent.compiling.compiler import at, kernel
from raybary.optimal_transport.ascent.moments import cell_moments
from raybary.optimal_transport.ascent.neighbours.cells import PowerCells, Shortlists
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, Choices
from raybary.optimal_transport.ascent.newton.laplacian import Laplacian, empty_graph
from raybary.optimal_transport.ascent.newton.sharing import share_borders, steep_borders
from raybary.optimal_transport.ascent.starts.warm import extend_potentials

STRAY = 0.01  # the samples in wrong cells that a rough balance can bear
_PASSES = 20
_STEPS = 8  # on one pass's candidates
_POLISHING_STEPS = 6
_ADJUSTING_STEPS = 4
_FIRST_DAMPING, _LEAST_DAMPING = 0.25, 1e-5
_ANCHOR = 1e-3  # a ridge, relative to a compact cloud's least nonzero Hessian eigenvalue. It pins lone clusters
_FAR_OFF = 0.25  # a cell's relative error in mass
_RESHAPED = 0.75  # a step from an error above this changes a cell's borders, so the Hessian is estimated again
_SEARCHED_PER_CELL = 8


class _Smoothed(NamedTuple):
    dual: float
    gradient: Floats
    borders: Laplacian  # one edge for each shared sample


def approach_balance(
    lists: Shortlists, state: PowerCells, goal: float, stray: float, *, far: bool
) -> tuple[PowerCells, bool]:
    """Step until less is left to gain than an imbalance of `goal` would cost, and say whether the steps were steady.

    The lists may end with the fraction `stray` of the samples in wrong cells. If mass may have `far` to go, it goes on
    while the true dual rises, even if each cell looks balanced: mass may still be passing through a bottleneck.
    """
    noise, damping, patience = grain(state.samples, state.cells) ** 0.5, _FIRST_DAMPING, int(far)
    close = max(noise / 2, 1.5 * goal)
    for _ in range(_PASSES):
        start, (state, damping, converged) = state, _climb(lists, state, goal, min(4 * damping, _FIRST_DAMPING))
        # Against the median depth, the gains in a heavy tail's few deep cells would never look small.
        climbing = far and not converged and state.dual - start.dual > goal**2 * np.sqrt(np.mean(state.depths() ** 2))
        near = state.imbalance() <= (1.5 * noise if converged else 1.2 * goal) and not climbing
        if near and state.masses.all() and lists.misplaced(state) <= stray:
            return state, True
        apparent, state = state, lists.remake(clamped(state))
        if near and np.mean(state.choices.best != apparent.choices.best) < STRAY:
            return state, True
        if state.dual <= start.dual:  # at a gap a whole region moves unseen by the lists
            torn = climbing and not start.masses.all()  # whole cells must still cross, which paths do very slowly
            return lists.remake(start.potentials), start.imbalance() <= close and not torn
        slow = state.imbalance() > (0.8 if state.imbalance() > noise else 0.95) * start.imbalance()
        patience -= slow and not (climbing and state.imbalance() <= close)
        if patience < 0 or (state.imbalance() <= 1.2 * goal and not climbing):
            break
        damping = _FIRST_DAMPING if state.imbalance() > 1.2 * apparent.imbalance() else damping
    return state, state.imbalance() <= close


def adjust(lists: Shortlists, state: PowerCells) -> PowerCells:
    """Steps in which no cell moves far, so that the balance across gaps stays as it was given."""
    start, depths, quotas = state, state.depths(), state.cells.masses
    depths = np.minimum(depths, 4 * np.median(depths))
    here = _smoothed(state, depths / 4)
    for _ in range(_ADJUSTING_STEPS):
        move = here.borders.solve((0.03 + np.abs(here.gradient) / quotas / 2) * quotas / depths, here.gradient)
        there = _smoothed(trial := lists.power_cells(state.potentials + 0.9 * move), depths / 4)
        if there.dual <= here.dual:
            break
        state, here = trial, there
    if lists.misplaced(state) < STRAY or (state := lists.remake(state.potentials)).dual > start.dual:
        return state
    return lists.remake(start.potentials)


def polish(lists: Shortlists, state: PowerCells) -> PowerCells:
    """A few steps with borders only a few samples wide. They save the exact ascent more than half of its pivots."""
    around = Neighbourhoods(lists, state)
    widths = around.depths(state) * state.border_fraction()
    for step in range(_POLISHING_STEPS):
        _, gradient, borders = _smoothed(state, widths)
        move = _step(state, borders, gradient, widths, around.nearest, damping=0.8 * 0.7**step)
        state = lists.power_cells(around.trusted(state.potentials + 0.9 * move))
    return state


def _climb(lists: Shortlists, state: PowerCells, goal: float, damping: float) -> tuple[PowerCells, float, bool]:
    """Newton steps on one set of lists. Also returns the damping, and whether little is left to gain."""
    around, failures, hessian, steep = Neighbourhoods(lists, state), 0, None, None
    for _ in range(_STEPS):
        if hessian is None:
            widths = (depths := around.depths(state)) * max(state.border_fraction(), 0.5)
            here = _smoothed(state, widths)
            steep = steep or steep_borders(lists, state, depths)
            hessian, enough = here.borders.joined(steep), 0.2 * goal**2 * float(np.median(depths))
        move = _step(state, hessian, here.gradient, depths, around.nearest, damping)
        trial = lists.power_cells(around.trusted(state.potentials + move))
        there, predicted = _smoothed(trial, widths), here.gradient @ move / 2
        if there.dual - here.dual < predicted / 4 or np.abs(here.gradient / state.cells.masses).max() > _RESHAPED:
            hessian = None
        if there.dual > here.dual:
            state, here, damping = trial, there, max(damping / 8, _LEAST_DAMPING)
        else:
            damping, failures = max(8 * damping, 0.1), failures + 1
        if predicted <= enough or failures == 4:
            break
    return state, damping, bool(predicted <= enough)


def clamped(state: PowerCells) -> Floats:
    """The c-transform at the centroids: each empty cell is about to get a sample, and none takes another's centroid."""
    points = state.cells.points
    masses, centroids, _ = cell_moments(state.samples.points, points, state.plan())
    return extend_potentials(state.potentials, points, masses, centroids, points)


def _step(
    state: PowerCells, hessian: Laplacian, gradient: Floats, depths: Floats, neighbours: Integers, damping: float
) -> Floats:
    """A Levenberg-Marquardt step. The damping is proportional to the gradient, so it vanishes near the optimum.

    A cell whose mass is far off has a poor Hessian estimate. An extra edge to a neighbour limits its step to a depth or
    two, and still lets it move with its region. If the neighbour is far off too, the cell gets more damping. That must
    decay as steps succeed, or a few such cells would stop their whole region from moving.
    """
    size, dimension = state.cells.points.shape
    anchor = _ANCHOR * size ** (-2 / dimension)
    ridge, ties = np.empty(size), empty_graph(size)
    count = _damp(gradient, state.cells.masses, depths, neighbours, damping, anchor, ridge, ties)
    return hessian.joined(ties.head(count)).solve(ridge, gradient, tolerance=0.1)


def _smoothed(state: PowerCells, widths: Floats) -> _Smoothed:
    count, gradient = len(state.samples), state.gradient.copy()
    edges = empty_graph(count)
    shared, loss = share_borders(state.choices, state.samples.masses, 0.25 / widths, edges, gradient)
    return _Smoothed(state.dual - loss, gradient, edges.head(shared))


@kernel
def _damp(
    gradient: Floats,
    quotas: Floats,
    depths: Floats,
    neighbours: Integers,
    damping: float,
    anchor: float,
    ridge: Floats,
    ties: Laplacian,
) -> int:
    """Writes `ridge` and `ties`, and returns the number of ties."""
    total, count = 0.0, 0
    for cell in range(len(gradient)):
        total += gradient[cell] ** 2 / quotas[cell]
    for cell in range(len(gradient)):
        other, error, scale = neighbours[cell], abs(gradient[cell]) / quotas[cell], quotas[cell] / depths[cell]
        adrift = min(error, abs(gradient[other]) / quotas[other]) > _FAR_OFF  # with no steady neighbour to hold it
        factor = max(damping, 0.3 * np.sqrt(damping)) if adrift else damping
        ridge[cell] = (factor * error + damping * np.sqrt(total) + anchor) * scale
        ties.first[count], ties.second[count] = cell, other
        ties.weights[count] = 0.5 * min(error, 1.0) * error * scale
        count += error > _FAR_OFF
    return count


class Neighbourhoods:
    """What lies around each cell, read off the candidate list of one sample near its border."""

    nearest: Integers
    """(m,): a cell next to each, or itself if no list shows one."""

    def __init__(self, lists: Shortlists, state: PowerCells) -> None:
        size, listed = len(state.masses), lists.candidates
        witnesses, stride = np.full(size, -1), max(1, len(state.samples) // (_SEARCHED_PER_CELL * size))
        _find_witnesses(listed, state.potentials, state.choices, stride, witnesses, np.full(size, np.inf))
        near = lists.length - lists.finder.outward
        self._unlisted, self._start, self._rings = witnesses < 0, state.potentials, listed.cells[witnesses, :near]
        best, second = state.choices.best[witnesses], state.choices.second[witnesses]
        self.nearest = np.where(self._unlisted, np.arange(size), np.where(best == np.arange(size), second, best))
        self._reaches = np.ptp(listed.costs[witnesses, :near] - state.potentials[self._rings], axis=1)
        self._complete = listed.cells.shape[1] == size

    def depths(self, state: PowerCells) -> Floats:
        """The cells' depths. Where a cell's mass is far off, its depth is estimated from its neighbourhood."""
        depths = state.depths()
        far = (np.abs(state.gradient) > 0.6 * state.cells.masses) & (self._reaches > 0) & ~self._unlisted
        return np.where(far, np.maximum(self._reaches / 4, 1e-6 * depths), depths)

    def trusted(self, potentials: Floats) -> Floats:
        """A trust region: no potential moves against its neighbours' by more than a list spans.

        A cell that too few samples list could otherwise rise without end, and absorb a region unseen.
        """
        if self._complete:
            return potentials
        clipped = np.empty_like(potentials)
        _clip(potentials, self._start, self._rings, self._reaches, self._unlisted, clipped)
        return clipped


@kernel
def _clip(potentials: Floats, start: Floats, rings: Indices, reaches: Floats, unlisted: Mask, clipped: Floats) -> None:
    """Writes `clipped`."""
    for cell in range(len(potentials)):
        # The median of three cells from across the ring, so that one outlier among them does not count.
        ring = rings[cell]
        near, middle, far = at(ring[0]), at(ring[len(ring) // 2]), at(ring[len(ring) - 1])
        first, second = potentials[near] - start[near], potentials[middle] - start[middle]
        third = potentials[far] - start[far]
        around, reach = max(min(first, second), min(max(first, second), third)), 1.5 * reaches[cell]
        move = min(max(potentials[cell] - start[cell], around - reach), around + reach)
        clipped[cell] = start[cell] if unlisted[cell] else start[cell] + move  # no list has it


@kernel
def _find_witnesses(
    lists: Candidates, potentials: Floats, choices: Choices, stride: int, witnesses: Integers, gaps: Floats
) -> None:
    """For each cell, the sample outside it that comes nearest to choosing it, or failing that one inside.

    Writes `witnesses` and `gaps`.
    """
    for sample in range(0, len(choices.best), stride):
        for place in range(lists.cells.shape[1]):
            cell = at(lists.cells[sample, place])
            gap = lists.costs[sample, place] - potentials[cell] - choices.powers[sample]
            gap = 1e300 if cell == choices.best[sample] else gap
            if gap < gaps[cell]:
                witnesses[cell], gaps[cell] = sample, gap
