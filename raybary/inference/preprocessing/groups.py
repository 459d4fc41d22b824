"""Vectors in which an index means something else in each subset: group effects, and predictions for its own rows."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import chdtri, fdtri

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing.regression import standardised
from raybary.inference.preprocessing.survey import Survey
from raybary.inference.settings import Settings

_CHANCE, _LEAST_EXCESS = 1e-4, 1.5  # a group effect's scatter must be both significant and this many times too large
_MISFIT_LEVEL = 0.02  # the significance level at which the other parameters' scatter replaces the nominal one
_F_QUANTILE, _LARGEST_F = 0.999, 10  # of the test for exchangeability, capped for few degrees of freedom
_MANY_ROWS = 20  # elements, from which a vector may hold one value for each data row
_ROW_SPECIFIC = 2  # correlations with the parameters that vary this many times more depend on a subset's covariates


def scatter_of_means(surveys: Sequence[Survey], settings: Settings) -> Floats:
    """(D,): the variance of the subsets' means, over what a random split would give a parameter."""
    means, variances = np.array([(survey.mean, np.diag(survey.covariance)) for survey in surveys]).swapaxes(0, 1)
    return _scatter(means, variances, settings)


def _scatter(means: Floats, variances: Floats, settings: Settings) -> Floats:
    weights = settings.weights
    within = weights * settings.narrowing**2 @ variances
    return weights @ (means - weights @ means) ** 2 / np.where(within > 0, within, np.inf) / max(len(means) - 1, 1)


def find_group_effects(
    variables: dict[str, Integers], surveys: Sequence[Survey], settings: Settings, free: Mask, ragged: Collection[str]
) -> list[str]:
    """A shared vector's elements are correlated across subsets. Those of group effects are not."""
    scatter, variances = scatter_of_means(surveys, settings), np.mean([np.diag(one.covariance) for one in surveys], 0)
    means, suspects, others = np.array([survey.mean for survey in surveys]), {}, list[float]()
    for variable, block in variables.items():
        if len(block := block[free[block]]):
            if len(block) > 2 and _are_exchangeable(means[:, block], variances[block]):
                suspects[variable] = block
            else:
                others += scatter[block].tolist()
    # If the model does not fit, the means of every parameter are overdispersed.
    freedom = (len(surveys) - 1) * len(others)
    expected = np.mean(others) if others and np.mean(others) > chdtri(freedom, _MISFIT_LEVEL) / freedom else 1.0

    def overdispersed(block: Integers) -> bool:
        """Whether the means are overdispersed. The elements are centred first, since an intercept would blur them."""
        freedom, centring = (len(surveys) - 1) * (len(block) - 1), np.eye(len(block)) - 1 / len(block)
        centred = [np.sum(centring @ survey.covariance[np.ix_(block, block)] * centring, axis=1) for survey in surveys]
        observed = np.mean(_scatter(means[:, block] @ centring, np.array(centred), settings))
        return bool(observed > expected * max(_LEAST_EXCESS, chdtri(freedom, _CHANCE) / freedom))

    return [
        variable
        for variable, block in suspects.items()
        if variable in ragged
        or overdispersed(block)
        or _are_counts(block, surveys[0])
        or _are_row_predictions(block, np.setdiff1d(np.flatnonzero(free), block), surveys)
    ]


def _are_exchangeable(means: Floats, variances: Floats) -> bool:
    """An F test: whether the elements' means differ no more than their variation across subsets explains."""
    count, length = means.shape
    deviations = (means - np.average(means, axis=1, weights=1 / variances)[:, None]) / np.sqrt(variances)
    between, within = count * np.mean(deviations.mean(axis=0) ** 2), deviations.var(axis=0, ddof=1).mean()
    return bool(between < within * min(fdtri(length - 1, (length - 1) * (count - 1), _F_QUANTILE), _LARGEST_F))


def _are_counts(block: Integers, survey: Survey) -> bool:
    """Many integers that are not just indicators are predicted counts or row labels."""
    ranges = (survey.highest - survey.lowest)[block]
    return bool(len(block) >= _MANY_ROWS and survey.whole[block].all() and np.median(ranges) > 1)


def _are_row_predictions(block: Integers, others: Integers, surveys: Sequence[Survey]) -> bool:
    """Whether correlations with the parameters vary more across subsets than those within the vector do."""
    if len(block) < _MANY_ROWS or not len(others):
        return False
    block = block[:200]
    both = np.ix_(*[np.append(block, others)] * 2)
    changes = np.var([standardised(survey.covariance[both])[1][: len(block)] for survey in surveys[:8]], axis=0)
    return bool(
        np.median(changes[:, len(block) :]) > _ROW_SPECIFIC * np.median(changes[np.triu_indices(len(block), 1)])
    )
