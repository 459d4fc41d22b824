"""Which part of the cells' residuals from the linear map is real.

Gaussian inputs leave residuals too: from sampling noise, and because a cell's shape differs between the inputs. Along
each direction, the residuals count only as far as they exceed what those two would give. The factors are about twice
the largest that pairs of Gaussians gave, for D from 1 to 50 and from 6 cells to one for each draw.
"""

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats

_NEIGHBOURS = 4
_MODES, _MODES_PER_DIMENSION = 12, 3  # smooth modes of the sampling noise, each as large as that of a mean
_SMOOTH_MISMATCH, _MISMATCH = 0.005, 0.05  # of the variance within a cell
_CENTROID_NOISE = 6
_MOST_NOISE = 0.125  # of a centroid, as a fraction of the variance in its cell. That is four draws to a cell


def credible(
    residuals: Floats, centroids: Floats, masses: Floats, total: Floats, between: Floats, noise: float
) -> Floats:
    """The residuals, shrunk. `total` and `between` are the covariances of the mapped rows and of the mapped centroids.

    `noise` is the sampling variance of a mean displacement, as a fraction of `total`.
    """
    size, dimension = centroids.shape
    sampling, within = (_MODES + _MODES_PER_DIMENSION * dimension) * noise * total, total - between
    kept = np.zeros_like(residuals)
    if size > max(dimension + 1, _NEIGHBOURS):  # what neighbours share, beyond any affine map
        roots = np.sqrt(masses)[:, None]
        centred = centroids - masses @ centroids
        curved = residuals - centred @ np.linalg.lstsq(roots * centred, roots * residuals, rcond=1e-8)[0]
        around = curved[KDTree(centroids).query(centroids, _NEIGHBOURS + 1)[1][:, 1:]].mean(axis=1)
        kept = residuals @ _shrinkage(curved.T * masses @ around, sampling + _SMOOTH_MISMATCH * within)
    if size * noise < _MOST_NOISE:  # what each cell shows by itself
        rest, floor = residuals - kept, sampling + (_MISMATCH + _CENTROID_NOISE * size * noise) * within
        kept += rest @ _shrinkage(rest.T * masses @ rest, floor)
    return kept


def _shrinkage(signal: Floats, floor: Floats) -> Floats:
    """Along each principal axis of the signal, a factor that is 0 up to the floor, and soon near 1 above it."""
    variances, axes = np.linalg.eigh((signal + signal.T) / 2)
    floors = np.sum(axes * (floor @ axes), axis=0).clip(min=0)
    above = variances > floors
    return axes[:, above] * (1 - (floors[above] / variances[above]) ** 2) @ axes[:, above].T
