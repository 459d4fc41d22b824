"""What only many cells or wide gaps reach: the boxes, the multigrid, the augmenting paths and the bridges."""

import numpy as np
import pytest
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import raybary
from benchmarks.workloads import clouds, modes
from raybary.optimal_transport.ascent import (
    Cloud,
    Hints,
    Previous,
    ascend,
    c_transform,
    choose,
    cold_start,
    find_candidates,
    starting_potentials,
)
from raybary.optimal_transport.ascent.newton.laplacian import Laplacian
from tests.judge import w2


@pytest.mark.parametrize("shape", ["skewed", "clusters", "heavy tails", "curves"])
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("risen", [0, 1e4], ids=["as usual", "an outlier takes all"])
def test_the_boxes_lose_no_best_cell_whatever_the_threads(shape, dimension, risen):
    samples, points = clouds(shape, dimension, 2, 2000)
    potentials = 0.7 * np.sum(points**2, axis=1) + points[:, 0]  # the cells lie far from their points
    potentials[points[:, 0].argmax()] += risen
    single, multi = (find_candidates(Cloud.of(samples), Cloud.of(points), potentials, 8, threads) for threads in (1, 2))
    assert all(map(np.array_equal, single, multi))
    powers = cdist(samples, points, "sqeuclidean") - potentials
    assert np.all((single.cells == powers.argmin(axis=1)[:, None]).any(axis=1))
    np.put_along_axis(powers, single.cells, np.inf, axis=1)
    assert np.all(single.bounds <= powers.min(axis=1) + 1e-12)


def test_the_multigrid_solves_an_uneven_graph():
    rng = np.random.default_rng(0)
    first, second = Delaunay(rng.random((3000, 2))).simplices[:, :2].T.astype(np.int32, order="C")
    weights, ridge, load = rng.lognormal(0, 2, len(first)), np.full(3000, 1e-6), rng.normal(size=3000)
    links = coo_array((weights, (first, second)), shape=(3000, 3000))
    matrix = diags_array((links + links.T).sum(axis=0) + ridge) - links - links.T
    exact = spsolve(matrix.tocsc(), load)
    error = Laplacian(first, second, weights).solve(ridge, load, 1e-6) - exact
    assert error @ matrix @ error < 1e-9 * (exact @ load)


@pytest.mark.parametrize(("dimension", "apart"), [(2, 1), (2, 40), (3, 1e4), (10, 30)])
@pytest.mark.parametrize(("size", "each"), [(200, 1), (150, 16), (40, 64)])
def test_whole_samples_are_assigned_exactly(dimension, apart, size, each):
    rng = np.random.default_rng(size)
    points, samples = modes(dimension, apart)(rng, size), modes(dimension, apart, seed=each % 2)(rng, size * each)
    moved = raybary.transport(points, samples)
    assert moved.cost == pytest.approx(w2(points, samples), rel=1e-9) and abs(moved.gap) < 1e-9 * moved.cost


def assert_optimal(samples, points, result):
    """A balanced plan in which every sample is in its power cell is optimal."""
    powers = cdist(samples, points, "sqeuclidean") - result.potentials
    assert (powers[result.plan.samples, result.plan.cells] - powers.min(axis=1)[result.plan.samples]).max() < 1e-11
    np.testing.assert_allclose(np.bincount(result.plan.cells, result.plan.masses), 1 / len(points), rtol=1e-9)


@pytest.mark.parametrize(("shape", "dimension"), [("clusters", 2), ("curves", 2), ("curves", 3), ("clusters", 6)])
@pytest.mark.parametrize("each", [2, 12])
@pytest.mark.parametrize("limit", [1024, choose.MAX_PATH_CELLS], ids=["by Newton's steps", "by augmenting paths"])
def test_many_cells_recover_from_a_misleading_start_whatever_the_threads(shape, dimension, each, limit, monkeypatch):
    """On one thread the assignment is compiled, and on two it is Python. Neither may need the far slower simplex."""
    monkeypatch.delattr(choose, "ascend_exactly")
    samples, points = clouds(shape, dimension, 2, 1100 * each)
    samples, points = samples - samples.mean(axis=0), points[:1100] - points.mean(axis=0)
    problem = Cloud.of(samples), Cloud.of(points), 5 * points[:, 0]
    single, multi = (ascend(*problem, Hints(threads, restart=cold_start, few_cells=limit)) for threads in (1, 2))
    assert_optimal(samples, points, single)
    assert np.array_equal(single.potentials, multi.potentials)
    assert np.array_equal(single.plan.cells, multi.plan.cells)


