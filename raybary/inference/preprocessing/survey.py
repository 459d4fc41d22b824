"""In an owner: a `Survey` of its draws as sampled, and then a `Sketch` of each mode in the combined coordinates."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError
from raybary.inference.statistics import draws as statistics
from raybary.measures import Table

LEVELS = 200
MOST_LEVELS = 10


@dataclass(frozen=True, eq=False)
class Survey:
    """Each array's last axis runs over the parameters."""

    label: str
    digest: str
    """The same for the same draws, whatever file they came in."""
    distinct: float
    effective: Floats
    lowest: Floats
    highest: Floats
    mean: Floats
    covariance: Floats
    quantiles: Floats
    """(LEVELS, D)."""
    whole: Floats
    """1 for a column of integers, 2 if they are all odd or all even, and so on. 0 for other columns."""
    rounding: Floats
    """The step to which the values seem to have been rounded."""
    levels: Mapping[int, Mapping[float, float]]
    """For each column of a few integer values, the probability of each."""

    @property
    def constant(self) -> Mask:
        """Whether a column varies by no more than floating-point error, or too little to have a variance."""
        return self.highest - self.lowest <= 4e-15 * np.abs(self.highest) + 1e-150


def survey_of(table: Table) -> Survey:
    values = table.values
    if len(values) < 2:
        raise InputError(f"{table.label} has only one draw, which says nothing of its spread. Sample it for longer.")
    mean = statistics.mean_of(table)
    whole, masses = np.array([_whole(column) for column in values.T]), statistics.masses_of(table)
    levels = {column: _levels(values[:, column], masses) for column in np.flatnonzero(whole).tolist()}
    return Survey(
        label=table.label,
        digest=hashlib.sha256(values.tobytes() + masses.tobytes()).hexdigest(),
        distinct=statistics.distinct_draws(table),
        effective=statistics.effective_sizes(table),
        lowest=values.min(axis=0),
        highest=values.max(axis=0),
        mean=mean,
        covariance=statistics.scatter(values - mean, masses),
        quantiles=statistics.quantiles_of(table, LEVELS),
        whole=whole,
        levels={column: shares for column, shares in levels.items() if len(shares) <= MOST_LEVELS},
        rounding=np.array([_rounding(column) for column in statistics.thinned(table, 50).T]),
    )


def coarsest_rounding(surveys: Sequence[Survey]) -> Floats:
    return np.max([survey.rounding for survey in surveys], axis=0)


def _levels(column: Floats, masses: Floats) -> dict[float, float]:
    levels, members = np.unique(column, return_inverse=True)
    return dict(zip(levels.tolist(), np.bincount(members, masses).tolist(), strict=True))


def _whole(column: Floats) -> float:
    if column[0] % 1 or np.abs(column).max() > 2**53 or np.any(column != np.rint(column)):
        return 0.0
    return float(max(1, np.gcd.reduce((column - column[0]).astype(np.int64))))


def _rounding(column: Floats) -> float:
    """Stan writes six or eight digits and JAX computes in float32, so an exact constraint holds only that far."""
    largest = np.abs(column).max()
    if np.all(column == np.rint(column)):
        return 0.0
    single = largest * 2.0**-22
    for digits in range(1, 13) if float(f"{column[-1]:.12g}") == column[-1] else ():
        if all(float(f"{value:.{digits}g}") == value for value in column):
            step = 10.0 ** (np.floor(np.log10(largest)) + 1 - digits)
            return max(step, single) if digits <= 9 else step  # nine digits print any float32
    mantissas = np.frexp(column)[0]
    return single if np.all(mantissas == mantissas.astype(np.float32)) else largest * 2.0**-50


@dataclass(frozen=True, eq=False)
class Sketch:
    """One mode. Plain subsets are already narrowed by √λ, so that both conventions look alike from here on."""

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
    parts = [(part, part > 1e-14) for part in (earlier, masses - earlier)]
    halves = np.array([statistics.scatter(deviations[rows], part[rows]) for part, rows in parts])
    sd = np.sqrt(np.diag(halves.mean(axis=0)))
    standardised = deviations / np.where(sd > 0, sd, 1)
    marginals, shape = statistics.slice_means(standardised, masses, size, LEVELS)
    share = 1.0 if mode.masses is None else float(mode.masses.sum())
    return Sketch(share, statistics.distinct_draws(mode), mean, halves, marginals, shape)
