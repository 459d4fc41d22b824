"""Potentials to start an ascent from. A good start is most of the speed."""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Integers
from raybary.ascent.cells import c_transform
from raybary.ascent.choose import ascend_roughly
from raybary.ascent.cloud import Cloud
from raybary.ascent.line import potentials_by_sorting
from raybary.ascent.moments import cell_moments
from raybary.ascent.warm_start import capped, extend_potentials, move_potentials


class Previous(NamedTuple):
    """The cells of the round before."""

    points: Floats
    potentials: Floats
    centroids: Floats
    gaps: bool
    moved: Floats  # where the points went next, before any was split


def starting_potentials(samples: Cloud, cells: Cloud, previous: Previous | None, threads: int = 1) -> Floats:
    if cells.points.shape[1] == 1:
        return potentials_by_sorting(samples, cells)  # on a line the best start is the answer
    if previous is None:
        return _cold_start(samples, cells, threads)
    potentials = moved_potentials(cells, previous, threads, slight=len(samples) <= max(8 * len(cells), 256))
    if previous.gaps and len(samples) >= 16 * len(cells):  # with fewer, the ascent is quicker than this
        old, few = Cloud.of(previous.points), samples.stratified(16 * len(cells))
        before = c_transform(few, old, previous.potentials - previous.potentials.mean(), threads)
        return capped(potentials, cells, before)
    return potentials


def moved_potentials(cells: Cloud, previous: Previous, threads: int, *, slight: bool) -> Floats:
    """Extending also reins in a point that would take too much. In few dimensions a `slight` ascent is quicker."""
    drift = not previous.gaps and not (slight and len(cells) <= 512)
    potentials = move_potentials(previous.potentials, previous.points, previous.centroids, previous.moved, drift=drift)
    if slight and cells.points.shape[1] <= 16 and np.array_equal(previous.moved, cells.points):
        return potentials
    return extend_potentials(potentials, previous.moved, previous.centroids, cells.points, threads)


def coarse_count(size: int, gaps: bool = False) -> int:
    """How many samples are worth placing in cells that are about to be split.

    Many cells get more each, for only then can Newton's method carry mass the long ways between them. At
    gaps it cannot, and every sample is dear.
    """
    return max(256, (16 if size > 512 else 4 if gaps else 8) * size)


def _cold_start(samples: Cloud, cells: Cloud, threads: int = 1) -> Floats:
    """Potentials for points with no past: ascend on their mean, then on the means of their halves, and so on down."""
    potentials, points, centroids = np.zeros(1), cells.mean[None], samples.mean[None]
    group, gaps = np.zeros(len(cells), np.int64), False
    for _ in range((len(cells) - 1).bit_length() - 1):
        group = halve(cells.points, group)
        amounts = np.bincount(group, cells.amounts)
        means = np.column_stack([np.bincount(group, cells.amounts * column) / amounts for column in cells.points.T])
        few = samples.thinned(coarse_count(len(means)))
        start = extend_potentials(potentials, points, centroids, means, threads)
        potentials, plan, gaps = ascend_roughly(few, Cloud.of(means, amounts), start, threads, gaps)
        points, centroids = means, cell_moments(few.points, means, plan)[1]
    return extend_potentials(potentials, points, centroids, cells.points, threads)


def halve(points: Floats, group: Integers) -> Integers:
    """Cut each group g at the median of its most spread coordinate, into groups 2g and 2g + 1."""
    counts = np.bincount(group)
    deviations = [column - (np.bincount(group, column) / counts)[group] for column in points.T]
    widest = np.argmax([np.bincount(group, deviation**2) for deviation in deviations], axis=0)
    order = np.lexsort((points[np.arange(len(points)), widest[group]], group))
    rank = np.empty(len(points), np.int64)
    rank[order] = np.arange(len(points))
    return 2 * group + (2 * (rank - (np.cumsum(counts) - counts)[group]) >= counts[group])
