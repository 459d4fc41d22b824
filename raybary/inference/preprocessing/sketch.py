"""The second pass over a subset: its owner's summary of one mode, in the coordinates that are combined."""

from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.preprocessing.survey import LEVELS
from raybary.inference.statistics import draws as statistics
from raybary.measures.table import Table


@dataclass(frozen=True, eq=False)
class Sketch:
    """Plain subsets are already narrowed by √λ, so that both conventions look alike from here on."""

    share: float
    """How much of the subset's mass the mode holds."""
    distinct: float
    mean: Floats
    halves: Floats
    """(2, D, D): the covariances of the earlier and the later draws, both about `mean`."""
    marginals: Floats
    """(size, D): each standardised marginal, as the means of its slices of equal mass."""
    shape: Floats
    """(LEVELS, D): the same at a fixed resolution, for the diagnostics of modes and tails."""

    @property
    def covariance(self) -> Floats:
        return self.halves.mean(axis=0)


def sketch_of(mode: Table, narrowing: float, size: int) -> Sketch:
    masses, mean = statistics.masses_of(mode), statistics.mean_of(mode)
    deviations = (mode.values - mean) * narrowing
    earlier = np.diff(np.cumsum(masses).clip(max=0.5), prepend=0)
    halves = np.array([_scatter(deviations, part) for part in (earlier, masses - earlier)])
    sd = np.sqrt(np.diag(halves.mean(axis=0)))
    standardised = deviations / np.where(sd > 0, sd, 1)
    marginals, shape = statistics.slice_means(standardised, masses, size, LEVELS)
    return Sketch(
        share=1.0 if mode.masses is None else float(mode.masses.sum()),
        distinct=statistics.distinct_draws(mode),
        mean=mean,
        halves=halves,
        marginals=marginals,
        shape=shape,
    )


def _scatter(deviations: Floats, masses: Floats) -> Floats:
    rows = masses > 1e-14
    return statistics.scatter(deviations[rows], masses[rows])
