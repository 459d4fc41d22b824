"""Local regression on the cells' centroids.

Around each centroid an affine map is fitted to as many neighbours as predict best. A row blends those of its nearest
centroids, with weights that fall to zero at the next one, so that the map has no jumps.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats, Integers
from raybary.optimal_transport import ascent
from raybary.optimal_transport.ascent import Cloud

Map = Callable[[Floats], Floats]
_BLENDED = 4
_NEIGHBOURS = (2, 4, 8, 16, 32, 64)  # for each coefficient of a fit
_MAX_LINEAR = 8  # dimensions. With more, neighbours are too far apart to estimate a local Jacobian
_CLEARLY_BETTER = 0.8
_NUMBERS_AT_ONCE = 2**21


def regression(sources: Floats, residuals: Floats, masses: Floats) -> Map:
    """The sources are distinct, and on a line they are in order."""
    if sources.shape[1] == 1:  # straight lines between the pairs keep the order of the rows
        return partial(_interpolated, sources[:, 0], residuals[:, 0])
    return partial(_blended, Cloud.of(sources), _local_fits(sources, residuals, masses))


def _interpolated(sources: Floats, residuals: Floats, rows: Floats) -> Floats:
    return np.interp(rows, sources, residuals)


def _local_fits(sources: Floats, residuals: Floats, masses: Floats) -> Floats:
    """(m, terms, D): each centroid's local regression, with the bandwidth chosen by leave-one-out error."""
    size, dimension = sources.shape
    terms = 1 + dimension * (dimension <= _MAX_LINEAR)
    counts = [each * max(terms, 3) for each in _NEIGHBOURS if 3 * each * max(terms, 3) <= size]
    if not counts:
        return residuals[:, None]
    tree, fits, errors = KDTree(sources), np.empty((len(counts), size, terms, dimension)), np.empty((len(counts), size))
    for rows in np.array_split(np.arange(size), 1 + size * counts[-1] * dimension // _NUMBERS_AT_ONCE):
        distances, near = tree.query(sources[rows], counts[-1] + 1)
        for index, count in enumerate(counts):
            local, reach = near[:, :count], distances[:, count, None]
            weights = masses[local] * (1.001 - (distances[:, :count] / reach) ** 2) ** 2
            offsets = (sources[local, : terms - 1] - sources[rows, None, : terms - 1]) / reach[..., None]
            design = np.concatenate((np.ones((*local.shape, 1)), offsets), axis=2)
            weighted = design.mT * (weights := weights / weights.sum(axis=1, keepdims=True))[:, None]
            inverse = np.linalg.inv(weighted @ design + 1e-3 * np.diag(np.arange(terms) > 0))
            fit = inverse @ (weighted @ residuals[local])
            held_out = (residuals[rows] - fit[:, 0]) / (1 - weights[:, :1] * inverse[:, 0, :1]).clip(min=1e-3)
            fit[:, 1:] /= reach[..., None]
            fits[index, rows], errors[index, rows] = fit, np.sum(held_out**2, axis=1)
    around = errors[:, tree.query(sources, min(size, 16))[1]].mean(axis=2)
    chosen = np.argmin(around * _CLEARLY_BETTER ** np.arange(len(counts))[:, None], axis=0)
    return fits[chosen, np.arange(size)]


def _blended(sources: Cloud, fits: Floats, rows: Floats) -> Floats:
    blended, terms = np.empty_like(rows), fits.shape[1]
    step = max(_NUMBERS_AT_ONCE // (_BLENDED * fits[0].size), 1)
    for start in range(0, len(rows), step):
        chunk = rows[start : start + step]
        squares, near = _nearest(chunk, sources, _BLENDED + 1)
        weights = 1 / (squares + 1e-30)
        if len(sources) > _BLENDED:
            weights, near = weights[:, :-1] * (1 + 1e-9 - squares[:, :-1] * weights[:, -1:]) ** 2, near[:, :-1]
        offsets = chunk[:, None, : terms - 1] - sources.points[near, : terms - 1]
        values = fits[near, 0] + np.einsum("nkt,nktd->nkd", offsets, fits[near, 1:])
        blended[start : start + step] = np.einsum("nk,nkd->nd", weights / weights.sum(axis=1, keepdims=True), values)
    return blended


def _nearest(rows: Floats, sources: Cloud, count: int) -> tuple[Floats, Integers]:
    """The nearest sources' squared distances and indices, in order. They do not depend on the other rows."""
    lists = ascent.find_candidates(Cloud.of(rows), sources, np.zeros(len(sources)), count + 3)
    near, count = lists.cells, min(count, len(sources))
    if len(doubtful := np.flatnonzero(np.sort(lists.costs)[:, count - 1] > lists.bounds)):
        near[doubtful] = KDTree(sources.points).query(rows[doubtful], near.shape[1])[1]
    near.sort()
    offsets = rows[:, None] - sources.points[near]
    order = np.argsort(squares := np.einsum("nkd,nkd->nk", offsets, offsets), kind="stable")[:, :count]
    return np.take_along_axis(squares, order, 1), np.take_along_axis(near, order, 1).astype(np.int64)
