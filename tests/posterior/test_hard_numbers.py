import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import raybary


def on_a_year(rng, origin, covariates=0):
    """Four plain subsets with unequal noise, and the exact mean and sd of the level at `origin`."""
    subsets, precision, pull = [], 0, 0
    for noise in (0.3, 1, 3, 3):
        design = np.column_stack([np.ones(100), rng.uniform(-1, 1, 100), rng.normal(size=(100, covariates))])
        information = design.T @ design / noise**2
        mean = np.linalg.lstsq(design, design.sum(axis=1) + rng.normal(0, noise, 100))[0]
        draws = rng.multivariate_normal(mean, np.linalg.inv(information), 4000)
        draws[:, 0] -= origin * draws[:, 1]
        subsets.append(draws)
        precision, pull = precision + information, pull + information @ mean
    return subsets, np.linalg.solve(precision, pull)[0], np.linalg.inv(precision)[0, 0] ** 0.5


@pytest.mark.parametrize("covariates", [0, 12])
@pytest.mark.parametrize("origin", [0, 2020, 3e5])
def test_the_answer_does_not_depend_on_a_linear_change(combine, rng, origin, covariates):
    subsets, mean, sd = on_a_year(rng, origin, covariates)
    result = combine(subsets, likelihood="plain", size=1000, iterations=2)
    level = result.draws[:, 0] + origin * result.draws[:, 1]
    assert level.std() == pytest.approx(sd, rel=0.04) and abs(level.mean() - mean) < 0.1 * sd
    assert stats.kstest(level, stats.norm(mean, sd).cdf).statistic < 0.06 and result.warnings == []


def test_a_ridge_too_thin_for_a_covariance_is_warned_of(combine, rng):
    assert "Centre the covariates" in " ".join(combine(on_a_year(rng, 1.7e8)[0], likelihood="plain").warnings)


@pytest.mark.parametrize(("likelihood", "odds"), [("powered", [5, -2, -1, -2]), ("plain", [3, -2, 1, -1])])
@pytest.mark.parametrize("others", [0, 2])
def test_the_log_odds_of_an_indicator_combine(combine, rng, likelihood, odds, others):
    subsets = [np.column_stack([rng.random(20_000) < expit(one), rng.normal(size=(20_000, others))]) for one in odds]
    draws = combine(subsets, likelihood=likelihood, size=1000, iterations=2).draws[:, 0]
    expected = expit(np.mean(odds) if likelihood == "powered" else np.sum(odds))
    assert set(draws) == {0, 1} and draws.mean() == pytest.approx(expected, abs=0.02)


def test_the_probabilities_of_categories_multiply(combine, rng):
    logs = rng.normal(size=(3, 4))
    subsets = [{"k": rng.choice([1, 2, 3, 7], 20_000, p=softmax(one)), "a": rng.normal(size=20_000)} for one in logs]
    draws = combine(subsets, likelihood="plain", size=1000, iterations=2).draws[:, 0]
    assert [np.mean(draws == level) for level in (1, 2, 3, 7)] == pytest.approx(softmax(logs.sum(axis=0)), abs=0.02)


def test_an_indicator_that_never_moved_in_one_subset_is_a_guess(combine, rng):
    subsets = [{"on": rng.random(1000) < share, "a": rng.normal(size=1000)} for share in (1, 0.1, 0.1)]
    assert "never drew a value of 'on'" in " ".join(combine(subsets).warnings)


def test_imputations_give_rubins_variance(combine, rng):
    subsets = [pd.DataFrame(rng.normal(rng.normal([1, 8], 0.7), 1, (1000, 2)), columns=["a", "b"]) for _ in range(20)]
    result, pooled = (
        combine([one.assign(lp__=-(one["a"] ** 2)) for one in subsets], likelihood="imputed", size=2000),
        pd.concat(subsets),
    )
    assert result.draws.std(axis=0) == pytest.approx(pooled.std(), rel=0.04)
    assert result.draws.mean(axis=0) == pytest.approx(pooled.mean(), abs=0.07)
    assert (result.correction, result.warnings) == ("none", [])
    with pytest.raises(raybary.InputError, match="imputed"):
        raybary.combine(subsets)
    with pytest.raises(raybary.InputError, match="mixture of the runs"):
        combine(subsets, likelihood="imputed", method="consensus")
