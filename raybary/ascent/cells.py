"""Power cells as the weights draw them, with each sample whole in its best cell, balanced or not."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Indices
from raybary.ascent.candidates import Candidates
from raybary.ascent.cloud import Cloud
from raybary.ascent.plan import Plan
from raybary.ascent.compiler import in_parts, kernel

_SAMPLES_PER_THREAD = 2**14


class Choices(NamedTuple):
    best: Indices  # (n,): each sample's cell
    second: Indices  # (n,): its next best
    powers: Floats  # (n,): its power in the best, the paper's c-transform
    gaps: Floats  # (n,): how much higher in the next best


@dataclass(frozen=True, eq=False)
class PowerCells:
    samples: Cloud
    weights: Floats
    choices: Choices
    masses: Floats
    """(m,): the paper's a."""
    gradient: Floats
    """(m,): of the dual, which is each cell's quota less its mass."""
    dual: float

    def plan(self) -> Plan:
        return Plan(np.arange(len(self.samples), dtype=np.int32), self.choices.best, self.samples.masses)

    def depths(self) -> Floats:
        """Each cell's mean gap: about how far its weight must move to empty it. It has the unit of a weight."""
        totals = np.bincount(self.choices.best, self.samples.masses * self.choices.gaps, len(self.masses))
        known = totals > 0
        if not known.any():  # nothing but ties
            return np.full(len(totals), 1e-9 * abs(self.dual) + 1e-300)
        depths = np.full(len(totals), totals.sum())
        return np.divide(totals, self.masses, out=depths, where=known)


def power_cells(samples: Cloud, cells: Cloud, found: Candidates, weights: Floats, threads: int = 1) -> PowerCells:
    """The cells under `weights`, as far as the candidate lists show them."""
    count = len(samples)
    choices = Choices(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count), np.empty(count))
    threads = min(threads, 1 + count // _SAMPLES_PER_THREAD)
    in_parts(lambda start, stop: _choose(found, weights, choices, start, stop), count, threads)
    masses = np.zeros(len(cells))
    dual = _tally(choices, samples.masses, masses) + cells.masses @ weights
    return PowerCells(samples, weights, choices, masses, cells.masses - masses, dual)


@kernel
def _choose(found: Candidates, weights: Floats, choices: Choices, start: int, stop: int) -> None:
    for sample in range(np.uint64(start), np.uint64(stop)):
        best = second = found.cells[sample, 0]
        least = rival = np.inf
        for place in range(found.cells.shape[1]):
            cell = found.cells[sample, place]
            power = found.costs[sample, place] - weights[np.uint64(cell)]
            second = (best if power < least else cell) if power < rival else second
            best = cell if power < least else best
            rival = min(rival, max(least, power))
            least = min(least, power)
        choices.best[sample], choices.second[sample] = best, second
        choices.powers[sample], choices.gaps[sample] = least, rival - least if rival < np.inf else 0.0


@kernel
def _tally(choices: Choices, sample_masses: Floats, masses: Floats) -> float:
    total = 0.0
    for sample in range(len(sample_masses)):
        masses[np.uint64(choices.best[sample])] += sample_masses[sample]
        total += sample_masses[sample] * choices.powers[sample]
    return total
