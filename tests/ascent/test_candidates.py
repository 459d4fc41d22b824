import numpy as np
import pytest
from scipy.spatial.distance import cdist

from raybary.optimal_transport.ascent import Cloud
from raybary.optimal_transport.ascent.neighbours.candidates import find_candidates

CASES = {
    "plain": lambda rng, count, dimension: rng.normal(size=(count, dimension)),
    "grid": lambda rng, count, dimension: rng.integers(0, 4, (count, dimension)).astype(float),
    "heavy tails": lambda rng, count, dimension: rng.standard_cauchy((count, dimension)),
    "finer than float32": lambda rng, count, dimension: 1 + 1e-7 * rng.normal(size=(count, dimension)),
    "clumps": lambda rng, count, dimension: rng.normal(size=(count, dimension)) + 1e4 * rng.integers(0, 3, (count, 1)),
    "clusters": lambda rng, count, dimension: rng.normal(size=(count, dimension)) + 40 * rng.integers(0, 3, (count, 1)),
    "huge": lambda rng, count, dimension: 1e25 * rng.normal(size=(count, dimension)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("outward", [False, True])
@pytest.mark.parametrize(("count", "size", "dimension"), [(1, 1, 2), (7, 5, 3), (203, 17, 2), (300, 1100, 10)])
def test_lists_hold_the_best_cell_and_bound_the_rest(case, outward, count, size, dimension):
    rng = np.random.default_rng(0)
    samples, points = CASES[case](rng, count, dimension), CASES[case](rng, size, dimension)
    costs = cdist(samples, points, "sqeuclidean")
    weights = rng.normal(size=size) * np.median(costs) / 10
    lists = find_candidates(Cloud.of(samples), Cloud.of(points), weights, 12, outward=outward)

    assert all(len(set(row)) == min(12, size) for row in lists.cells)
    np.testing.assert_allclose(lists.costs, np.take_along_axis(costs, lists.cells, 1), rtol=1e-13)
    powers, rounding = costs - weights, 1e-13 * costs.max(axis=1)
    assert ((lists.costs - weights[lists.cells]).min(axis=1) <= powers.min(axis=1) + rounding).all()
    np.put_along_axis(powers, lists.cells, np.inf, 1)
    assert (lists.bounds <= powers.min(axis=1) + rounding).all()


def test_threads_do_not_change_the_lists():
    rng = np.random.default_rng(1)
    samples, cells = Cloud.of(rng.normal(size=(5003, 4))), Cloud.of(rng.normal(size=(999, 4)))
    for serial, threaded in zip(*(find_candidates(samples, cells, np.zeros(999), 8, n) for n in (1, 3)), strict=True):
        np.testing.assert_array_equal(serial, threaded)


def test_an_outward_list_shows_the_cell_across_a_steep_border():
    """Two blocks of points lie far apart, but their cells meet at x = 0."""
    grid = np.column_stack(np.divmod(np.arange(400), 20)) - 9.5
    points = grid + np.sign(grid) * [1000, 0]
    samples = Cloud.of(np.column_stack((np.full(20, -0.3), np.arange(20) - 9.4)))
    potentials = np.sum(points**2, axis=1) - np.sum(grid**2, axis=1)
    plain, outward = (find_candidates(samples, Cloud.of(points), potentials, 8, outward=flag) for flag in (False, True))
    assert (grid[plain.cells, 0] < 0).all()
    np.testing.assert_array_equal(outward.cells[:, :-1], plain.cells[:, :-1])
    np.testing.assert_allclose(grid[outward.cells[:, -1]], samples.points + np.array([0.8, -0.1]))
