"""Vectors whose elements are other things in each subset: group effects, and predictions for a subset's own rows."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import chdtri, fdtri

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing.regression import standardised
from raybary.inference.preprocessing.survey import Survey
from raybary.inference.settings import Settings

_CHANCE = 1e-4
_MANY_ROWS = 20


def scatter_of_means(surveys: Sequence[Survey], settings: Settings) -> Floats:
    """(D,): the variance of the subsets' means, over what a random split would give a parameter."""
    means, variances = np.array([(one.mean, np.diag(one.covariance)) for one in surveys]).swapaxes(0, 1)
    return _scatter(means, variances, settings)


def _scatter(means: Floats, variances: Floats, settings: Settings) -> Floats:
    weights = settings.weights
    within = weights * settings.narrowing**2 @ variances
    return weights @ (means - weights @ means) ** 2 / np.where(within > 0, within, np.inf) / max(len(means) - 1, 1)


def find_group_effects(
    variables: dict[str, Integers], surveys: Sequence[Survey], settings: Settings, free: Mask, ragged: Collection[str]
) -> list[str]:
    """In another subset, a shared element is like itself. A group effect is no more so than any other element."""
    scatter, variances = scatter_of_means(surveys, settings), np.mean([np.diag(one.covariance) for one in surveys], 0)
    means, suspects, others = np.array([one.mean for one in surveys]), {}, list[float]()
    for variable, own in variables.items():
        if len(own := own[free[own]]):
            if len(own) > 2 and _are_exchangeable(means[:, own], variances[own]):
                suspects[variable] = own
            else:
                others += scatter[own].tolist()
    # If the model does not fit, every parameter scatters more than chance would have it.
    freedom = (len(surveys) - 1) * len(others)
    expected = np.mean(others) if others and np.mean(others) > chdtri(freedom, 0.02) / freedom else 1.0

    def stands_out(own: Integers) -> bool:
        """Judged by the elements less their own mean, which an intercept would otherwise blur."""
        freedom, centring = (len(surveys) - 1) * (len(own) - 1), np.eye(len(own)) - 1 / len(own)
        centred = [np.sum(centring @ one.covariance[np.ix_(own, own)] * centring, axis=1) for one in surveys]
        return bool(
            np.mean(_scatter(means[:, own] @ centring, np.array(centred), settings))
            > expected * max(1.5, chdtri(freedom, _CHANCE) / freedom)
        )

    return [
        variable
        for variable, own in suspects.items()
        if variable in ragged
        or stands_out(own)
        or _are_counts(own, surveys[0])
        or _has_own_covariates(own, np.setdiff1d(np.flatnonzero(free), own), surveys)
    ]


def _are_exchangeable(means: Floats, variances: Floats) -> bool:
    """Whether the elements' means over the subsets differ no more than each one's scatter explains."""
    count, length = means.shape
    deviations = (means - np.average(means, axis=1, weights=1 / variances)[:, None]) / np.sqrt(variances)
    lasting, passing = count * np.mean(deviations.mean(axis=0) ** 2), deviations.var(axis=0, ddof=1).mean()
    return bool(lasting < passing * min(fdtri(length - 1, (length - 1) * (count - 1), 0.999), 10))


def _are_counts(own: Integers, survey: Survey) -> bool:
    """Many whole numbers, and no mere indicators, are predicted counts or the labels of rows."""
    return bool(
        len(own) >= _MANY_ROWS and survey.whole[own].all() and np.median((survey.highest - survey.lowest)[own]) > 1
    )


def _has_own_covariates(own: Integers, others: Integers, surveys: Sequence[Survey]) -> bool:
    """Predictions for a subset's rows follow the parameters in its own way, and hardly follow each other."""
    if len(own) < _MANY_ROWS or not len(others):
        return False
    own = own[:200]
    both = np.ix_(*[np.append(own, others)] * 2)
    changes = np.var([standardised(one.covariance[both])[1][: len(own)] for one in surveys[:8]], axis=0)
    return bool(np.median(changes[:, len(own) :]) > 2 * np.median(changes[np.triu_indices(len(own), 1)]))
