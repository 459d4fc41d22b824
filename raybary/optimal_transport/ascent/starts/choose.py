"""Potentials to start an ascent from. A good start is most of the speed."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud
from raybary.optimal_transport.ascent.exact.line import potentials_by_sorting
from raybary.optimal_transport.ascent.starts.cold import cold_start
from raybary.optimal_transport.ascent.starts.warm import extend_potentials, move_potentials

_FEW_CELLS = 512  # so small an ascent corrects a rough start sooner than a better start is computed


class Previous(NamedTuple):
    """The cells of the round before."""

    points: Floats
    potentials: Floats
    masses: Floats
    centroids: Floats
    gaps: bool
    moved: Floats  # where the points went next, before any was split


def starting_potentials(samples: Cloud, cells: Cloud, previous: Previous | None, threads: int = 1) -> Floats:
    if cells.points.shape[1] == 1:
        return potentials_by_sorting(samples, cells)  # on a line the best start is the answer
    if previous is None:
        return cold_start(samples, cells, threads)
    small = len(cells) <= _FEW_CELLS and len(samples) <= max(8 * len(cells), 256)
    clamp = not small or previous.gaps or cells.points.shape[1] > 16
    return moved_potentials(cells, previous, threads, drift=not small, clamp=clamp)


def moved_potentials(cells: Cloud, previous: Previous, threads: int, *, drift: bool, clamp: bool) -> Floats:
    """A warm start. `clamp` also lowers the potential of a point that would take too much mass."""
    points, potentials, masses, centroids, _, moved = previous
    potentials = move_potentials(potentials, points, centroids, moved, drift=drift)
    if not clamp and np.array_equal(moved, cells.points):
        return potentials
    return extend_potentials(potentials, moved, masses, centroids, cells.points, threads)
