import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import raybary
from raybary import Empirical
from tests.judge import w2


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


@st.composite
def measures(draw, count=None, generic=False):
    """Of any size, dimension and masses, and unless `generic`, with repeats and ties."""
    rng, dimension = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 6))
    made = []
    for _ in range(count or draw(st.integers(1, 4))):
        size = draw(st.sampled_from([400, 1500] if generic else [1, 2, 5, 33, 120, 1500]))
        points = rng.normal(size=(size, dimension)) * rng.uniform(0.3, 3, dimension) + rng.normal(size=dimension)
        style = "plain" if generic else draw(st.sampled_from(["plain", "repeats", "grid", "heavy tails"]))
        points = {"repeats": points[rng.integers(0, size, size)], "grid": points.round(), "heavy tails": points**3}.get(
            style, points
        )
        masses = draw(st.sampled_from(["equal", "uneven"] if generic else ["equal", "uneven", "extreme", "zeros"]))
        weights = {
            "equal": np.ones(size),
            "uneven": rng.uniform(0.1, 1, size),
            "extreme": 10 ** rng.uniform(-12, 0, size),
            "zeros": np.append(1.0, rng.integers(0, 3, size - 1)),
        }[masses]
        made.append(Empirical(points, weights))
    return made


@seeded(150)
@given(measures(count=2), st.integers(1, 200))
def test_transport_is_optimal(pair, size):
    points, measure = pair[0].points[:size], pair[1]
    found, masses = raybary.transport(points, measure), measure.weights / measure.weights.sum()
    costs = cdist(points, measure.points, "sqeuclidean")
    assert found.cost == pytest.approx(w2(points, measure.points, masses), rel=1e-7, abs=1e-12)
    assert found.plan.multiply(costs).sum() == pytest.approx(found.cost, rel=1e-9, abs=1e-12)
    np.testing.assert_allclose(found.plan.sum(axis=1), 1 / len(points), rtol=1e-9)
    np.testing.assert_allclose(found.plan.sum(axis=0), masses, rtol=1e-9, atol=1e-15)
    assert found.plan.min() >= 0 and found.plan.nnz < sum(costs.shape)
    dual = found.potentials.mean() + masses @ (costs - found.potentials[:, None]).min(axis=0)
    assert dual == pytest.approx(found.cost, rel=1e-9, abs=1e-9)
    assert abs(found.gap) <= 1e-9 * (1 + found.cost)


@seeded(60)
@given(measures(), st.integers(1, 130), st.integers(1, 6))
def test_the_objective_is_that_of_the_points_returned(given_measures, size, iterations):
    weights = np.arange(1.0, len(given_measures) + 1)
    result = raybary.barycenter(given_measures, size, weights=weights, iterations=iterations)
    true = [w2(result.points, one.points, one.weights) for one in given_measures]
    np.testing.assert_allclose(result.distances, true, rtol=1e-7, atol=1e-12)
    assert result.objective == pytest.approx(np.average(true, weights=weights), rel=1e-7, abs=1e-12)
    objectives = np.array([one.objective for one in result.history if one.size == size])
    assert 1 <= len(objectives) <= iterations
    assert (np.diff(objectives) <= 1e-9 * objectives[0] + 1e-12).all(), "over-relaxation must not ascend"


@seeded(40)
@given(measures(), st.integers(1, 60))
def test_a_plain_snap_never_raises_the_objective(given_measures, size):
    start = np.random.default_rng(size).normal(size=(size, given_measures[0].points.shape[1]))
    before = np.mean([w2(start, one.points, one.weights) for one in given_measures])
    snapped = raybary.barycenter(given_measures, init=start, iterations=1).history[-1]
    assert snapped.objective <= before * (1 + 1e-12)


@seeded(15)
@given(measures(count=3, generic=True), st.integers(1, 40))
def test_the_answer_follows_moved_scaled_and_reordered_inputs(given_measures, size):
    def solve(transform, order=(0, 1, 2)):
        changed = [transform(index, given_measures[index]) for index in order]
        points = raybary.barycenter(changed, size, weights=np.array([1, 2, 5])[list(order)], iterations=3).points
        return points[np.argsort(points[:, 0])]

    plain = solve(lambda index, one: one)
    moved = solve(lambda index, one: Empirical(one.points + 8.0 * index, one.weights))
    np.testing.assert_allclose(moved, plain + 12.0, atol=1e-8)
    np.testing.assert_allclose(
        solve(lambda index, one: Empirical(one.points * 1e3, one.weights)), plain * 1e3, atol=1e-5
    )
    np.testing.assert_allclose(solve(lambda index, one: one, order=(2, 0, 1)), plain, atol=1e-8)
    np.testing.assert_array_equal(solve(lambda index, one: Empirical(one.points[::-1], one.weights[::-1])), plain)


@seeded(15)
@given(measures(), st.integers(1, 100))
def test_any_number_of_threads_gives_the_same_bits(given_measures, size):
    one, five = (raybary.barycenter(given_measures, size, iterations=3, workers=workers) for workers in (1, 5))
    assert one.points.tobytes() == five.points.tobytes()
    assert one.objective == five.objective


@seeded(15)
@given(measures(), st.integers(1, 30))
def test_what_is_saved_loads_back_equal(tmp_path_factory, given_measures, size):
    result, folder = raybary.barycenter(given_measures, size, iterations=2), tmp_path_factory.mktemp("saved")
    result.save(folder)
    loaded = raybary.load(folder)
    for name in ("points", "distances", "objective", "objective_error", "names", "converged", "history", "warnings"):
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))
