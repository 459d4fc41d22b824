import numpy as np
import pytest
from scipy import stats

from raybary.inference.statistics.summary import accuracy, summarise


def test_summary_of_a_ramp_and_a_constant():
    summary = summarise(np.column_stack([np.arange(201.0), np.full(201, 0.1)]))
    assert [values[0] for values in summary.values()] == pytest.approx([100, (201 * 202 / 12) ** 0.5, 5, 100, 195])
    assert {key: values[1] for key, values in summary.items()} == {
        "mean": 0.1,
        "sd": 0,
        "2.5%": 0.1,
        "50%": 0.1,
        "97.5%": 0.1,
    }


@pytest.mark.parametrize("shift", [0.5, 2, 50])
def test_accuracy_of_shifted_gaussians(rng, shift):
    score = accuracy(rng.normal(shift, 1, (50_000, 1)), rng.normal(size=(50_000, 1)))
    assert score == pytest.approx(2 * stats.norm.cdf(-shift / 2), abs=0.01)


def test_true_draws_score_as_they_do_by_scipy(rng, overlap):
    draws, truth = rng.normal(size=(1000, 10)), rng.normal(size=(10_000, 10))
    assert accuracy(draws, truth).mean() == pytest.approx(0.97, abs=0.01)
    assert accuracy(draws, truth) == pytest.approx(overlap(draws, truth), abs=0.01)


def test_constants_and_indicators_are_compared_value_by_value():
    draws = np.column_stack([np.ones(100), np.ones(100), np.arange(100) < 30])
    truth = np.column_stack([np.ones(100), np.zeros(100), np.arange(100) < 50])
    assert accuracy(draws, truth) == pytest.approx([1, 0, 0.8])
