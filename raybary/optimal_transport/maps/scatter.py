"""In an owner: the mean and covariance of its measure, on which the maps are built."""

import math
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.measures import Table, are_bins
from raybary.optimal_transport.ascent import Cloud
from raybary.optimal_transport.balance.centred import Centred

_FEW_ROWS, _FEW_COLUMNS = 50, 10  # so small a table is taken for the distribution itself, and not for a sample of one


class Scatter(NamedTuple):
    mean: Floats
    covariance: Floats
    """(D, D), or only its diagonal where that would be too large to keep."""
    sample_size: float
    """How many independent draws it is from. Infinite if it is exact."""


def sample_size(table: Table) -> float:
    """Masses that are whole numbers count draws. On a histogram's bins, other masses are probabilities."""
    count = float(len(table.values) if table.masses is None else table.masses.sum())
    if table.masses is not None and np.any(table.masses % 1):
        masses = table.masses / table.masses.max()
        count = math.inf if are_bins(table.values) else float(masses.sum() ** 2 / (masses @ masses))
    small = max(len(table.values), count) <= _FEW_ROWS and table.values.shape[1] <= _FEW_COLUMNS
    return math.inf if small else count


def scatter_of(measure: Centred, rng: np.random.Generator, draws: int, *, diagonal: bool) -> Scatter:
    stored = isinstance(measure.source, Cloud)
    cloud = measure.source if isinstance(measure.source, Cloud) else measure.draw(rng, draws)
    scaled = (cloud.points - cloud.mean) * np.sqrt(cloud.masses)[:, None]
    covariance = np.einsum("nd,nd->d", scaled, scaled) if diagonal else scaled.T @ scaled
    return Scatter(measure.mean + cloud.mean, covariance, measure.sample_size if stored else draws)
