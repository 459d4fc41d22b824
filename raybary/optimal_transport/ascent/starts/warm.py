"""Potentials for points that have moved or split, from those that balanced the cells before."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud, plain
from raybary.optimal_transport.ascent.compiling.compiler import kernel
from raybary.optimal_transport.ascent.neighbours.candidates import find_candidates
from raybary.optimal_transport.ascent.neighbours.cells import choose
from raybary.optimal_transport.ascent.neighbours.lists import empty_choices
from raybary.optimal_transport.ascent.newton.laplacian import Laplacian

_NEIGHBOURS = 6
_LONGEST_MOVE = 12  # in typical moves. A point that leaps a gap must not drag a whole cluster after it
_DRIFTING_SIZE = 128  # with fewer points, or in more dimensions, no two cells are many borders apart
_DRIFTING_DIMENSIONS = (2, 3)


class Previous(NamedTuple):
    """The cells of the round before."""

    points: Floats
    potentials: Floats
    masses: Floats
    centroids: Floats
    gaps: bool
    moved: Floats  # where the points went next, before any was split


def moved_potentials(cells: Cloud, previous: Previous, threads: int, *, drift: bool, clamp: bool) -> Floats:
    """A warm start. `clamp` also lowers the potential of a point that would take too much mass."""
    points, potentials, masses, centroids, _, moved = previous
    potentials = _follow_points(potentials, points, centroids, moved, drift=drift)
    if not clamp and np.array_equal(moved, cells.points):
        return potentials
    return extend_potentials(potentials, moved, masses, centroids, cells.points, threads)


def _follow_points(potentials: Floats, points: Floats, centroids: Floats, moved: Floats, *, drift: bool) -> Floats:
    """Potentials for the `moved` points that keep each cell about where it was.

    Alone, a point would keep the power that it had at its centroid. But where neighbours move together, that takes the
    cells along with them, and the drift feeds back through the snaps. So the rest is a least-squares fit that holds
    still the borders between neighbours, each taken to lie midway between two centroids.
    """
    potentials, points, centroids, moved = map(plain, (potentials, points, centroids, moved))
    _keep_powers(potentials, points, centroids, moved, kept := np.empty_like(potentials))
    if not drift or len(points) < _DRIFTING_SIZE or points.shape[1] not in _DRIFTING_DIMENSIONS:
        return kept
    near = find_candidates(Cloud.of(centroids), Cloud.of(points), potentials, _NEIGHBOURS, outward=True)
    first, second = np.repeat(np.arange(len(points), dtype=np.int32), near.cells.shape[1]), near.cells.ravel()
    gaps = near.costs - potentials[near.cells]
    gaps -= gaps.min(axis=1, keepdims=True)
    gaps += 0.3 * gaps.mean(axis=1, keepdims=True)
    unit = gaps.max() or 1.0
    weights = 1 / (gaps.ravel() / unit + 1e-12)
    moves = moved - points
    lengths = np.sqrt(_dot(moves, moves))
    if (longest := _LONGEST_MOVE * np.median(lengths)) > 0:
        moves *= (longest / np.maximum(lengths, longest))[:, None]
    terms = weights * (_dot(moves[first] + moves[second], centroids[first] - centroids[second]) / unit)
    gradient = np.subtract(np.bincount(first, terms), np.bincount(second, terms, len(points)), dtype=np.float64)
    ridge = np.bincount(first, weights) / len(points) * 0.01
    return kept + unit * Laplacian(first, second, weights).solve(ridge, gradient)


def extend_potentials(
    potentials: Floats, points: Floats, masses: Floats, centroids: Floats, new: Floats, threads: int = 1
) -> Floats:
    """Potentials for new points among the old: the c-transform of the powers at the old cells' centroids.

    So a new point takes its share of the cell that it lies in, and cannot absorb the cells around it. An empty cell
    has no centroid. If its point stood in for one, that could lower the potentials of a whole region.
    """
    if not (held := masses > 0).all():
        potentials, points, centroids = potentials[held], points[held], centroids[held]
    powers = _dot(offsets := points - centroids, offsets) - potentials
    lists = find_candidates(Cloud.of(new), Cloud.of(centroids), powers, 2, threads)
    choose(lists, powers, choices := empty_choices(len(new)), 0, len(new))
    return choices.powers


@kernel
def _keep_powers(potentials: Floats, points: Floats, centroids: Floats, moved: Floats, kept: Floats) -> None:
    """Writes `kept`, whose mean is near 0."""
    mean = 0.0
    for potential in potentials:
        mean += potential / len(potentials)
    for cell in range(len(points)):
        kept[cell] = potentials[cell] - mean
        for axis in range(points.shape[1]):
            old, new = points[cell, axis], moved[cell, axis]
            kept[cell] += (new - old) * (new + old - 2 * centroids[cell, axis])


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)
