"""Columns that the density does not depend on, such as generated quantities. They follow the corrected parameters."""

from collections.abc import Callable
from functools import partial

import numpy as np

from raybary.arrays import Floats
from raybary.measures.table import Table
from raybary.posterior.correcting.mixture import one_component
from raybary.posterior.correcting.polynomials import Basis, Rows
from raybary.posterior.correcting.space import Space
from raybary.posterior.statistics import thinned
from raybary.posterior.studying.columns import Reader
from raybary.posterior.studying.subsets import Subsets

_MOST_FEATURES, _ROWS, _ROWS_PER_FEATURE = 500, 2000, 8


def with_passengers(subsets: Subsets, space: Space, points: Floats, answer: Floats, start: Floats) -> Floats:
    """Every free column, in the combined coordinates. A passenger is its regression on the parameters, plus noise.

    The regression is pooled over the subsets' draws. The noise has their residuals' size, and the shape of `start`'s.
    `answer` holds enough corrected points to show their covariance.
    """
    whole = subsets.coordinates.forward(start)
    if len(space.passengers):
        rows = sum(min(one.distinct, _ROWS) for one in subsets.surveys)
        most, dimension = min(_MOST_FEATURES, rows / _ROWS_PER_FEATURE), len(space.active)
        basis = next((one for one in map(Basis, (4, 3, 2)) if one.width(dimension) <= most), Basis(1))
        centre = whole.mean(axis=0)
        whitener = np.linalg.inv(one_component(answer, np.ones(len(answer))).factors[0]).T
        features = partial(_features, basis, answer.mean(axis=0), whitener)
        questions = [partial(_sums, reader, space, features, centre) for reader in subsets.columns.readers]
        gram, products, squares = (
            np.sum(parts, axis=0) for parts in zip(*subsets.owners.inspect(questions), strict=True)
        )
        scale = np.sqrt(np.diag(gram))[:, None]
        slopes = np.linalg.solve(gram / scale / scale.T + 1e-12 * np.eye(len(gram)), products / scale) / scale
        noise = np.sqrt((squares - np.sum(slopes * products, axis=0)).clip(min=0) / gram[0, 0])
        residuals = whole[:, space.passengers] - features(whole[:, space.active]).T @ slopes
        residuals = (residuals - residuals.mean(axis=0)) / residuals.std(axis=0).clip(min=1e-300)
        whole[:, space.passengers] = centre[space.passengers] + features(points).T @ slopes + noise * residuals
    whole[:, space.active] = points
    return whole


def _features(basis: Basis, mean: Floats, whitener: Floats, points: Floats) -> Floats:
    return basis.features(Rows((points - mean) @ whitener, points[:, :0], points))


def _sums(
    reader: Reader, space: Space, features: Callable[[Floats], Floats], centre: Floats, table: Table
) -> tuple[Floats, Floats, Floats]:
    """One owner's part of the normal equations. Draws near the answer count most."""
    table = reader(table)
    draws = space.coordinates.forward(thinned(table, min(len(table.values), _ROWS)))
    design = features(draws[:, space.active])
    emphasis = 1 / (4 + np.mean(design[1 : 1 + len(space.active)] ** 2, axis=0))
    design, targets = design * emphasis, (draws - centre)[:, space.passengers] * emphasis[:, None]
    return design @ design.T, design @ targets, np.sum(targets**2, axis=0)
