"""Power cells as the potentials draw them, with each sample whole in its best cell, balanced or not."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Indices, Integers
from raybary.ascent.candidates import Candidates, find_candidates
from raybary.ascent.cloud import Cloud
from raybary.ascent.compiler import at, in_parts, kernel
from raybary.ascent.plan import Plan

_SAMPLES_PER_THREAD = 2**14
_BORDER_SAMPLES = 4
_AUDITED = 2048
_RENEWED_AT_ONCE = 2**16


class Choices(NamedTuple):
    best: Indices  # (n,): each sample's cell
    second: Indices  # (n,): its next best
    powers: Floats  # (n,): its power in the best, the paper's c-transform
    gaps: Floats  # (n,): how much higher in the next best


@dataclass(frozen=True, eq=False)
class PowerCells:
    samples: Cloud
    cells: Cloud
    potentials: Floats
    choices: Choices
    masses: Floats
    """(m,): the paper's a."""
    gradient: Floats
    """(m,): of the dual, which is each cell's quota less its mass."""
    dual: float

    def plan(self) -> Plan:
        return Plan(np.arange(len(self.samples), dtype=np.int32), self.choices.best, self.samples.masses)

    def imbalance(self) -> float:
        """The root mean square of the cells' relative errors in mass."""
        return float(np.sqrt(self.gradient @ (self.gradient / self.cells.masses)))

    def depths(self) -> Floats:
        """Each cell's mean gap: about how far its potential must move to empty it. It has the unit of a potential."""
        totals = np.bincount(self.choices.best, self.samples.masses * self.choices.gaps, len(self.masses))
        floor = (max(self.samples.extent, self.cells.extent) or 1.0) ** 2 * (1e-18 if totals.any() else 1e-9)
        depths = np.divide(totals, self.masses, out=np.zeros(len(totals)), where=totals > 0)
        if totals.any() and not totals.all():  # empty cells and ties have none of their own
            depths[totals == 0] = np.median(depths[totals > 0])
        return np.maximum(depths, floor)

    def border_fraction(self) -> float:
        """The part of a cell's depth within which a few of its samples lie."""
        return min(1.0, _BORDER_SAMPLES * len(self.cells) / len(self.samples))


class Shortlists:
    """Candidate lists that are used on while the potentials move."""

    def __init__(self, samples: Cloud, cells: Cloud, potentials: Floats, threads: int = 1, length: int = 0) -> None:
        self.samples, self.cells, self.threads = samples, cells, threads
        self.length = length or (8 if cells.points.shape[1] <= 3 else 12)
        self.found, self._listed_at = self._find(samples, potentials), potentials.copy()

    def power_cells(self, potentials: Floats) -> PowerCells:
        """The cells under `potentials`, as far as the lists show them."""
        count, found = len(self.samples), self.found
        choices = Choices(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count), np.empty(count))
        threads = min(self.threads, 1 + count // _SAMPLES_PER_THREAD)
        in_parts(lambda start, stop: _choose(found, potentials, choices, start, stop), count, threads)
        masses = np.zeros(len(potentials))
        dual = _tally(choices, self.samples.masses, masses) + float(self.cells.masses @ potentials)
        return PowerCells(self.samples, self.cells, potentials, choices, masses, self.cells.masses - masses, dual)

    def remake(self, potentials: Floats) -> PowerCells:
        """Make every list anew, and return the true cells."""
        del self.found  # the largest arrays there are: do not hold two sets
        self.found, self._listed_at = self._find(self.samples, potentials), potentials.copy()
        return self.power_cells(potentials)

    def renew(self, potentials: Floats, powers: Floats) -> bool:
        """Remake the lists that are in doubt. False if there are none."""
        doubtful = self.doubtful(potentials, powers)
        for start in range(0, len(doubtful), _RENEWED_AT_ONCE):
            rows = doubtful[start : start + _RENEWED_AT_ONCE]
            self.replace(rows, self.find(rows, potentials), potentials)
        return len(doubtful) > 0

    def doubtful(self, potentials: Floats, powers: Floats) -> Integers:
        """The samples whose bounds no longer prove that no other cell beats `powers`."""
        return np.flatnonzero(self.found.bounds - (potentials - self._listed_at).max() < powers)

    def find(self, rows: Integers, potentials: Floats) -> Candidates:
        return self._find(Cloud.of(self.samples.points.take(rows, axis=0)), potentials)

    def replace(self, rows: Integers, fresh: Candidates, potentials: Floats) -> None:
        """With lists that were found under these potentials."""
        self.found.bounds[:] -= (potentials - self._listed_at).max()
        self.found.cells[rows], self.found.costs[rows], self.found.bounds[rows] = fresh
        self._listed_at = potentials.copy()

    def span(self) -> float:
        """How far above its best cell a typical list is complete."""
        found, stride = self.found, max(1, len(self.samples) // 63)
        spans = found.bounds[::stride] - (found.costs[::stride, 0] - self._listed_at.take(found.cells[::stride, 0]))
        return float(np.sort(spans)[len(spans) // 2])

    def still_hold(self, state: PowerCells) -> bool:
        """Whether an even few of the samples show that nearly all are in their true power cells."""
        stride = max(8, len(self.samples) // _AUDITED)
        true = c_transform(Cloud.of(self.samples.points[::stride]), self.cells, state.potentials)
        return bool((true.choices.powers < state.choices.powers[::stride]).mean() < 0.01)

    def _find(self, samples: Cloud, potentials: Floats) -> Candidates:
        return find_candidates(samples, self.cells, potentials, self.length, self.threads)


def c_transform(samples: Cloud, cells: Cloud, potentials: Floats, threads: int = 1) -> PowerCells:
    """Each sample's true cell and power under these potentials, and so the value of the dual."""
    return Shortlists(samples, cells, potentials, threads, length=2).power_cells(potentials)


@kernel
def _choose(found: Candidates, potentials: Floats, choices: Choices, start: int, stop: int) -> None:
    """Writes rows `start` to `stop` of `choices`."""
    for sample in range(at(start), at(stop)):
        best = second = found.cells[sample, 0]
        least = rival = np.inf
        for place in range(found.cells.shape[1]):
            cell = found.cells[sample, place]
            power = found.costs[sample, place] - potentials[at(cell)]
            second = (best if power < least else cell) if power < rival else second
            best = cell if power < least else best
            rival = min(rival, max(least, power))
            least = min(least, power)
        choices.best[sample], choices.second[sample] = best, second
        choices.powers[sample], choices.gaps[sample] = least, rival - least if rival < np.inf else 0.0


@kernel
def _tally(choices: Choices, sample_masses: Floats, masses: Floats) -> float:
    """Writes `masses`, and returns the mean power."""
    total = 0.0
    for sample in range(len(sample_masses)):
        masses[at(choices.best[sample])] += sample_masses[sample]
        total += sample_masses[sample] * choices.powers[sample]
    return total
