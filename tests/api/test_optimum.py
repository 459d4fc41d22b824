"""The known optimum of two clouds, and `lower_bound`. The judges are POT and the published exact barycenter."""

import itertools

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import raybary
from raybary import InputError
from raybary.interface.cli import main
from tests.judge import w2

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("dimension", [2, 3, 10, 50])
@pytest.mark.parametrize(("counts", "size"), [((12, 12), 12), ((300, 300), 300), ((50, 100), 200)], ids=str)
def test_two_clouds_reach_their_known_optimum(dimension, counts, size):
    first, second = RNG.normal(size=(counts[0], dimension)), RNG.gamma(2, size=(counts[1], dimension))
    result = raybary.barycenter([first, second], size, weights=[1, 3])
    assert result.converged and result.objective == pytest.approx(3 / 16 * w2(first, second), rel=1e-9)


@pytest.mark.parametrize("count", [1, 2, 5, 6])
def test_the_bound_is_the_sum_over_pairs(count):
    clouds = [RNG.gamma(2, size=(40 + 17 * j, 3)) * (1 + j) for j in range(count)]
    weights = np.arange(1, count + 1) / (count * (count + 1) / 2)
    pairs = itertools.combinations(range(count), 2)
    bound = raybary.lower_bound(clouds, weights=weights)
    assert bound == pytest.approx(sum(weights[j] * weights[k] * w2(clouds[j], clouds[k]) for j, k in pairs))
    assert bound <= raybary.barycenter(clouds, 300, weights=weights).objective
    assert bound == raybary.lower_bound([*clouds, clouds[0] + 9], weights=[*weights, 0], workers=1)


def test_the_bound_on_the_nested_ellipses(shared_data):
    done = CliRunner().invoke(main, ["lower-bound", str(shared_data / "ellipses/input_*.csv")])
    assert 0.99 * 0.026663162 < float(done.stdout) < 0.026663162


def test_the_bound_allows_for_a_grids_cells():
    """A histogram is nearer to draws within its bins than its centres are."""
    measures = [raybary.Grid([1, 1]), np.linspace(0, 2, 400) + 3]
    assert 2.249 < raybary.lower_bound(measures) <= raybary.barycenter(measures, 400).objective < 2.251


def test_what_has_no_bound(tmp_path):
    with pytest.raises(InputError, match=r"measures\[1\] is a sampler"):
        raybary.lower_bound([[0.0], stats.norm()])
    with pytest.raises(InputError, match="stores nothing"):
        raybary.lower_bound([[0.0], [1.0]], out=tmp_path)
