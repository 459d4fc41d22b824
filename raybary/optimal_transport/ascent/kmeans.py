"""The k-means problem, which is the barycenter of one measure when the masses are free.

Lloyd's steps stop in poor minima. So points are added to the costliest cells, and then the least useful ones are taken
away, for as long as that helps (Fritzke, "Breathing K-Means", 2020).
"""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud
from raybary.optimal_transport.ascent.moments import cell_moments, principal_axes
from raybary.optimal_transport.ascent.neighbours.cells import PowerCells, c_transform

_ENOUGH, _PER_POINT = 20_000, 32  # samples, for all but the last steps
_BREATH, _MOST_BREATHS = 5, 40


class _Clusters(NamedTuple):
    state: PowerCells
    centroids: Floats


def cluster(samples: Cloud, size: int, start: Floats | None, threads: int = 1) -> PowerCells:
    """Voronoi cells whose points are their centroids. A cell is empty only if there are too few distinct samples."""
    most = max(_ENOUGH, _PER_POINT * size)
    few = samples.stratified(most) if len(samples) > 2 * most else samples
    best = _lloyd(few, samples.mean[None] if start is None else start, 1e-3, threads)
    while (count := len(best.centroids)) < size:
        best = _lloyd(few, _with_more(best, min(-(-count // 3), size - count)), 1e-2, threads)
    best, breath = _lloyd(few, best.centroids, 1e-4, threads), min(max(_BREATH, size // 10), size)
    for _ in range(_MOST_BREATHS):
        if not breath or best.state.dual <= 0:
            break
        larger = _lloyd(few, _with_more(best, breath), 1e-3, threads)
        tried = _lloyd(few, _with_fewer(larger, breath), 1e-4, threads)
        if tried.state.dual > (1 - 1e-3) * best.state.dual:
            breath = breath // 2 if breath > 2 * _BREATH else breath - 1
        best = tried if tried.state.dual < best.state.dual else best
    return _lloyd(samples, best.centroids, 1e-5, threads).state


def _lloyd(samples: Cloud, points: Floats, tolerance: float, threads: int) -> _Clusters:
    """Lloyd's algorithm. Over-relaxing by a factor of up to 2 cannot raise the cost."""
    for relaxation in [1.0, *[1.7] * 200]:
        state = c_transform(samples, Cloud.of(points), np.zeros(len(points)), threads)
        centroids = cell_moments(samples.points, state.cells.points, state.plan())[1]
        if state.masses @ np.sum((centroids - points) ** 2, axis=1) <= tolerance * state.dual / 2:
            break
        points = points + relaxation * (centroids - points)
    return _Clusters(state, centroids)


def _with_more(clusters: _Clusters, count: int) -> Floats:
    state, points = clusters.state, clusters.centroids.copy()
    axes = principal_axes(state.samples.points, state.plan(), state.masses, points)
    split = np.argsort(-state.masses * np.sum(axes**2, axis=1), kind="stable")[:count]
    points[split] -= 0.5 * axes[split]
    return np.vstack((points, points[split] + axes[split]))


def _with_fewer(clusters: _Clusters, count: int) -> Floats:
    """Remove the least useful points. Each one's partner stays, or both of two close points would be removed."""
    (best, second, _, gaps), masses = clusters.state.choices, clusters.state.samples.masses
    size = len(clusters.centroids)
    partners, order = np.arange(size), np.argsort(gaps, kind="stable")[::-1]
    partners[best[order]] = second[order]
    removed, kept = list[int](), set[int]()
    for cell in np.argsort(np.bincount(best, masses * gaps, size), kind="stable").tolist():
        if len(removed) < count and (cell not in kept or len(kept) > size - count):
            removed.append(cell)
            kept.add(int(partners[cell]))
    return np.delete(clusters.centroids, removed, axis=0)
