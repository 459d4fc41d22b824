"""Place and spread, against closed forms."""

import numpy as np
import ot
import pytest
from scipy import stats

import raybary
from raybary.inference.preprocessing import moments

METHODS = ["barycenter", "consensus", "swiss", "pie", "pooled"]


def regression(rng, sizes, dimension, likelihood, draws=4000, mixing=None):
    """Exact subset draws of a linear model with a flat prior, and the full posterior's mean and covariance."""
    mixing = np.eye(dimension) + 0.5 if mixing is None else mixing
    designs = [rng.normal(size=(size, dimension)) @ mixing for size in sizes]
    responses = [design.sum(axis=1) + rng.normal(size=len(design)) for design in designs]

    def posterior(design, response):
        return np.linalg.lstsq(design, response)[0], np.linalg.inv(design.T @ design)

    subsets = []
    for design, response in zip(designs, responses, strict=True):
        mean, covariance = posterior(design, response)
        power = sum(sizes) / len(design) if likelihood == "powered" else 1
        subsets.append(rng.multivariate_normal(mean, covariance / power, draws, method="cholesky"))
    return subsets, *posterior(np.concatenate(designs), np.concatenate(responses))


def errors(draws, mean, covariance):
    """Where the truth is a standard normal: the root mean square of the draws' mean, and their sd along each axis."""
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    return np.sqrt(np.mean(whitened.mean(axis=1) ** 2)), np.sqrt(np.linalg.eigvalsh(np.cov(whitened)))


@pytest.mark.parametrize("likelihood", ["powered", "plain"])
@pytest.mark.parametrize("method", ["barycenter", "consensus", "swiss"])
def test_unequal_gaussian_subsets_give_the_full_posterior(combine, rng, likelihood, method):
    sizes = [20, 100, 400, 60]
    subsets, mean, covariance = regression(rng, sizes, 3, likelihood)
    subsets[1] = subsets[1][:2999]
    result = combine(subsets, likelihood=likelihood, subset_sizes=sizes, method=method, size=1000)
    offset, sds = errors(result.draws, mean, covariance)
    assert offset < 0.08
    assert sds == pytest.approx(1, abs=0.07)
    assert result.warnings == []


def test_the_most_precise_subset_decides_each_parameter(combine, rng):
    subsets = [rng.normal([0, 5], [0.1, 10], (4000, 2)), rng.normal([5, 0], [10, 0.1], (4000, 2))]
    draws = combine(subsets).draws
    assert draws.mean(axis=0) == pytest.approx(0, abs=0.02)
    assert draws.std(axis=0) == pytest.approx(0.1 * 2**0.5, rel=0.04)


@pytest.mark.parametrize("rule", ["product", "barycenter"])
def test_units_do_not_matter(combine, rng, rule):
    subsets, units = [rng.normal(shift, 1, (2000, 3)) for shift in (-1, 0, 1)], np.array([1e-40, 1, 1e40])
    draws = combine([subset * units for subset in subsets], moments=rule).draws / units
    assert draws.mean(axis=0) == pytest.approx(0, abs=0.08)
    assert np.cov(draws.T) == pytest.approx(np.eye(3), abs=0.08)


def test_barycenter_moments_are_those_of_the_bures_barycenter(combine, rng):
    subsets = [30 + rng.gamma(2, size=(1000, 6)) @ rng.normal(size=(6, 6)) for _ in range(3)]
    weights = np.array([0.2, 0.3, 0.5])
    mean, covariance = ot.gaussian.bures_wasserstein_barycenter(
        np.array([subset.mean(axis=0) for subset in subsets]),
        np.array([np.cov(subset.T, ddof=0) for subset in subsets]),
        weights=weights,
        eps=1e-12,
    )
    draws = combine(subsets, subset_sizes=weights, moments="barycenter").draws
    assert draws.mean(axis=0) == pytest.approx(mean, abs=1e-9)
    assert np.cov(draws.T, ddof=0) == pytest.approx(covariance, abs=1e-4)


def test_shrinkage_helps_with_many_strongly_correlated_parameters(combine, rng, monkeypatch):
    subsets, mean, covariance = regression(rng, [4000] * 6, 100, "powered", 400, mixing=0.01 * np.eye(100) + 1)
    offset, sds = errors(combine(subsets, size=200).draws, mean, covariance)

    def unshrunk(whitener, count, span, halves, table):
        covariance = whitener @ halves.mean(axis=0) @ whitener.T
        return covariance, *np.linalg.eigh(covariance)

    monkeypatch.setattr(moments, "_cross_validated", unshrunk)
    unshrunk_offset, unshrunk_sds = errors(combine(subsets, size=200).draws, mean, covariance)
    assert offset < unshrunk_offset / 2
    assert abs(sds.mean() - 1) < 0.03 < abs(unshrunk_sds.mean() - 1)
    assert sds == pytest.approx(1, abs=0.25)


