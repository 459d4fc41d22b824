"""What lies around each cell, read off the candidate list of one sample near its border."""

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers, Mask
from raybary.optimal_transport.ascent.compiling.compiler import at, kernel
from raybary.optimal_transport.ascent.neighbours.cells import Choices, PowerCells, Shortlists
from raybary.optimal_transport.ascent.neighbours.lists import Candidates

_SEARCHED_PER_CELL = 8


class Neighbourhoods:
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
