"""A prior's density, from its draws.

Its error is taken out once for every run, which no kernel estimate would survive. But priors are nearly always from a
few families. So each parameter gets the best of those, and a Gaussian copula joins any that are correlated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError
from raybary.storage.formats.columns.names import listing

_FEWEST_DRAWS, _ENOUGH_DRAWS = 100, 1000
_CHANCE = 1e-4  # of a false alarm
_TOLERATED_GAP, _TOLERATED_DEPENDENCE = 0.04, 0.15  # Kolmogorov's distance, and a correlation of magnitudes
_FREEDOMS = (1, 2, 3, 4, 5, 7, 10)


@dataclass(frozen=True, eq=False)
class Estimate:
    marginals: Sequence[Any]
    correlation: Floats
    """Of the copula."""

    def log_density(self, present: Mask, values: Floats) -> Floats:
        """Of the marginal distribution of the `present` columns."""
        laws, values = [law for law, has in zip(self.marginals, present, strict=True) if has], values[:, present]
        # A run may have a draw just beyond the last draw of a uniform prior.
        logs = sum(law.logpdf(np.clip(column, *law.support())) for law, column in zip(laws, values.T, strict=True))
        correlation, scores = self.correlation[np.ix_(present, present)], _normal_scores(laws, values)
        return logs - np.sum(scores @ (np.linalg.inv(correlation) - np.eye(len(laws))) * scores, axis=1) / 2


def estimate_prior(draws: Floats, names: Sequence[str], label: str) -> tuple[Estimate, list[str]]:
    """And warnings, if the estimate does not describe the draws."""
    from scipy import stats

    if len(draws) < _FEWEST_DRAWS or not np.ptp(draws, axis=0).all():
        raise InputError(f"{label} has too few distinct draws of the prior. Give {_ENOUGH_DRAWS:,} or more.")
    marginals = [_best_law(column) for column in draws.T]
    scores = _normal_scores(marginals, draws)
    by_chance = -ndtri(_CHANCE / len(names) ** 2) / len(draws) ** 0.5
    correlation = np.atleast_2d(np.corrcoef(scores.T))
    sparse = np.where(np.abs(correlation) > by_chance, correlation, 0)
    correlation = sparse if np.linalg.eigvalsh(sparse)[0] > np.linalg.eigvalsh(correlation)[0] / 2 else correlation

    # In a hierarchical prior, one parameter sets the spread of others.
    whitened = np.linalg.solve(np.linalg.cholesky(correlation), scores.T)
    dependence = np.abs(np.corrcoef(whitened, np.abs(whitened))[len(names) :, : len(names)])
    np.fill_diagonal(dependence, 0)
    tests = [stats.kstest(column, law.cdf) for column, law in zip(draws.T, marginals, strict=True)]
    misfits = [
        name
        for name, test, row in zip(names, tests, dependence, strict=True)
        if (test.pvalue < _CHANCE and test.statistic > _TOLERATED_GAP)
        or row.max() > max(by_chance, _TOLERATED_DEPENDENCE)
    ]
    warnings = [
        f"The prior's draws of {listing(misfits)} follow no standard distribution, or their spread depends on another "
        "parameter. So the prior was taken out only roughly. Store the log prior with the runs, or give the model."
    ] * bool(misfits)
    warnings += [
        f"{label} has only {len(draws):,} draws of the prior, and their noise is taken out once for every run. Give "
        f"{_ENOUGH_DRAWS:,} or more, or give the prior's distributions."
    ] * (len(draws) < _ENOUGH_DRAWS)
    return Estimate(marginals, correlation), warnings


def _normal_scores(laws: Sequence[Any], values: Floats) -> Floats:
    tails = np.array([(law.cdf(column), law.sf(column)) for law, column in zip(laws, values.T, strict=True)])
    return (ndtri(tails.min(axis=1).clip(min=1e-300)) * np.sign(tails[:, 1] - tails[:, 0])).T


def _best_law(draws: Floats) -> Any:
    """By the Bayesian information criterion."""
    with np.errstate(all="ignore"):
        scored = [(law.logpdf(draws).sum() - free * np.log(len(draws)) / 2, law) for free, law in _candidates(draws)]
    return max(scored, key=lambda pair: np.nan_to_num(pair[0], nan=-np.inf))[1]


def _candidates(draws: Floats) -> Iterator[tuple[int, Any]]:
    """Each with its number of fitted parameters."""
    from scipy import stats

    mean, sd, median = draws.mean(), draws.std(), np.median(draws)
    yield from ((2, stats.norm(mean, sd)), (1, stats.norm(0, np.sqrt(np.mean(draws**2)))))
    yield from ((2, stats.laplace(median, np.abs(draws - median).mean())), (1, stats.laplace(0, np.abs(draws).mean())))
    yield 2, stats.uniform(draws.min(), np.ptp(draws) * (1 + 1e-12))
    yield 2, stats.logistic(mean, sd * 3**0.5 / np.pi)
    for freedom in _FREEDOMS:
        yield 3, stats.t(freedom, *_student(draws, freedom))
    if draws.min() <= 0:
        return
    logs = np.log(draws)
    yield from ((1, stats.halfnorm(0, np.sqrt(np.mean(draws**2)))), (1, stats.expon(0, mean)))
    yield from ((2, stats.lognorm(logs.std(), 0, np.exp(logs.mean()))), (2, stats.loguniform(draws.min(), draws.max())))
    yield 2, stats.gamma(*stats.gamma.fit(draws, floc=0))
    shape, _, scale = stats.gamma.fit(1 / draws, floc=0)
    yield 2, stats.invgamma(shape, 0, 1 / scale)
    for freedom in _FREEDOMS:
        yield 2, _Folded(stats.t(freedom, *_student(np.append(draws, -draws), freedom)))
    if draws.max() < 1 and (size := mean * (1 - mean) / sd**2 - 1) > 0:
        yield 2, stats.beta(mean * size, (1 - mean) * size)


def _student(draws: Floats, freedom: float) -> tuple[float, float]:
    """The location and the scale of greatest likelihood, by expectation and maximisation."""
    location = float(np.median(draws))
    scale = float(np.median(np.abs(draws - location))) or float(draws.std())
    for _ in range(25):
        weights = (freedom + 1) / (freedom + ((draws - location) / scale) ** 2)
        location = float(weights @ draws / weights.sum())
        scale = float(np.sqrt(weights @ (draws - location) ** 2 / weights.sum()))
    return location, scale


@dataclass(frozen=True, eq=False)
class _Folded:
    """The positive half of a distribution that is symmetric about zero. SciPy has no half Student-t."""

    law: Any

    def logpdf(self, values: Floats) -> Floats:
        return self.law.logpdf(values) + np.log(2)

    def sf(self, values: Floats) -> Floats:
        return 2 * self.law.sf(values)

    def cdf(self, values: Floats) -> Floats:
        return 1 - self.sf(values)

    def support(self) -> tuple[float, float]:
        return 0.0, np.inf