@pytest.mark.parametrize("count", [16 * 1100, 16 * 1100 + 7], ids=["by augmenting paths", "by the simplex"])
def test_a_cell_that_takes_every_sample_unseen_is_clamped(count, monkeypatch):
    """Newton's steps can do this to the cell of a far outlier, which few lists show. The rest then takes minutes."""
    samples, points = np.random.default_rng(0).normal(size=(2, count, 2))
    samples, cells = Cloud.of(samples), Cloud.of(points[:1100])
    outlier = np.arange(1100) == np.argmax(cells.points[:, 0])

    def largest_mass(lists, potentials, *_):
        raise StopIteration(c_transform(samples, cells, getattr(potentials, "potentials", potentials)).masses.max())

    start = cold_start(samples, cells, 1)
    monkeypatch.setattr(choose, "polish", lambda lists, state: lists.power_cells(state.potentials + 100 * outlier))
    monkeypatch.setattr(choose, "ascend_by_assignment", largest_mass)
    monkeypatch.setattr(choose, "ascend_exactly", largest_mass)
    with pytest.raises(StopIteration) as stopped:
        ascend(samples, cells, start, Hints())
    assert stopped.value.value < 0.05


def test_an_empty_cell_does_not_spoil_the_next_start():
    """The draws lie far from the points, so an empty cell's own point would make a very poor centroid."""
    points = np.random.default_rng(0).normal(size=(600, 4))
    samples, potentials = points + np.array([30, 0, 0, 0]), -60 * points[:, 0]
    masses, centroids = np.append(0, np.full(599, 1 / 599)), np.vstack([points[0], samples[1:]])
    previous = Previous(points, potentials, masses, centroids, False, points)
    start = starting_potentials(Cloud.of(samples), Cloud.of(points), previous)
    powers = cdist(samples[1:], points[1:], "sqeuclidean") - start[1:]
    assert np.array_equal(powers.argmin(axis=1), np.arange(599))


def rounds_at(size, measures):
    return sum(row.size == size for row in raybary.barycenter(measures, 2048, iterations=1).history)


def test_many_points_travel_while_they_are_few():
    measures = clouds("curves", 2, 2, 4096)
    assert rounds_at(128, measures) > rounds_at(256, measures) > rounds_at(1024, measures) == 1
    assert rounds_at(128, measures[:1]) == rounds_at(128, [modes(2, 1), modes(2, 1, seed=1)]) == 1


@pytest.mark.parametrize("size", [3, 33, 257, 500])
def test_the_last_split_nearly_doubles_the_points(size):
    sizes = sorted({row.size for row in raybary.barycenter(clouds("skewed", 2, 2, 600), size, iterations=1).history})
    assert sizes[-1] == size and sizes[-2] <= max(0.54 * size, 2)


def test_a_sampler_of_separate_modes_gets_their_shares():
    def sampler(rng, count):
        return (
            rng.normal(size=(count, 2)) + np.array([[0, 0], [60, 0], [0, 90]])[rng.choice(3, count, p=[0.5, 0.3, 0.2])]
        )

    result = raybary.supersample(sampler, 100)
    assert result.converged and np.sum(result.points > [30, 45], axis=0).tolist() == [30, 20]


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["skewed", "clusters", "heavy tails", "curves"])
@pytest.mark.parametrize("size", [3000, 9000])
def test_many_cells_end_with_no_gap(shape, size):
    measures = clouds(shape, 2, 2, 16 * size)
    result = raybary.barycenter(measures, size, iterations=2)
    moved = raybary.transport(result, measures[0])
    powers = np.concatenate(
        [
            (cdist(some, result.points, "sqeuclidean") - moved.potentials).min(axis=1)
            for some in np.split(measures[0], 200)
        ]
    )
    assert result.distances[0] == pytest.approx(powers.mean() + moved.potentials.mean(), rel=1e-9)