def test_shrinkage_keeps_a_direction_that_only_one_subset_knows(combine, rng):
    subsets = [rng.normal(size=(600, 60)) for _ in range(4)]
    direction = np.ones(60) / 60**0.5
    subsets[0] -= 0.95 * np.outer(subsets[0] @ direction, direction)
    along = combine(subsets, size=200).draws @ direction
    # The truth is 0.1. Ten draws a parameter fix the direction only roughly, and shrinking it all away would give 0.87.
    assert 0.095 < along.std() < 0.125


def test_more_parameters_than_draws(combine, rng):
    result = combine([rng.normal(2, 3, (40, 150)) for _ in range(3)], size=40)
    assert result.draws.std(axis=0).mean() == pytest.approx(3, rel=0.05)
    assert np.abs(result.draws.mean(axis=0) - 2).max() < 1.2
    assert any("too few effective draws" in warning for warning in result.warnings)
    assert any("too few to carry the correlations" in warning for warning in result.warnings)


def test_one_draw_is_the_mean(combine, rng):
    draws = combine([rng.normal(shift, 1, (2000, 2)) for shift in (1, 3)], size=1).draws
    assert draws == pytest.approx(np.full((1, 2), 2), abs=0.1)


def test_skewed_marginals_survive_many_dimensions(combine, rng):
    draws = combine([rng.gamma(4, size=(1000, 30)) - 4 for _ in range(4)]).draws
    assert stats.skew(draws).mean() == pytest.approx(1, abs=0.1)


def test_a_curved_ridge_stays_thin(combine, rng):
    def banana(count):
        x = rng.normal(size=count)
        return np.column_stack([x, x**2 + rng.normal(0, 0.1, count)])

    x, y = combine([banana(4000) for _ in range(4)], size=500).draws.T
    assert np.quantile(np.abs(y - x**2), 0.9) < 0.25


def test_derived_quantities_do_not_collapse_the_spread(combine, rng):
    def with_derived(draws):
        a, b = draws.T
        return np.column_stack([a, b, a**2, a * b, np.exp(b / 10)])

    centres = rng.normal(0, 8**0.5, (8, 2))
    centres += [40, 20] - centres.mean(axis=0)
    subsets = [with_derived(rng.normal(centre, 1, (2000, 2))) for centre in centres]
    truth, result = with_derived(rng.normal([40, 20], 1, (100_000, 2))), combine(subsets)
    assert result.draws.std(axis=0) == pytest.approx(truth.std(axis=0), rel=0.08)
    assert np.abs((result.draws.mean(axis=0) - truth.mean(axis=0)) / truth.std(axis=0)).max() < 0.15
    assert result.warnings == []


@pytest.mark.parametrize("method", METHODS)
def test_masses_count(combine, rng, method):
    points = [rng.normal(0, 2, (20_000, 1)) for _ in range(2)]
    subsets = [raybary.Empirical(x, weights=stats.norm.pdf(x[:, 0], 1) / stats.norm.pdf(x[:, 0], 0, 2)) for x in points]
    draws = combine(subsets, method=method, size=1000).draws
    assert (draws.mean(), draws.std()) == pytest.approx((1, 1), abs=0.08)


@pytest.mark.parametrize("method", METHODS)
def test_draws_come_in_a_random_order_that_the_seed_fixes(combine, rng, method):
    subsets = [rng.normal(shift, 1, (1000, 1)) for shift in (-1, 1)]
    draws = combine(subsets, method=method, size=1000).draws[:, 0]
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.1
    assert np.array_equal(draws, combine(subsets, method=method, size=1000).draws[:, 0])


def test_a_panel_gives_the_shape_and_every_subset_the_moments_and_marginals(combine, rng):
    subsets = [rng.gamma(4 if index % 4 else 50, size=(500, 2)) for index in range(128)]
    subsets = [(one - one.mean(axis=0)) / one.std(axis=0) + index - 63.5 for index, one in enumerate(subsets)]
    draws = combine(subsets, moments="barycenter").draws
    quantiles = np.mean([np.quantile(one, [0.05, 0.5, 0.95], axis=0) for one in subsets], axis=0)
    assert np.quantile(draws, [0.05, 0.5, 0.95], axis=0) == pytest.approx(quantiles, abs=0.03)
