"""With the model, the answer is the full posterior, whatever its shape."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import raybary
from raybary import Model
from tests.correction import exact
from tests.correction.exact import distance

BOTH = pytest.mark.parametrize("likelihood", ["powered", "plain"])


@BOTH
@pytest.mark.parametrize("make", [exact.normal, exact.rates, exact.simplex, exact.ridge])
def test_the_answer_is_the_full_posterior(combine, make, likelihood):
    problem, points = make(likelihood), Counter()

    def counted(theta, data):
        points[id(data)] += len(next(iter(theta.values())))
        return problem.model.log_likelihood(theta, data)

    result = combine(problem.subsets, likelihood, model=Model(problem.model.log_prior, counted), data=problem.data)
    assert (result.correction, result.effective_size, result.warnings) == ("model", 1000, [])
    assert distance(result, problem.truth) < 0.035 and len(np.unique(result.draws, axis=0)) == 1000
    assert max(points.values()) <= 60_000
    if make is exact.ridge:
        assert distance(result, problem.truth, lambda draws: draws["a"] + draws["b"] ** 2) < 0.05
    if make is exact.simplex:
        np.testing.assert_allclose(result.draws.sum(axis=1), 1)


@pytest.mark.parametrize(
    "options", [{"dimension": 60}, {"year": 2000.0}, pytest.param({"subsets": 60}, marks=pytest.mark.slow)], ids=str
)
def test_wide_ill_conditioned_and_many(combine, options):
    problem = exact.regression("plain", **options)
    result = combine(problem.subsets, "plain", model=problem.model, data=problem.data, size=500)
    assert (result.correction, result.warnings) == ("model", []) and distance(result, problem.truth) < 0.06
    assert distance(result, problem.truth, lambda draws: draws["beta[0]"] + 2000 * draws["beta[1]"]) < 0.06


@pytest.mark.parametrize("size", [1, 2, 7, 6000])
def test_any_size_has_that_many_distinct_draws(combine, size):
    problem = exact.normal("plain")
    result = combine(problem.subsets, "plain", model=problem.model, data=problem.data, size=size, method="swiss")
    assert len(np.unique(result.draws, axis=0)) == size and result.effective_size == size
    assert distance(result, problem.truth) < 0.02 + size**-0.5


@pytest.mark.parametrize("dimension", [1, 4])
def test_a_mode_that_one_chain_alone_found_gets_its_share(combine, dimension):
    """The data fix a², and the prior gives the positive mode three times the mass."""
    rng = np.random.default_rng(0)
    data = list(rng.normal(np.r_[4, np.zeros(dimension - 1)], 1, (6, 100, dimension)))
    subsets = []
    for sign, rows in zip([-1, -1, -1, -1, -1, 1], data, strict=True):
        draws = rng.normal(rows.mean(axis=0), 600**-0.5, (2000, dimension))
        subsets.append({"x": np.column_stack([sign * np.sqrt(draws[:, 0]), draws[:, 1:]])})

    def log_likelihood(theta, rows):
        means = np.column_stack([theta["x"][:, 0] ** 2, theta["x"][:, 1:]])
        return -50 * np.sum((means - rows.mean(axis=0)) ** 2, axis=1)

    model = Model(lambda theta: np.log(3) * (theta["x"][:, 0] > 0), log_likelihood)
    result = combine(subsets, "powered", model=model, data=data)
    assert np.mean(result.draws[:, 0] > 0) == pytest.approx(0.75, abs=0.03)
    assert np.abs(result.draws[:, 0]).std() == pytest.approx(600**-0.5 / 4, rel=0.1)


def test_a_whole_number_is_corrected_and_stays_one(combine):
    rng, values, data = np.random.default_rng(0), np.arange(1, 40), [np.array([3, 9, 6]), np.array([8, 12, 5])]

    def log_likelihood(theta, counts):
        return stats.poisson.logpmf(counts, theta["count"][:, None]).sum(axis=1)

    masses = [np.exp(log_likelihood({"count": values}, counts)) for counts in data]
    subsets = [{"count": rng.choice(values, 3000, p=one / one.sum())} for one in masses]
    result = combine(subsets, "plain", model=Model(lambda theta: 0 * theta["count"], log_likelihood), data=data)
    found = np.mean(result.draws == values, axis=0)
    assert result.correction == "model" and found.sum() == pytest.approx(1)
    assert np.abs(found - masses[0] * masses[1] / (masses[0] @ masses[1])).max() < 0.025


@BOTH
def test_generated_quantities_follow_the_parameters(combine, likelihood):
    problem, rng = exact.normal(likelihood, rows=40), np.random.default_rng(0)

    def generated(draws):
        new = rng.normal(draws["mu"], draws["sigma"])
        return draws.assign(variance=draws["sigma"] ** 2, twice=2 * draws["mu"], new=new, one=1.0)

    result = combine([generated(one) for one in problem.subsets], likelihood, model=problem.model, data=problem.data)
    draws = result.to_pandas()
    assert distance(result, generated(problem.truth)) < 0.06 and distance(result, problem.truth) < 0.035
    np.testing.assert_allclose(draws["variance"], draws["sigma"] ** 2, rtol=0.01)
    assert any("does not depend on 'variance', 'new'" in warning for warning in result.warnings)


def test_theta_has_each_variables_shape_and_stays_inside_the_bounds(combine):
    rng, means, seen = np.random.default_rng(0), np.arange(6.0).reshape(2, 3), []
    names = [f"m.{row + 1}.{column + 1}" for column in range(3) for row in range(2)]  # Stan's order
    subsets = [pd.DataFrame(rng.normal(means.T.ravel(), 1, (2000, 6)), columns=names) for _ in range(2)]
    subsets = [one.assign(nu=2 + rng.exponential(size=2000)) for one in subsets]

    def log_likelihood(theta, data):
        seen.append(theta["nu"].min())
        logs = -np.sum((theta["m"] - means) ** 2, axis=(1, 2)) / 2 - theta["nu"]
        theta["m"][:] = np.nan  # a model may write to its arguments
        return logs

    model = Model(lambda theta: 0 * theta["nu"], log_likelihood)
    result = combine(subsets, "plain", model=model, data=[None, None], bounds={"nu": (2, None)})
    assert result.summary()["mean"].tolist() == pytest.approx([*means.T.ravel(), 2.5], abs=0.05)
    assert min(seen) > 2


def test_each_owner_loads_its_data_once_from_any_source(combine, tmp_path):
    problem, loads = exact.normal("plain", subsets=4), []
    frames = [pd.DataFrame({"y": y, "group": 1, "site": "a", "used": True}) for y in problem.data]
    frames[0].to_parquet(tmp_path / "part_0.parquet")
    frames[1].to_csv(tmp_path / "part_1.csv.gz", index=False)
    frames[2].to_csv(tmp_path / "part_2.csv", index=False, sep=";", decimal=",", encoding="utf-16")

    def log_likelihood(theta, frame):
        assert frame.drop(columns="y").astype(str).to_numpy().tolist() == [["1", "a", "True"]] * 12
        return problem.model.log_likelihood(theta, frame["y"].to_numpy())

    data = [tmp_path / "part_*", raybary.Deferred(lambda: loads.append(1) or frames[3])]
    result = combine(problem.subsets, "plain", model=Model(problem.model.log_prior, log_likelihood), data=data)
    same = combine(problem.subsets, "plain", model=problem.model, data=problem.data)
    assert loads == [1] and np.array_equal(result.draws, same.draws)


def test_an_inferred_bound_that_holds_the_answer_back_is_named(combine):
    """Simpson's paradox: the slope is positive in each subset, and negative in all the data."""
    rng, model = np.random.default_rng(0), exact.regression("plain", dimension=2).model
    x = rng.normal(size=(2, 200)) + np.array([[-3], [3]])
    data = list(np.dstack((np.ones_like(x), x, 2 * x - 20 * np.sign(x.mean(axis=1, keepdims=True)))))
    fits = [(np.linalg.inv(rows[:, :2].T @ rows[:, :2]), rows[:, 2] @ rows[:, :2]) for rows in data]
    subsets = [{"beta": rng.multivariate_normal(spread @ pull, spread, 2000)} for spread, pull in fits]
    held = combine(subsets, "plain", model=model, data=data)
    assert any("declare it with bounds" in warning or "press against" in warning for warning in held.warnings)
    free = combine(subsets, "plain", model=model, data=data, bounds={"beta": (None, None)})
    rows = np.vstack(data)
    assert free.draws.mean(axis=0) == pytest.approx(np.linalg.lstsq(rows[:, :2], rows[:, 2])[0], abs=0.01)


def test_a_correction_that_does_not_converge_says_so(combine):
    """Twenty thin rings, of which few proposals hit all."""
    rng = np.random.default_rng(0)

    def draws():
        angles, radii = rng.uniform(0, 2 * np.pi, (2000, 20)), rng.normal(3, 0.1, (2000, 20))
        return {"x": radii * np.cos(angles), "y": radii * np.sin(angles)}

    model = Model(
        lambda theta: 0 * theta["x"][:, 0], lambda t, _: -50 * np.sum((np.hypot(t["x"], t["y"]) - 3) ** 2, axis=1)
    )
    arguments = {"model": model, "data": [None, None], "size": 200}
    result = combine(subsets := [draws(), draws()], "plain", **arguments)
    assert (result.correction, result.effective_size) == ("none", None)
    assert any("did not converge" in warning for warning in result.warnings)
    with pytest.raises(raybary.InputError, match="did not converge"):
        combine(subsets, "plain", correction="model", **arguments)
