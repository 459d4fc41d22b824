import numpy as np
import pytest
from scipy import stats


def by_first_column(draws):
    return draws[np.argsort(draws[:, 0])]


def test_consensus_gives_the_draws_that_numpyro_does(combine, rng):
    from numpyro.infer.hmc_util import consensus

    subsets = [
        rng.normal(size=3) + rng.normal(size=(300, 3)) @ (np.eye(3) + rng.uniform(size=(3, 3))) for _ in range(4)
    ]
    ours = combine(subsets, likelihood="plain", method="consensus", size=300, subset_sizes=[1, 2, 3, 4]).draws
    assert by_first_column(ours) == pytest.approx(by_first_column(np.asarray(consensus(subsets))), abs=1e-4)


def test_consensus_is_not_widened_by_chains_that_share_a_seed(combine, rng):
    noise = rng.normal(size=(1000, 1))
    draws = combine([noise + shift for shift in range(4)], likelihood="plain", method="consensus", size=1000).draws
    assert draws.std() == pytest.approx(0.5, rel=0.07)


def test_pie_averages_the_quantiles(combine, rng):
    subsets = [rng.gamma(shape, size=(1000, 2)) for shape in (1, 3)]
    draws = combine(subsets, method="pie", size=1000, subset_sizes=[1, 3]).draws
    assert np.sort(draws, axis=0) == pytest.approx(
        np.sort(subsets[0], axis=0) / 4 + np.sort(subsets[1], axis=0) * 3 / 4
    )


def test_pooled_returns_the_subsets_own_draws_in_proportion(combine, rng):
    subsets = [rng.normal(centre, 1, (1000, 1)) for centre in (-10, 10)]
    draws = combine(subsets, method="pooled", size=400, subset_sizes=[1, 3]).draws
    assert np.sum(draws < 0) == 100
    assert np.abs(draws - np.concatenate(subsets).T).min(axis=1).max() < 1e-12


def test_swiss_keeps_the_skew_that_consensus_averages_away(combine, rng):
    subsets = [rng.gamma(4, size=(2000, 1)) - 4 for _ in range(9)]
    skews = [stats.skew(combine(subsets, method=name, size=2000).draws[:, 0]) for name in ("swiss", "consensus")]
    assert skews == pytest.approx([1, 1 / 3], abs=0.2)
