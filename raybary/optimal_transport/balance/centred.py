"""A measure relative to its mean. Means separate exactly in W2², so every ascent works on centred draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats, Integers
from raybary.measures import Grid, Sampler, Table, mean_of, sides_of
from raybary.optimal_transport.ascent import Cloud, Picture

Stream = Callable[[], np.random.Generator]  # made on first use: it costs as much as a small ascent


@dataclass(frozen=True, eq=False)
class Centred:
    source: Cloud | Sampler
    """A cloud is centred already. A sampler's draws are centred as they come."""
    mean: Floats
    picture: Picture | None = None
    """A grid that can be integrated over cells. One on a line is a single column of pixels."""
    sample_size: float = math.inf
    """How many independent draws a cloud is worth, as a sample of some distribution."""

    def draw(self, rng: np.random.Generator, count: int) -> Cloud:
        if isinstance(self.source, Sampler):
            return Cloud.of(self.source.draw(rng, count) - self.mean)
        return Cloud.of(self.source.points[self.source.pick(rng.random(count))])


def centred_grid(sampler: Sampler, grid: Grid) -> Centred:
    if len(mean := mean_of(grid)) > 2:
        return Centred(sampler, mean)
    masses = grid.masses.reshape(len(grid.masses), -1)
    return Centred(sampler, mean, Picture.of(masses, grid.extent[:, 0] - mean, sides_of(grid)))


class RowMapping(NamedTuple):
    """Where a table's rows went in its cloud."""

    kept: Integers  # those of positive mass
    group: Integers  # the cloud's point for each of them
    fractions: Floats  # and its part of that point's mass


def centred_cloud(table: Table) -> tuple[Cloud, Floats, RowMapping]:
    """A table's distinct rows of positive mass relative to their mean, that mean, and where each row went."""
    if table.masses is None:
        kept, rows = np.arange(len(table.values)), Cloud.of(table.values)
    else:
        amounts = table.masses / table.masses.max()  # equal masses become whole
        kept = np.flatnonzero(amounts > 0)
        rows = Cloud.of(table.values[kept], amounts[kept])
    cloud, group = rows.merged()
    # In a k-d tree's order, every k-th point is a stratified sample.
    order = KDTree(cloud.points, leafsize=4).indices if cloud.points.shape[1] > 1 else np.arange(len(cloud))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    centred = Cloud(cloud.points.take(order, axis=0) - cloud.mean, cloud.amounts[order])
    return centred, cloud.mean, RowMapping(kept, place[group], rows.amounts / cloud.amounts[group])
