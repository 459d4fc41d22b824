"""One measure against m points: power cells, the ascents that balance them, and their moments. All Numba is here."""

from contextlib import suppress
from functools import cache

import numpy as np
from filelock import FileLock

from raybary.optimal_transport.ascent.choose import SOFT_DIMENSION, Ascended, Hints, ascend, ascend_roughly
from raybary.optimal_transport.ascent.cloud import Cloud, share_out
from raybary.optimal_transport.ascent.compiling.compiler import FINISHED, cache_folder
from raybary.optimal_transport.ascent.grids.continuous import ascend_on_line, ascend_on_picture
from raybary.optimal_transport.ascent.grids.pixels import Picture
from raybary.optimal_transport.ascent.kmeans import cluster
from raybary.optimal_transport.ascent.moments import cell_moments, principal_axes
from raybary.optimal_transport.ascent.momentum import ascend_with_momentum
from raybary.optimal_transport.ascent.neighbours.candidates import find_candidates
from raybary.optimal_transport.ascent.neighbours.cells import c_transform
from raybary.optimal_transport.ascent.starts.choose import coarse_count, cold_start, starting_potentials
from raybary.optimal_transport.ascent.starts.warm import Previous, moved_potentials


def kernels_compiled() -> bool:
    return (cache_folder() / FINISHED).exists()


@cache
def compile_kernels() -> None:
    """Load every kernel. If the machine has none yet, one process compiles them while the others wait."""
    if not kernels_compiled():
        with suppress(OSError), FileLock(cache_folder() / "lock"):  # the disk may be full, or there may be none
            _use_every_kernel()
            (cache_folder() / FINISHED).touch()
            return
    _use_every_kernel()


def _use_every_kernel() -> None:
    points = np.random.default_rng(0).normal(size=(2048, 2))
    points[:500] += 50  # a gap
    samples, smooth = Cloud.of(points), Cloud.of(points[1024:])
    for size in (3, 256):  # 3 cells use the simplex, and 256 use augmenting paths
        cells = Cloud.of(points[:: len(points) // size][:size])
        plan = ascend(samples, cells, np.zeros(size), Hints()).plan
    masses, centroids, _ = cell_moments(samples.points, cells.points, plan)
    principal_axes(samples.points, plan, masses, centroids)
    widened = smooth.points.repeat(2, axis=1)
    ascend_roughly(Cloud.of(widened), Cloud.of(widened[:256]), np.zeros(256), Hints())
    few = Cloud.of(points[-16:])
    previous = Previous(few.points, np.zeros(16), few.masses, few.points, False, few.points)
    ascend(smooth, few, starting_potentials(smooth, few, previous), Hints())
    ascend_on_picture(Picture.of(np.ones((1, 1)), np.zeros(2), np.ones(2)), Cloud.of(points[:1]), np.zeros(1), 1)
