"""Potentials for points that have moved or split, from those that balanced the cells before."""

import numpy as np

from raybary.arrays import Floats
from raybary.ascent.candidates import find_candidates
from raybary.ascent.cells import c_transform
from raybary.ascent.cloud import Cloud
from raybary.ascent.laplacian import Laplacian

_NEIGHBOURS = 6
_LONGEST_MOVE = 12  # in typical moves. A point that leaps a gap must not drag a whole cluster after it
_DRIFTING_SIZE = 128  # with fewer points, or in more dimensions, no two cells are many borders apart
_DRIFTING_DIMENSIONS = (2, 3)


def move_potentials(potentials: Floats, points: Floats, centroids: Floats, moved: Floats, *, drift: bool) -> Floats:
    """Potentials for the `moved` points that keep each cell about where it was.

    Alone, a point would keep the power that it had at its centroid. But where neighbours move together, that takes the
    cells along with them, and the drift feeds back through the snaps. So the rest is a least-squares fit that holds
    still the borders between neighbours, each taken to lie midway between two centroids.
    """
    moves = moved - points
    kept = potentials - potentials.mean() + _dot(moves, moved + points - 2 * centroids)
    if not drift or len(points) < _DRIFTING_SIZE or points.shape[1] not in _DRIFTING_DIMENSIONS:
        return kept
    near = find_candidates(Cloud.of(centroids), Cloud.of(points), potentials, _NEIGHBOURS, outward=True)
    first, second = np.repeat(np.arange(len(points), dtype=np.int32), near.cells.shape[1]), near.cells.ravel()
    gaps = near.costs - potentials[near.cells]
    gaps -= gaps.min(axis=1, keepdims=True)
    gaps += 0.3 * gaps.mean(axis=1, keepdims=True)
    unit = gaps.max() or 1.0
    strengths = 1 / (gaps.ravel() / unit + 1e-12)
    lengths = np.sqrt(_dot(moves, moves))
    if (longest := _LONGEST_MOVE * np.median(lengths)) > 0:
        moves *= (longest / np.maximum(lengths, longest))[:, None]
    pulls = strengths * (_dot(moves[first] + moves[second], centroids[first] - centroids[second]) / unit)
    gradient = np.subtract(np.bincount(first, pulls), np.bincount(second, pulls, len(points)), dtype=np.float64)
    stiffness = np.bincount(first, strengths) / len(points) * 0.01
    return kept + unit * Laplacian(first, second, strengths).solve(stiffness, gradient)


def extend_potentials(potentials: Floats, points: Floats, centroids: Floats, new: Floats, threads: int = 1) -> Floats:
    """Potentials for new points among the old: the highest under which none lowers the power at any cell's centroid.

    So a new point takes its share of the cell that it lies in, and cannot swallow the cells around it.
    """
    powers = _dot(points - centroids, points - centroids) - potentials
    return c_transform(Cloud.of(new), Cloud.of(centroids), powers, threads).choices.powers


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)
