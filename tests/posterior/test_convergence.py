"""The convergence statistics, against ArviZ's."""

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from raybary.inference.statistics.convergence import chain_diagnostics, ess_bulk, ess_tail, r_hat
from raybary.inference.statistics.draws import effective_sizes
from raybary.inference.statistics.pareto import pareto_k
from raybary.measures.table import Table


def hard_chains(count, length):
    noise = np.random.default_rng(length).normal(size=(count, length))
    correlated = [lfilter([1], [1, -rho], noise) for rho in (-0.9, -0.3, 0.5, 0.95, 1)]
    scales, shifts = 1 + 3 * (np.arange(count)[:, None] % 2), np.arange(count)[:, None]
    return np.array([noise, *correlated, noise * scales, noise + shifts, noise.round(), noise**5])


@pytest.mark.parametrize(("count", "length"), [(2, 1000), (4, 251), (32, 20), (3, 9)])
def test_r_hat_and_the_effective_sizes_are_arvizs(count, length):
    chains = hard_chains(count, length)
    np.testing.assert_allclose(r_hat(chains), [arviz.rhat(one) for one in chains], rtol=1e-9)
    np.testing.assert_allclose(ess_bulk(chains), [arviz.ess(one, method="bulk") for one in chains], rtol=1e-9)
    tails = [arviz.ess(one, method="tail", prob=(0.05, 0.95)) for one in chains]
    np.testing.assert_allclose(ess_tail(chains), tails, rtol=1e-9)


def test_blocks_and_single_precision_change_no_value():
    chains = hard_chains(4, 250).astype(np.float32)
    many = np.tile(chains, (20, 1, 1))
    diagnostics = chain_diagnostics(many.reshape(len(many), -1).T, 4)
    for statistic in (ess_bulk, ess_tail, r_hat):
        expected = np.tile(statistic(chains.astype(np.float64)), 20)
        np.testing.assert_allclose(statistic(many), expected, rtol=1e-12)
        np.testing.assert_allclose(diagnostics[statistic.__name__], expected, rtol=1e-12)


def test_r_hat_sees_chains_of_unequal_spread():
    assert r_hat(hard_chains(2, 1000))[6] > 1.2


@pytest.mark.parametrize("sd", [0.3, 1, 3])
def test_the_pareto_k_is_arvizs(sd):
    log_weights = np.random.default_rng(0).normal(0, sd, 5000)
    assert pareto_k(np.exp(log_weights)) == pytest.approx(float(arviz.psislw(log_weights)[1]), abs=1e-9)


def test_the_effective_size_of_a_subsets_mean_is_close_to_arvizs():
    """It allows for masses and never exceeds the draws, so it is not the same estimate."""
    chains = hard_chains(4, 2000)[[0, 3, 4]]
    sizes = effective_sizes(Table("", chains.reshape(3, -1).T.copy(), chains=(2000,) * 4))
    np.testing.assert_allclose(sizes, [min(arviz.ess(one, method="mean"), 8000) for one in chains], rtol=0.05)
