"""Bounds, ties, integers and constants."""

import numpy as np
import pytest
from scipy import stats

from raybary import InputError

METHODS = ["barycenter", "consensus", "swiss", "pie", "pooled"]
COUNTS = np.array([0, 5, 2, 1, 4, 3, 2, 6])


def distance(draws, distribution):
    return stats.kstest(draws, distribution.cdf).statistic


@pytest.mark.parametrize(("likelihood", "power"), [("powered", 8), ("plain", 1)])
def test_rare_events_match_the_conjugate_posterior(combine, rng, likelihood, power):
    """To a quarter of a standard deviation, with one subset that saw no event at all."""

    def subset(count):
        rate = rng.gamma(1 + power * count, 1 / (power * 100), 4000)
        return np.column_stack([rate, rng.beta(1 + power * (500 - count), 1 + power * count, 4000)])

    rate, chance = combine([subset(count) for count in COUNTS], likelihood=likelihood).draws.T
    assert distance(rate, stats.gamma(1 + COUNTS.sum(), scale=1 / 800)) < 0.1
    assert distance(chance, stats.beta(1 + 4000 - COUNTS.sum(), 1 + COUNTS.sum())) < 0.1


@pytest.mark.parametrize(("sign", "edge", "bounds"), [(1, 0, None), (-1, 0, None), (1, 5, {"x": (5, None)})])
def test_lognormals_combine_on_the_log_scale(combine, rng, sign, edge, bounds):
    subsets = [edge + sign * rng.lognormal(centre, 1, (4000, 1)) for centre in (-2, 0, 2)]
    draws = combine(subsets, names=["x"], bounds=bounds).draws[:, 0]
    assert distance(sign * (draws - edge), stats.lognorm(1)) < 0.03


def test_a_parameter_that_is_merely_far_from_zero_is_not_distorted(combine, rng):
    draws = combine([rng.normal(centre, 0.005, (4000, 1)) for centre in (0.05, 0.1, 0.3, 0.35)]).draws
    assert draws.mean() == pytest.approx(0.2, abs=0.003)
    assert draws.std() == pytest.approx(0.005, rel=0.03)


def test_a_straight_ridge_is_not_bent(combine, rng):
    def subset(count):
        x = rng.gamma(count, size=2000)
        return np.column_stack([x, x - 20 + rng.normal(0, 0.02, 2000)])

    x, y = combine([subset(count) for count in (12, 20, 28)]).draws.T
    assert (np.mean(x - y), np.std(x - y)) == pytest.approx((20, 0.02), abs=0.003)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("likelihood", ["powered", "plain"])
def test_no_draw_leaves_the_support(combine, rng, method, likelihood):
    def subset(shift):
        simplex = rng.dirichlet(np.array([0.7, 2, 1]) + shift, 1000)
        scale, chance = np.abs(rng.normal(shift, 1, 1000)), rng.beta(0.6 + shift, 0.6, 1000)
        count, sign = rng.poisson(1 + shift, 1000), rng.choice([-1, 1], 1000)
        return np.column_stack([simplex, scale, chance, count, sign, np.full(1000, 0.1), 2 * scale - count + 3])

    result = combine([subset(shift) for shift in (0, 0.5, 1)], method=method, likelihood=likelihood, size=200)
    simplex, (scale, chance, count, sign, constant, tied) = result.draws[:, :3], result.draws[:, 3:].T
    assert simplex.min() > 0
    assert simplex.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert scale.min() > 0
    assert 0 < chance.min() < chance.max() < 1
    assert set(count) <= set(range(20))
    assert set(sign) == {-1, 1}
    assert set(constant) == {0.1}
    assert tied == pytest.approx(2 * scale - count + 3, abs=1e-9)


@pytest.mark.parametrize("stored", [np.float32, np.vectorize(lambda value: float(f"{value:.6g}"))])
def test_a_rounded_simplex_sums_to_one_and_matches_the_conjugate_posterior(combine, rng, stored):
    counts = rng.multinomial(150, [0.6, 0.03, 0.3, 0.07], size=4)
    result = combine([stored(rng.dirichlet(1 + 4 * row, 2000)) for row in counts])
    assert result.draws.sum(axis=1) == pytest.approx(1, abs=1e-12)
    for column, count in zip(result.draws.T, counts.sum(axis=0), strict=True):
        assert distance(column, stats.beta(1 + count, 603 - count)) < 0.06
    assert result.warnings == []


def test_a_tight_correlation_is_not_taken_for_a_constraint(combine, rng):
    def subset():
        x = rng.normal(1000, 1, 2000)
        return np.column_stack([x, x + rng.normal(0, 1e-5, 2000)])

    x, y = combine([subset(), subset()]).draws.T
    assert np.std(x - y) == pytest.approx(1e-5, rel=0.05)


def test_indicators_keep_their_probabilities_and_their_sum(combine, rng):
    chances = np.array([[0.2, 0.3, 0.5], [0.3, 0.3, 0.4]])
    draws = combine([rng.multinomial(1, row, 4000).astype(float) for row in chances], size=500).draws
    assert set(draws.ravel()) == {0, 1}
    assert set(draws.sum(axis=1)) == {1}
    assert draws.mean(axis=0) == pytest.approx(chances.mean(axis=0), abs=0.03)


def test_constants_that_differ_are_averaged_with_a_warning(combine):
    result = combine([np.tile([1.5, rows], (200, 1)) for rows in (100, 300)], names=["same", "rows"])
    assert np.array_equal(result.draws, np.tile([1.5, 200], (250, 1)))
    assert [warning for warning in result.warnings if "not the same in all: 'rows'." in warning]


def test_a_stuck_subset_does_not_count_as_certain(combine, rng):
    subsets = [rng.normal(size=(2000, 2)) for _ in range(4)]
    subsets[2][:, 1] = 0.3
    result = combine(subsets)
    assert result.draws[:, 1].std() == pytest.approx(1, abs=0.1)
    assert any("'x2' never moved" in warning for warning in result.warnings)


def crossing(rng):
    """Two subsets that are positive in x1, and whose product is at x1 = −4."""
    return [rng.multivariate_normal([5, 10 * sign], [[1, 0.9 * sign], [0.9 * sign, 1]], 2000) for sign in (1, -1)]


def test_forcing_draws_into_an_inferred_range_is_said_and_can_be_switched_off(combine, rng):
    subsets = crossing(rng)
    forced, free = combine(subsets), combine(subsets, bounds={"x1": (None, None)})
    assert forced.draws[:, 0].min() > 0
    assert any("'x1' fell outside its range" in warning for warning in forced.warnings)
    assert free.draws[:, 0].mean() == pytest.approx(-4, abs=0.4)


def test_bounds_cover_a_vector_and_an_element_overrides_them(combine, rng):
    subsets, names = [rng.uniform([2, 2], [3, 4], (1000, 2)) for _ in range(2)], ["p[1]", "p[2]"]
    draws = combine(subsets, names=names, bounds={"p[2]": (2, 4), "p": (2, 3)}).draws
    assert np.all((draws > 2) & (draws < [3, 4]))
    with pytest.raises(InputError, match=r"'p\[2\]' runs from .* outside its bounds \(2, 3\)"):
        combine(subsets, names=names, bounds={"p": (2, 3)})
