"""Weights to start an ascent from. A good start is most of the speed."""

import numpy as np

from raybary.arrays import Floats, Integers
from raybary.ascent.carry import hand_down
from raybary.ascent.choose import ascend_roughly
from raybary.ascent.cloud import Cloud
from raybary.ascent.moments import cell_moments


def coarse_count(size: int) -> int:
    """How many samples are worth placing in cells that are about to be split.

    Many cells get more each, for only then can Newton's method carry mass the long ways between them.
    """
    return max(256, (8 if size <= 512 else 16) * size)


def cold_weights(samples: Cloud, cells: Cloud, threads: int = 1) -> Floats:
    """Weights for points with no past: ascend on their mean, then on the means of their halves, and so on down."""
    if cells.points.shape[1] == 1:
        return np.zeros(len(cells))  # sorting needs no start
    weights, points, centroids = np.zeros(1), cells.mean[None], samples.mean[None]
    group = np.zeros(len(cells), np.int64)
    for _ in range((len(cells) - 1).bit_length() - 1):
        group = halve(cells.points, group)
        amounts = np.bincount(group, cells.amounts)
        means = np.column_stack([np.bincount(group, cells.amounts * column) / amounts for column in cells.points.T])
        few = samples.thinned(coarse_count(len(means)))
        start = hand_down(weights, points, centroids, means, threads)
        weights, plan = ascend_roughly(few, Cloud.of(means, amounts), start, threads)
        points, centroids = means, cell_moments(few.points, means, plan)[1]
    return hand_down(weights, points, centroids, cells.points, threads)


def halve(points: Floats, group: Integers) -> Integers:
    """Cut each group g at the median of its most spread coordinate, into groups 2g and 2g + 1."""
    counts = np.bincount(group)
    deviations = [column - (np.bincount(group, column) / counts)[group] for column in points.T]
    widest = np.argmax([np.bincount(group, deviation**2) for deviation in deviations], axis=0)
    order = np.lexsort((points[np.arange(len(points)), widest[group]], group))
    rank = np.empty(len(points), np.int64)
    rank[order] = np.arange(len(points))
    return 2 * group + (2 * (rank - (np.cumsum(counts) - counts)[group]) >= counts[group])
