"""The importance sampler alone, on densities that are known exactly."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from raybary.inference.correction.importance import ImportanceSampler
from raybary.inference.correction.trust import beats_chains
from raybary.inference.statistics.mixture import effective_number, one_component
from raybary.inference.statistics.pareto import pareto_k


def run(sampler, log_density, start, cover=()):
    rng = np.random.default_rng(0)
    state = sampler.init(start, list(cover), rng)
    while not state.done:
        state = sampler.step(state, log_density, rng)
    return state, rng


def normal(count, dimension, seed=1):
    return np.random.default_rng(seed).normal(size=(count, dimension))


def test_it_reaches_a_correlated_gaussian_from_far_away():
    law, sampler = stats.multivariate_normal([12, -9], [[0.04, 0.19], [0.19, 1]]), ImportanceSampler(1000)
    state, rng = run(sampler, law.logpdf, normal(500, 2))
    draws = sampler.draws(state, law.logpdf, rng)[0]
    assert state.effective_size >= 4000 and len(np.unique(draws, axis=0)) == 1000
    assert np.abs((draws.mean(axis=0) - law.mean) / [0.2, 1]).max() < 0.06
    np.testing.assert_allclose(np.cov(draws.T), law.cov, rtol=0.1)


def test_a_mode_that_only_the_cover_shows_gets_its_share():
    def log_density(points):
        return logsumexp([stats.norm.logpdf(points[:, 0], centre) for centre in (0, 40)], 0, [[0.3], [0.7]])

    state, _ = run(
        ImportanceSampler(500), log_density, normal(500, 1), [one_component(normal(99, 1) + 40, np.ones(99))]
    )
    assert state.weights[state.points[:, 0] > 20].sum() == pytest.approx(0.7, abs=0.02)


def test_the_weights_average_to_the_normalising_constant():
    state, _ = run(ImportanceSampler(500), lambda points: -np.sum(points**2, axis=1) / 8, normal(500, 3))
    assert logsumexp(state.log_densities - state.log_proposals) == pytest.approx(1.5 * np.log(8 * np.pi), abs=0.03)


def test_a_step_leaves_its_state_alone_and_the_settings_bound_the_work():
    sampler = ImportanceSampler(10, batch=200, budget=1000, surplus=1000)
    first = sampler.init(normal(100, 2), [], np.random.default_rng(0))
    steps = [sampler.step(first, stats.multivariate_normal([0, 0]).logpdf, np.random.default_rng(1)) for _ in range(2)]
    assert len(first.points) == 0 and len(steps[0].points) == 200 and np.array_equal(steps[0].weights, steps[1].weights)
    assert len(run(sampler, stats.multivariate_normal([0, 0]).logpdf, normal(100, 2))[0].points) == 970


def test_a_density_that_is_nowhere_positive_is_worth_one_draw():
    state, _ = run(ImportanceSampler(100), lambda points: np.full(len(points), -np.inf), normal(100, 2))
    assert state.effective_size == 1


@pytest.mark.parametrize(("tail_scale", "kept"), [(1e-4, True), (5e-3, False)])
def test_a_heavy_tail_gives_way_to_chains_only_if_it_holds_weight(tail_scale, kept):
    weights = 1 + tail_scale * stats.pareto(1).ppf(np.arange(0.5, 5000) / 5000)
    weights /= weights.sum()
    assert pareto_k(weights) > 0.7 and effective_number(weights) > 1000
    assert beats_chains(SimpleNamespace(weights=weights, effective_size=effective_number(weights)), 1000) == kept
