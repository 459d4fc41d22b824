"""From the chosen method's points to draws of every parameter.

The other published methods are here to compare with. Each brings at most `size` draws of each subset to the driver.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.combination.barycenter import apportion, rescaled
from raybary.inference.preprocessing import Frame, Projection, Subsets, matrix_power, multiply
from raybary.inference.statistics.draws import mean_of, quantiles_of, thinned
from raybary.measures import Table

_CORRELATED = 1.2  # the variance of the sum of the subsets' draws over the sum of variances, which is 1 if independent


def combined_draws(subsets: Subsets, barycenter: Floats | None, rng: np.random.Generator) -> tuple[Floats, list[str]]:
    """The draws in a random order, and a warning if many had to be forced inside their bounds."""
    if barycenter is not None:
        points = rescaled(barycenter, subsets, rng)
        for position, discrete in subsets.discrete.items():
            points[:, position] = discrete.with_ranks_of(points[:, position])
    elif subsets.modes:
        points = ALTERNATIVES[subsets.settings.method](subsets, rng)
    else:
        points = np.empty((subsets.size, 0))
    return subsets.coordinates.back(rng.permutation(points))


def consensus(subsets: Subsets, rng: np.random.Generator) -> Floats:
    """Consensus Monte Carlo (Scott and others, 2016): average one draw of each subset, weighted by precision."""
    frame, weights = subsets.modes[0].frame, subsets.settings.weights
    deviations = np.array(_deviations(subsets, thinned, [subsets.size] * len(weights))) @ frame.whitener.T
    if _are_correlated(deviations):
        deviations = np.array([rng.permutation(subset) for subset in deviations])
    draws = frame.means[:, None] + deviations / np.sqrt(weights)[:, None, None]  # as wide as plain subsets are
    precisions = weights[:, None, None] * matrix_power(frame.sampled, -1)
    return _unwhitened(frame, np.linalg.solve(precisions.sum(axis=0), (draws @ precisions).sum(axis=0).T).T)


def swiss(subsets: Subsets, rng: np.random.Generator) -> Floats:
    """SwISS (Vyner, Nemeth and Sherlock, 2023): map each subset affinely to the product's moments, and pool them."""
    frame, weights = subsets.modes[0].frame, subsets.settings.weights
    product = multiply(frame.means, matrix_power(frame.sampled, -1), weights)
    root, inverse = product.factor, matrix_power(product.factor, -1)
    maps = frame.whitener.T @ inverse @ matrix_power(inverse @ frame.sampled @ inverse, -0.5) @ root
    deviations = _deviations(subsets, thinned, apportion(weights, subsets.size).tolist())
    mapped = [subset @ matrix for subset, matrix in zip(deviations, maps, strict=True)]
    return _unwhitened(frame, product.mean + np.concatenate(mapped))


def pie(subsets: Subsets, rng: np.random.Generator) -> Floats:
    """PIE (Li, Srivastava and Dunson, 2017): average the quantiles. It gives only marginals: the ranks are SwISS's."""
    weights = subsets.settings.weights
    quantiles = np.tensordot(weights, _deviations(subsets, quantiles_of, [subsets.size] * len(weights)), 1)
    ranks = swiss(subsets, rng).argsort(axis=0, kind="stable").argsort(axis=0)
    return subsets.modes[0].frame.pooled.mean + np.take_along_axis(quantiles, ranks, axis=0)


def pooled(subsets: Subsets, rng: np.random.Generator) -> Floats:
    """All the subsets' draws together, which are too wide by the spread of their means."""
    deviations = _deviations(subsets, thinned, apportion(subsets.settings.weights, subsets.size).tolist())
    return np.concatenate([one.mean + part for one, part in zip(subsets.modes[0].sketches, deviations, strict=True)])


ALTERNATIVES = {"consensus": consensus, "swiss": swiss, "pie": pie, "pooled": pooled}


def _deviations(subsets: Subsets, take: Callable[[Table, int], Floats], counts: Sequence[int]) -> list[Floats]:
    """`counts[j]` rows that represent subset j, less its mean, and narrowed to the full posterior's scale."""
    pairs = zip(subsets.projections, counts, strict=True)
    answers = subsets.owners.inspect([partial(_take, projection, take, count) for projection, count in pairs])
    return [answer * narrowing for answer, narrowing in zip(answers, subsets.settings.narrowing, strict=True)]


def _take(projection: Projection, take: Callable[[Table, int], Floats], count: int, table: Table) -> Floats:
    (whole,) = projection.modes(table)
    return take(whole, count) - mean_of(whole)


def _unwhitened(frame: Frame, points: Floats) -> Floats:
    return frame.pooled.mean + points @ frame.pooled.factor.T


def _are_correlated(deviations: Floats) -> bool:
    """Whether the subsets' k-th draws are correlated, as with chains of one seed. Their average would be too wide."""
    return bool(np.sum(deviations.sum(axis=0) ** 2) > _CORRELATED * np.sum(deviations**2))
