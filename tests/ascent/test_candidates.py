import numpy as np
import pytest
from scipy.spatial.distance import cdist

from raybary.ascent import Cloud
from raybary.ascent.candidates import find_candidates

CASES = {
    "plain": lambda rng, count, dimension: rng.normal(size=(count, dimension)),
    "grid": lambda rng, count, dimension: rng.integers(0, 4, (count, dimension)).astype(float),
    "heavy tails": lambda rng, count, dimension: rng.standard_cauchy((count, dimension)),
    "finer than float32": lambda rng, count, dimension: 1 + 1e-7 * rng.normal(size=(count, dimension)),
    "huge": lambda rng, count, dimension: 1e25 * rng.normal(size=(count, dimension)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("count", "size", "dimension"), [(1, 1, 2), (7, 5, 3), (203, 17, 2), (150, 1100, 10)])
def test_lists_hold_the_best_cell_and_bound_the_rest(case, count, size, dimension):
    rng = np.random.default_rng(0)
    samples, points = CASES[case](rng, count, dimension), CASES[case](rng, size, dimension)
    costs = cdist(samples, points, "sqeuclidean")
    weights = rng.normal(size=size) * np.median(costs) / 10
    found = find_candidates(Cloud.of(samples), Cloud.of(points), weights, 12)

    assert all(len(set(row)) == min(12, size) for row in found.cells)
    np.testing.assert_allclose(found.costs, np.take_along_axis(costs, found.cells, 1), rtol=1e-13)
    powers, rounding = costs - weights, 1e-13 * costs.max(axis=1)
    assert ((found.costs - weights[found.cells]).min(axis=1) <= powers.min(axis=1) + rounding).all()
    np.put_along_axis(powers, found.cells, np.inf, 1)
    assert (found.bounds <= powers.min(axis=1) + rounding).all()


def test_threads_do_not_change_the_lists():
    rng = np.random.default_rng(1)
    samples, cells = Cloud.of(rng.normal(size=(5003, 4))), Cloud.of(rng.normal(size=(999, 4)))
    for one, three in zip(*(find_candidates(samples, cells, np.zeros(999), 8, n) for n in (1, 3)), strict=True):
        np.testing.assert_array_equal(one, three)
