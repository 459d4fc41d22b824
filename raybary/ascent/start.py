"""Potentials to start an ascent from. A good start is most of the speed."""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats
from raybary.ascent.choose import ascend_roughly
from raybary.ascent.cloud import Cloud
from raybary.ascent.cold import cold_start
from raybary.ascent.line import potentials_by_sorting
from raybary.ascent.warm_start import extend_potentials, move_potentials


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
        return cold_start(samples, cells, threads, ascend_roughly)
    return moved_potentials(cells, previous, threads, slight=len(samples) <= max(8 * len(cells), 256))


def moved_potentials(cells: Cloud, previous: Previous, threads: int, *, slight: bool) -> Floats:
    """Extending also reins in a point that would take too much. In few dimensions a `slight` ascent is quicker."""
    drift = not (slight and len(cells) <= 512)
    potentials = move_potentials(previous.potentials, previous.points, previous.centroids, previous.moved, drift=drift)
    if (
        slight
        and not previous.gaps
        and len(cells) <= 512
        and cells.points.shape[1] <= 16
        and np.array_equal(previous.moved, cells.points)
    ):
        return potentials
    return extend_potentials(potentials, previous.moved, previous.centroids, cells.points, threads)
