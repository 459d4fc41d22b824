"""The search for modes and the chains, on densities whose moments are known. No library and no owners are needed."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from raybary.inference.correction.chains import run_chains
from raybary.inference.correction.from_modes import obstacle
from raybary.inference.correction.metric import Metric, improved
from raybary.inference.correction.modes import find_modes, scattered_starts
from raybary.inference.models.part import DifferentiablePart

QUIET = SimpleNamespace(say=str, update=str, remember=lambda *_: None, recall=lambda name: None)


class Density:
    target_accept, fitted = None, True

    def __init__(self, dimension, function):
        self.names, self._function, self.rounds = [f"x{j}" for j in range(dimension)], function, 0

    def __call__(self, points, prior_power=None):
        self.rounds += 1
        with np.errstate(all="ignore"):
            return np.column_stack(self._function(points))

    def curvature(self, point, factor):
        return DifferentiablePart.curvature(SimpleNamespace(gradient=self), point, factor, 0)

    def search(self, seed=0):
        rng = np.random.default_rng(seed)
        return find_modes(self, scattered_starts(self, np.full(len(self.names), 0.1), rng), str, rng)

    def sample(self, size=1000, seed=0):
        return run_chains(self, size, self.search(seed), None, QUIET, seed)


def ill_conditioned(dimension):
    """Scales from 1e-3 to 1e3, with correlations of 0.99."""
    sd, mean = np.geomspace(1e-3, 1e3, dimension), np.geomspace(1e-2, 1e3, dimension)
    precision = np.linalg.inv(0.99 + 0.01 * np.eye(dimension)) / sd / sd[:, None]

    def function(x):
        return np.sum((gradient := (mean - x) @ precision) * (x - mean), axis=1) / 2, gradient

    return Density(dimension, function), mean, sd


def mixture(dimension, sd, shares=(0.25, 0.75)):
    def function(x):
        gaps = x - np.array([-3, 3])[:, None, None]
        logs = (np.log(shares) - dimension * np.log(sd))[:, None] - np.sum(gaps**2, axis=2) / 2 / sd[:, None] ** 2
        return logsumexp(logs, axis=0), -np.einsum("mk,mkd,m->kd", softmax(logs, axis=0), gaps, sd**-2.0)

    return Density(dimension, function)


def funnel(dimension):
    def function(x):
        scale, squares = np.exp(-x[:, :1]), np.sum(x[:, 1:] ** 2, axis=1, keepdims=True)
        value = -(x[:, :1] ** 2) / 18 - (dimension - 1) * x[:, :1] / 2 - scale * squares / 2
        return value, np.hstack((-x[:, :1] / 9 - (dimension - 1) / 2 + scale * squares / 2, -scale * x[:, 1:]))

    return Density(dimension, function)


@pytest.mark.parametrize("seed", range(3))
def test_an_ill_conditioned_gaussian_takes_few_rounds(seed):
    density, mean, sd = ill_conditioned(60)
    result = density.sample(seed=seed)
    assert result.converged and density.rounds < 1000 and result.effective_size == 1000
    assert np.abs((result.draws.mean(axis=0) - mean) / sd).max() < 0.15
    assert np.abs(result.draws.std(axis=0) / sd - 1).max() < 0.12


@pytest.mark.parametrize("size", [3, 50, 1009, 3000])
def test_skewed_marginals_at_any_size(size):
    result = Density(30, lambda x: (np.sum(2 * x - np.exp(x), axis=1), 2 - np.exp(x))).sample(size)
    assert result.draws.shape == (size, 30) and result.converged
    assert stats.kstest(np.exp(result.draws).ravel(), stats.gamma(2).cdf).statistic < 2.5 / np.sqrt(30 * size)


def test_a_wall_is_no_divergence():
    result = Density(5, lambda x: (np.where(x[:, 0] < 1, -np.sum(x**2, axis=1) / 2, -np.inf), -x)).sample()
    assert result.converged and result.draws[:, 0].mean() == pytest.approx(stats.truncnorm(-np.inf, 1).mean(), abs=0.1)


@pytest.mark.parametrize("dimension", [1, 150])
def test_separated_modes_of_unequal_widths_get_their_shares(dimension):
    density = mixture(dimension, sd=np.array([0.2, 0.15]))
    assert density.search().shares == pytest.approx([0.75, 0.25], abs=0.01) and "2 modes" in obstacle(density.search())
    draws = (result := density.sample()).draws
    assert result.converged and np.mean(draws[:, 0] > 0) == pytest.approx(0.75, abs=0.05)
    assert draws[draws[:, 0] < 0].std() == pytest.approx(0.2, rel=0.15)


def test_a_funnel_a_ridge_and_a_flat_direction_are_no_start():
    def ridge(x):
        gap = 30 * (1 - x[:, 0] - x[:, 1] ** 2)
        return -(gap**2 + np.sum(x**2, axis=1)) / 2, 30 * gap[:, None] * np.column_stack((0 * gap + 1, 2 * x[:, 1])) - x

    flat = Density(2, lambda x: (-(x[:, 0] ** 2), x * [-2, 0]))
    assert all(obstacle(density.search()) for density in (funnel(10), Density(2, ridge), flat))
    assert obstacle(ill_conditioned(20)[0].search()) is None


def test_chains_that_cannot_cover_a_funnel_say_so():
    result = funnel(30).sample()
    assert not result.converged and "did not converge" in result.warnings[0]


def test_the_metric_finds_a_gaussian_from_draws_that_are_not_its_own():
    covariance = 0.9 * np.ones((8, 8)) + 0.1 * np.eye(8)
    points, metric = 3 + np.random.default_rng(0).normal(size=(90, 8)), Metric(np.zeros(8), np.eye(8))
    for _ in range(4):
        metric = improved(metric, points, -points @ np.linalg.inv(covariance), np.arange(90) % 3 == 0)
    np.testing.assert_allclose(metric.factor @ metric.factor.T, covariance, rtol=0.05)
    np.testing.assert_allclose(metric.centre, 0, atol=0.15)  # from 3
