"""The power cells of given potentials, with each sample whole in its best cell, balanced or not."""

from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud, Plan
from raybary.optimal_transport.ascent.compiling.compiler import at, in_parts, kernel, ranked
from raybary.optimal_transport.ascent.neighbours.candidates import Finder, find
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, Choices, empty_choices, empty_lists

_SAMPLES_PER_THREAD = 2**14
_BORDER_SAMPLES = 4
_AUDITED = 2048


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
        depths, extent = np.empty_like(self.masses), max(self.samples.extent, self.cells.extent)
        find_depths(self.choices, self.samples.masses, self.masses, extent, depths, np.empty_like(depths))
        return depths

    def border_fraction(self) -> float:
        """The part of a cell's depth within which a few of its samples lie."""
        return min(1.0, _BORDER_SAMPLES * len(self.cells) / len(self.samples))


class Shortlists:
    """Candidate lists that are reused while the potentials move."""

    def __init__(
        self, samples: Cloud, cells: Cloud, potentials: Floats, threads: int = 1, length: int = 0, outward: bool = False
    ) -> None:
        self.samples, self.cells, self.threads = samples, cells, threads
        self.length = min(length or (8 if cells.points.shape[1] <= 3 else 12), len(cells))
        self.finder = Finder.of(samples, cells, threads)
        if outward:
            self.look_outward()
        self.candidates, self.listed_at = empty_lists(len(samples), self.length), potentials.copy()
        find(self.finder, potentials, self.candidates)

    def power_cells(self, potentials: Floats) -> PowerCells:
        """The cells under `potentials`, as far as the lists show them."""
        count, lists = len(self.samples), self.candidates
        choices = empty_choices(count)
        threads = min(self.threads, 1 + count // _SAMPLES_PER_THREAD)
        in_parts(lambda start, stop: choose(lists, potentials, choices, start, stop), count, threads)
        masses = np.empty(len(potentials))
        dual = tally(choices, self.samples.masses, masses) + float(self.cells.masses @ potentials)
        return PowerCells(self.samples, self.cells, potentials, choices, masses, self.cells.masses - masses, dual)

    def remake(self, potentials: Floats) -> PowerCells:
        """Make every list anew, and return the true cells."""
        find(self.finder, potentials, self.candidates)
        self.listed_at[:] = potentials
        return self.power_cells(potentials)

    def look_outward(self) -> None:
        """From the next lists on."""
        self.finder = self.finder._replace(outward=self.length < len(self.cells))

    def misplaced(self, state: PowerCells) -> float:
        """The fraction of samples that are not in their true power cells, estimated on a subsample."""
        stride = max(8, len(self.samples) // _AUDITED)
        true = c_transform(Cloud.of(self.samples.points[::stride]), self.cells, state.potentials)
        return float((true.choices.powers < state.choices.powers[::stride]).mean())


def c_transform(samples: Cloud, cells: Cloud, potentials: Floats, threads: int = 1) -> PowerCells:
    """Each sample's true cell and power under these potentials, and so the value of the dual."""
    return Shortlists(samples, cells, potentials, threads, length=2).power_cells(potentials)


@kernel
def choose(lists: Candidates, potentials: Floats, choices: Choices, start: int, stop: int) -> None:
    """Writes rows `start` to `stop` of `choices`."""
    for sample in range(at(start), at(stop)):
        best = second = lists.cells[sample, 0]
        least = rival = np.inf
        for place in range(lists.cells.shape[1]):
            cell = lists.cells[sample, place]
            power = lists.costs[sample, place] - potentials[at(cell)]
            second = (best if power < least else cell) if power < rival else second
            best = cell if power < least else best
            rival = min(rival, max(least, power))
            least = min(least, power)
        choices.best[sample], choices.second[sample] = best, second
        choices.powers[sample], choices.gaps[sample] = least, rival - least if rival < np.inf else 0.0


@kernel
def tally(choices: Choices, sample_masses: Floats, masses: Floats) -> float:
    """Writes `masses`, and returns the mean power."""
    total, masses[:] = 0.0, 0.0
    for sample in range(len(sample_masses)):
        masses[at(choices.best[sample])] += sample_masses[sample]
        total += sample_masses[sample] * choices.powers[sample]
    return total


@kernel
def find_depths(
    choices: Choices, sample_masses: Floats, masses: Floats, extent: float, depths: Floats, known: Floats
) -> None:
    """Writes `depths`, with `known` as scratch."""
    count, depths[:] = 0, 0.0
    for sample in range(len(sample_masses)):
        depths[at(choices.best[sample])] += sample_masses[sample] * choices.gaps[sample]
    for cell in range(len(depths)):
        if depths[cell] > 0:
            known[count] = depths[cell] = depths[cell] / masses[cell]
            count += 1
    typical = ranked(known[:count], count // 2) if 0 < count < len(depths) else 0.0  # for empty cells and ties
    floor = (extent if extent else 1.0) ** 2 * (1e-18 if count else 1e-9)
    for cell in range(len(depths)):
        depths[cell] = max(depths[cell] if depths[cell] > 0 else typical, floor)
