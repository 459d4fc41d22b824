"""Chains that start with no mode, their low-rank metric, and their checks on very many parameters."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import softmax

from raybary.inference.correction.from_warm_up import from_warm_up
from raybary.inference.correction.hamiltonian import Limits
from raybary.inference.correction.low_rank import LowRank, improved
from raybary.inference.correction.traces import Trace
from raybary.interface.api.checkpoints import CLASSES
from raybary.storage.runs.checkpoint import from_bytes, to_bytes
from tests.correction.test_chains import QUIET, Density, funnel

NOISE = 0.4


def sample(density, size=1000, run=QUIET):
    return from_warm_up(density, np.full(len(density.names), 0.1), size, run, 0)


def groups(count, centred, unit=1):
    """Each group has one observation of a line plus its effect. The priors of the line and of tau are flat.

    Returns the density of the line, log tau and the effects, with their exact means and standard deviations.
    """
    rng = np.random.default_rng(0)
    x = np.column_stack((np.ones(count), unit * rng.normal(3, 1, count)))
    y = rng.normal(x @ [1, 0.5 / unit], np.hypot(0.7, NOISE))

    def function(points):
        tau, given = np.exp(points[:, 2:3]), points[:, 3:]
        z = given / tau if centred else given
        pulls = (y - points[:, :2] @ x.T - tau * z) / NOISE**2
        value = points[:, 2] * (1 - count * centred) - np.sum(z**2 + (NOISE * pulls) ** 2, axis=1) / 2
        of_tau = 1 + np.sum(z**2 - 1 if centred else tau * z * pulls, axis=1)
        return value, np.column_stack((pulls @ x, of_tau, pulls - z / tau if centred else tau * pulls - z))

    # Given tau, everything is Gaussian.
    tau, inverse = np.linspace(0.02, 2, 1000)[:, None], np.linalg.pinv(x)
    total, gaps = tau**2 + NOISE**2, y - x @ inverse @ y
    weights = softmax(-(count - 2) * np.log(total) / 2 - gaps @ gaps / total / 2)[:, 0]
    share, scale = tau**2 / total, 1 if centred else tau
    means = np.hstack((0 * tau + inverse @ y, np.log(tau), share * gaps / scale))
    effects = (share * NOISE**2 + share**2 * total * np.sum(x * inverse.T, axis=1)) / scale**2
    variances = np.hstack((total * np.sum(inverse**2, axis=1), 0 * tau, effects))
    mean = weights @ means
    return Density(count + 3, function), mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


@pytest.mark.parametrize(("centred", "unit"), [(False, 1e6), (True, 1)])
def test_group_effects_have_their_exact_moments(centred, unit):
    density, mean, sd = groups(150, centred, unit)
    result = sample(density)
    assert result.converged and result.effective_size == 1000 and density.rounds < 6000
    assert np.abs((result.draws.mean(axis=0) - mean) / sd).max() < 0.15
    assert np.abs(result.draws.std(axis=0) / sd - 1).max() < 0.12


def test_an_anchor_far_up_an_exponential_wall_is_no_obstacle():
    units = np.geomspace(1e-2, 5e3, 20)  # so that the anchor's log density is -exp(500)
    result = sample(
        Density(20, lambda x: (np.sum(9 * units * x - np.exp(units * x), 1), units * (9 - np.exp(units * x))))
    )
    assert result.converged and np.exp(units * result.draws).mean(axis=0) == pytest.approx(9, abs=0.4)


@pytest.mark.slow
def test_five_thousand_effects_converge():
    density, mean, sd = groups(5000, centred=False)
    result = sample(density)
    assert result.converged and density.rounds < 6000
    assert np.abs((result.draws.mean(axis=0) - mean) / sd).max() < 0.25
    assert np.abs(result.draws.std(axis=0) / sd - 1).max() < 0.2


@pytest.mark.slow
def test_a_funnel_is_a_failure():
    assert not sample(funnel(30)).converged


def test_chains_go_on_from_a_checkpoint_with_the_same_bits():
    def remember(name, state):
        if state.iteration == 24 or state.sampled == 90:  # late in a window, and after the warm-up
            saved.append(to_bytes({}, state))

    def function(x):
        return np.sum((gradient := -x - x.sum(axis=1, keepdims=True) / 200) * x, axis=1) / 2, gradient

    density, saved = Density(1001, function), []
    whole = sample(density, run=SimpleNamespace(**vars(QUIET) | {"remember": remember}))
    assert whole.converged and len(saved) == 2
    for content in saved:
        run = SimpleNamespace(**vars(QUIET) | {"recall": lambda _, kept=content: from_bytes(kept, CLASSES).contents})
        assert np.array_equal(sample(density, run=run).draws, whole.draws)


@pytest.mark.parametrize("stretches", [[], [0.3, 5, 10]])
def test_the_metric_finds_a_few_directions_from_far_fewer_draws_than_dimensions(stretches):
    rng, dimension = np.random.default_rng(0), 3000
    axes = np.linalg.qr(rng.normal(size=(dimension, len(stretches))))[0].T
    exact = LowRank(rng.normal(size=dimension), np.geomspace(1e-3, 1e3, dimension), axes, np.array(stretches))
    whitened = rng.normal(size=(150, dimension))
    gradients = -(whitened + whitened @ axes.T * (1 / exact.stretches - 1) @ axes) / exact.scales
    unit = LowRank.diagonal(np.zeros(dimension), np.ones(dimension))
    metric = improved(unit, points := exact.colour(whitened), gradients, np.arange(150) % 3 == 0)
    np.testing.assert_allclose(metric.stretches, stretches, rtol=0.1)
    np.testing.assert_allclose(metric.scales, exact.scales, rtol=0.05)
    np.testing.assert_allclose(metric.whiten(metric.colour(whitened)), whitened, atol=1e-9)
    assert improved(exact, points, gradients, np.arange(150) % 3 == 0).divergence(points, gradients) < 1e-9


@pytest.mark.parametrize("fault", [None, "a chain apart", "a narrow chain", "slow"])
def test_one_bad_parameter_among_thousands_is_seen_and_noise_is_not(fault):
    rng, dimension, chain = np.random.default_rng(0), 5000, np.arange(10)
    trace, last = Trace.empty(1000, np.full((10, dimension), 1e9), speeds=np.arange(dimension)), rng.normal(size=10)
    for time in range(1, 131):
        fresh = (points := rng.normal(size=(10, dimension)))[:, -1]
        faults = {"a chain apart": fresh + 2 * (chain == 3), "a narrow chain": fresh * np.where(chain == 3, 0.05, 1)}
        points[:, -1] = last = 0.8 * last + 0.6 * fresh if fault == "slow" else faults.get(fault, fresh)
        trace = trace.added(time, 1e9 + points, divergences=1 * (chain == 2) * (time > 129))
    (suspects,), (draws, divergent) = trace.suspects(), trace.draws(1000)
    assert (Limits().shortfall(suspects) > 1) == bool(fault) and len(trace.offsets.draws) == 100
    assert divergent == [299] and np.abs(draws[99::100] - 1e9 - points).max() < 1e-6


def test_a_few_well_measured_groups_do_not_make_a_non_centred_form_diverge():
    """Their tau ranges over a factor of ten, and so does the width of z given tau."""
    y, noise = np.array([-0.6, 0.1, 0.9]), 0.01

    def function(points):
        tau, z = np.exp(points[:, :1]), points[:, 1:]
        pulls = (y - tau * z) / noise**2
        value = points[:, 0] - tau[:, 0] / 5 - np.sum(z**2 + (noise * pulls) ** 2, axis=1) / 2
        return value, np.column_stack((1 - tau[:, 0] / 5 + np.sum(tau * z * pulls, axis=1), tau * pulls - z))

    (density := Density(4, function)).names = ["log_tau", "z[0]", "z[1]", "z[2]"]
    result, tau = sample(density), np.geomspace(0.01, 100, 2000)
    weights = softmax(np.log(tau) - tau / 5 - 1.5 * np.log(tau**2 + noise**2) - y @ y / (tau**2 + noise**2) / 2)
    assert result.converged and len(result.divergent) < 5 and density.rounds < 3000
    assert result.draws[:, 0].mean() == pytest.approx(weights @ np.log(tau), abs=0.06)
    assert result.draws[:, 0].std() == pytest.approx(np.cov(np.log(tau), aweights=weights) ** 0.5, rel=0.12)
    assert np.std(np.exp(result.draws[:, :1]) * result.draws[:, 1:], axis=0) == pytest.approx(noise, rel=0.12)
