"""Potentials to start an ascent from. A good start is most of the speed."""

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.optimal_transport.ascent.choose import Hints, ascend_roughly
from raybary.optimal_transport.ascent.cloud import Cloud
from raybary.optimal_transport.ascent.exact.line import potentials_by_sorting
from raybary.optimal_transport.ascent.moments import cell_moments
from raybary.optimal_transport.ascent.starts.warm import Previous, extend_potentials, moved_potentials

_FEW_CELLS = 512  # so small an ascent corrects a rough start sooner than a better start is computed
_NEWTON_CELLS = 512  # more cells get enough samples for Newton's method, which moves mass far more cheaply than paths


def starting_potentials(samples: Cloud, cells: Cloud, previous: Previous | None, threads: int = 1) -> Floats:
    if cells.points.shape[1] == 1:
        return potentials_by_sorting(samples, cells)  # on a line the best start is the answer
    if previous is None:
        return cold_start(samples, cells, threads)
    small = len(cells) <= _FEW_CELLS and len(samples) <= max(8 * len(cells), 256)
    clamp = not small or previous.gaps or cells.points.shape[1] > 16
    return moved_potentials(cells, previous, threads, drift=not small, clamp=clamp)


def coarse_count(size: int, gaps: bool = False) -> int:
    """How many samples to use for cells that will be split. At `gaps` each costs a long augmenting path."""
    return max(256, (16 if size > _NEWTON_CELLS else 4 if gaps else 8) * size)


def cold_start(samples: Cloud, cells: Cloud, threads: int) -> Floats:
    """A multiscale start, for when there are no earlier potentials or they are poor.

    Ascend on the points' mean, then on the means of their halves, and so on down. Each level has the clusters' shares
    right to about one cell, so little is ever left to cross a gap.
    """
    potentials, points, masses, centroids = np.zeros(1), cells.mean[None], np.ones(1), samples.mean[None]
    group, gaps = np.zeros(len(cells), np.int64), False
    for _ in range((len(cells) - 1).bit_length() - 1):
        means = cells.grouped(group := _halve(cells.points, group))
        count = coarse_count(len(means), gaps)
        few = samples.stratified(count) if count < len(samples) else samples
        start = extend_potentials(potentials, points, masses, centroids, means.points, threads)
        potentials, plan, gaps, _ = ascend_roughly(few, means, start, Hints(threads, gaps))
        points, (masses, centroids, _) = means.points, cell_moments(few.points, means.points, plan)
    return extend_potentials(potentials, points, masses, centroids, cells.points, threads)


def _halve(points: Floats, group: Integers) -> Integers:
    """Cut each group g at the median of its most spread coordinate, into groups 2g and 2g + 1."""
    counts = np.bincount(group)
    deviations = [column - (np.bincount(group, column) / counts)[group] for column in points.T]
    widest = np.argmax([np.bincount(group, deviation**2) for deviation in deviations], axis=0)
    order = np.lexsort((points[np.arange(len(points)), widest[group]], group))
    rank = np.empty(len(points), np.int64)
    rank[order] = np.arange(len(points))
    return 2 * group + (2 * (rank - (np.cumsum(counts) - counts)[group]) >= counts[group])
