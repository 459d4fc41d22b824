import numpy as np
import pytest


def mixture(rng, centres, shares, sd, count=4000):
    return np.array(centres, dtype=float)[rng.choice(len(shares), count, p=shares)] + rng.normal(
        0, sd, (count, len(centres[0]))
    )


@pytest.mark.parametrize("dimension", [1, 2, 20])
def test_powered_modes_keep_their_places_spreads_and_shares(combine, rng, dimension):
    centres = np.zeros((2, dimension))
    centres[:, 0] = -3, 3
    subsets = [mixture(rng, centres + shift, [share, 1 - share], 0.2) for shift, share in [(-0.2, 0.25), (0.2, 0.35)]]
    result = combine(subsets, size=500)
    x = result.draws[:, 0]
    assert np.mean(x < 0) == pytest.approx(0.3, abs=0.02)
    assert (x[x < 0].mean(), x[x > 0].mean()) == pytest.approx((-3, 3), abs=0.04)
    assert (x[x < 0].std(), x[x > 0].std()) == pytest.approx((0.2, 0.2), rel=0.07)
    assert result.warnings == []


@pytest.mark.parametrize("centres", [(-3, 3), (2, 8)])
def test_plain_modes_are_narrowed_in_place_and_their_shares_multiply(combine, rng, centres):
    subsets = [mixture(rng, np.c_[list(centres)], [0.45, 0.55], 0.4, 20_000) for _ in range(4)]
    result = combine(subsets, likelihood="plain", size=500)
    x = result.draws[:, 0]
    low = x < np.mean(centres)
    assert low.mean() == pytest.approx(0.45**4 / (0.45**4 + 0.55**4), abs=0.03)
    assert (x[low].mean(), x[~low].mean()) == pytest.approx(centres, abs=0.04)
    assert (x[low].std(), x[~low].std()) == pytest.approx((0.2, 0.2), rel=0.07)
    assert any("has 2 modes" in warning for warning in result.warnings)


def test_three_modes_keep_their_joint_places(combine, rng):
    centres, shares = np.array([[-5, 1], [0, -1], [5, 1]]), [0.2, 0.5, 0.3]
    draws = combine([mixture(rng, centres, shares, 0.3) for _ in range(3)]).draws
    gaps = np.linalg.norm(draws[:, None] - centres, axis=2)
    assert gaps.min(axis=1).max() < 1.3
    assert np.bincount(gaps.argmin(axis=1)) / len(draws) == pytest.approx(shares, abs=0.02)


def test_overlapping_powered_modes_stay_two(combine, rng, overlap):
    subsets = [mixture(rng, [[-1.6 + shift], [1.6 + shift]], [0.4, 0.6], 1) for shift in (-1, 0, 1)]
    truth = mixture(rng, [[-1.6], [1.6]], [0.4, 0.6], 1)
    assert overlap(combine(subsets, size=1000).draws, truth)[0] > 0.96


def test_an_indicator_of_the_mode_stays_with_it(combine, rng):
    subsets = [mixture(rng, [[-3], [3]], [0.3, 0.7], 0.3) for _ in range(3)]
    x, positive = combine([np.column_stack([subset, subset > 0]) for subset in subsets]).draws.T
    assert np.array_equal(positive, x > 0)
    assert positive.mean() == pytest.approx(0.7, abs=0.02)


def test_modes_that_some_subsets_lack_are_warned_of(combine, rng):
    subsets = [mixture(rng, [[-3], [3]], shares, 0.3) for shares in ([0.5, 0.5], [0.5, 0.5], [0, 1])]
    assert any("could not be matched" in warning for warning in combine(subsets).warnings)


def test_overlapping_plain_modes_are_warned_of(combine, rng):
    subsets = [mixture(rng, [[-1.8], [1.8]], [0.5, 0.5], 1) for _ in range(4)]
    assert any("could not be matched" in warning for warning in combine(subsets, likelihood="plain").warnings)
