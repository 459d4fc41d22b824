"""Whatever is saved beside the parameters, and wherever it stands, their answer is the same."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from tests.correction import exact

BOTH = pytest.mark.parametrize("likelihood", ["powered", "plain"])


def vector(name, values):
    return pd.DataFrame(values).rename(columns=lambda index: f"{name}[{index + 1}]")


def extra(kind, draws, rows, rng):
    """None has a name that gives it away, but for `y_rep`, `deviance`, `R2` and `variance`."""
    beta, sigma = draws.to_numpy()[:, :-1], draws["sigma"].to_numpy()[:, None]
    fitted, new = beta @ rows[:, :-1].T, beta @ np.random.default_rng(0).normal(size=(beta.shape[1], 30))
    pointwise = stats.norm.logpdf(rows[:, -1], fitted, sigma)
    made = {
        "own fitted values": lambda: vector("mu", fitted),
        "shared fitted values": lambda: vector("mu", new),
        "probabilities": lambda: vector("p", expit(new)),
        "pointwise": lambda: vector("term", pointwise),
        "own predictions": lambda: vector("y_rep", rng.normal(fitted, sigma)),
        "unnamed predictions": lambda: vector("z", rng.normal(fitted, sigma)),
        "deviance": lambda: {"deviance": -2 * pointwise.sum(axis=1)},
        "misfit": lambda: {"misfit": -2 * pointwise.sum(axis=1)},
        "sum of squares": lambda: {"total": np.sum(beta**2, axis=1)},
        "norm": lambda: {"length": np.linalg.norm(beta, axis=1)},
        "explained": lambda: {"R2": fitted.var(axis=1) / (fitted.var(axis=1) + sigma[:, 0] ** 2)},
        "variance": lambda: {"variance": sigma[:, 0] ** 2},
        "above": lambda: {"above": beta[:, 1] > np.median(beta[:, 1])},
    }
    return pd.DataFrame(made[kind]())


KINDS = ["own fitted values", "shared fitted values", "probabilities", "pointwise", "own predictions"]
KINDS += ["unnamed predictions", "deviance", "misfit", "sum of squares", "norm", "explained", "variance", "above"]


def assert_same(result, alone):
    ours, theirs = result.to_pandas()[alone.names], alone.to_pandas()
    assert np.abs((ours.mean() - theirs.mean()) / theirs.std()).max() < 0.02
    assert np.abs(ours.std() / theirs.std() - 1).max() < 0.02


@pytest.mark.parametrize("likelihood", [pytest.param("powered", marks=pytest.mark.slow), "plain"])
@pytest.mark.parametrize("first", [pytest.param(False, marks=pytest.mark.slow), True], ids=["last", "first"])
@pytest.mark.parametrize("kind", KINDS)
def test_extra_columns_do_not_move_the_parameters(combine, rng, kind, first, likelihood):
    problem = exact.noisy_regression(likelihood, 4, 4, 80)
    extras = [extra(kind, draws, rows, rng) for draws, rows in zip(problem.subsets, problem.data, strict=True)]
    subsets = [pd.concat(pair[:: -1 if first else 1], axis=1) for pair in zip(problem.subsets, extras, strict=True)]
    assert_same(*(combine(one, likelihood=likelihood, size=100, iterations=2) for one in (subsets, problem.subsets)))


@pytest.mark.parametrize("dimension", [20, pytest.param(80, marks=pytest.mark.slow)])
@pytest.mark.parametrize("centre", [0, 3])
@pytest.mark.parametrize("first", [pytest.param(False, marks=pytest.mark.slow), True], ids=["last", "first"])
def test_a_sum_of_many_squares(combine, rng, dimension, centre, first):
    subsets = [rng.normal(rng.normal(centre, 8**0.5, dimension), 1, (2000, dimension)) for _ in range(8)]
    names, alone = [f"x{k + 1}" for k in range(dimension)], combine(subsets, iterations=2)
    tables = [pd.DataFrame(one, columns=names).assign(total=np.sum(one**2, axis=1)) for one in subsets]
    result = combine([one[["total", *names]] if first else one for one in tables], iterations=2)
    assert_same(result, alone)
    draws = result.to_pandas()
    np.testing.assert_allclose(draws["total"], np.sum(draws[names] ** 2, axis=1), rtol=1e-6)


def test_generated_quantities_keep_their_formulas_at_six_digits(combine, rng, tmp_path):
    formulas = {
        "odds": lambda d: np.exp(d["a"]),
        "precision": lambda d: 1 / d["s"] ** 2,
        "chance": lambda d: expit(d["a"] - 2 * d["b"]),
        "product": lambda d: d["a"] * d["b"],
        "largest": lambda d: np.maximum(d["a"], d["b"]),
    }
    for index in range(4):
        a, b, s = rng.normal(rng.normal(0, 0.2, 3), 0.2, (2000, 3)).T
        draws = pd.DataFrame({"a": a, "b": b, "s": np.exp(s)}).assign(**formulas)
        draws.to_csv(tmp_path / f"{index}.csv", index=False, float_format="%.6g")
    result = combine(tmp_path / "*.csv", likelihood="plain")
    assert_same(result, combine(tmp_path / "*.csv", likelihood="plain", parameters=["a", "b", "s"]))
    for name, formula in formulas.items():
        np.testing.assert_allclose(result.to_pandas()[name], formula(result.to_pandas()), atol=1e-4)


@pytest.mark.parametrize(("name", "stored"), [("y_new", False), ("y_new", True), ("z", True)])
def test_predictive_draws_are_not_narrowed(combine, rng, name, stored):
    problem, design = exact.noisy_regression("plain", 3, 6, 200), rng.normal(size=(3, 100))
    subsets = problem.stored(lambda draws: np.log(draws["sigma"])) if stored else problem.subsets
    predictions = [vector(name, rng.normal(one.to_numpy()[:, :3] @ design, one[["sigma"]])) for one in subsets]
    result = combine([pd.concat(pair, axis=1) for pair in zip(subsets, predictions, strict=True)], likelihood="plain")
    assert result.correction == ("stored" if stored else "none")
    noise = result.draws[:, 4:] - result.draws[:, :3] @ design
    assert noise.std() == pytest.approx(problem.truth["sigma"].mean(), rel=0.04)


def test_the_model_says_which_columns_are_parameters(combine):
    problem = exact.normal("plain")
    subsets = [pd.concat([(one["sigma"] ** -2).rename("a_tau"), one], axis=1) for one in problem.subsets]
    result = combine(subsets, likelihood="plain", model=problem.model, data=problem.data, size=1000)
    assert exact.distance(result, problem.truth) < 0.04
    np.testing.assert_allclose(result.draws[:, 0], result.draws[:, 2] ** -2, rtol=1e-6)


def random_intercepts(rng, groups, spread):
    """A Gibbs sampler's target with known variances: each of the groups has 5 rows of noise 1."""
    means, shrinkage = rng.normal(2, (spread**2 + 0.2) ** 0.5, groups), spread**2 / (spread**2 + 0.2)
    mu = rng.normal(means.mean(), ((spread**2 + 0.2) / groups) ** 0.5, 2000)
    return vector("u", rng.normal(shrinkage * (means - mu[:, None]), (0.2 * shrinkage) ** 0.5)).assign(mu=mu)


@pytest.mark.parametrize(("groups", "spread"), [([25] * 4, 1.0), ([6] * 8, 1.0), ([20, 22, 25], 0.3)], ids=str)
def test_group_effects_are_named_and_kept_out(combine, rng, groups, spread):
    subsets = [random_intercepts(rng, count, spread) for count in groups]
    result = combine(subsets, likelihood="plain")
    assert pd.Series(result.warnings).str.contains(r"'u' disagree .* group effects.*parameters=\['mu'\]").sum() == 1
    assert_same(result, alone := combine(subsets, likelihood="plain", parameters=["mu"]))
    assert alone.warnings == []


@BOTH
@pytest.mark.parametrize("size", [0, 1])
def test_a_shared_vector_is_no_group_effect(combine, rng, likelihood, size):
    beta, spread = size * rng.normal(size=15), 6**0.5 if likelihood == "powered" else 1
    draws = [rng.normal(rng.normal(np.append(beta, 9), spread), 1, (1000, 16)) for _ in range(6)]
    result = combine([vector("beta", one[:, :-1]).assign(mu=one[:, -1]) for one in draws], likelihood=likelihood)
    assert result.warnings == []


def test_a_vector_with_one_wild_element_is_no_group_effect(combine, rng):
    """A rare covariate's coefficient scatters far more than the coefficients differ."""
    sd = np.array([0.1, 0.1, 0.1, 0.1, 5])
    subsets = [{"beta": rng.normal(rng.normal([-3, 1, 0, 1, 3], 2 * sd), sd, (1000, 5))} for _ in range(8)]
    assert "group effects" not in " ".join(combine(subsets, likelihood="plain").warnings)


@pytest.mark.parametrize("name", ["theta_tilde", "beta_pred"])
def test_parameters_whose_names_are_like_predictions(combine, rng, name):
    subsets = [{"mu": rng.normal(size=1000), name: rng.normal(rng.normal(range(5)), 1, (1000, 5))} for _ in range(4)]
    assert combine(subsets, likelihood="plain").draws.std(axis=0) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("means", [(3, 1), (9, -9), (0, 9)], ids=str)
def test_a_ratio_of_any_sign(combine, rng, means):
    subsets = [pd.DataFrame(rng.normal(rng.normal(means), 1, (2000, 2)), columns=["a", "b"]) for _ in range(4)]
    result = combine([one.assign(ratio=one["a"] / one["b"]) for one in subsets], likelihood="plain")
    assert_same(result, combine(subsets, likelihood="plain"))
    np.testing.assert_allclose(result.draws[:, 2], result.draws[:, 0] / result.draws[:, 1], rtol=1e-6)
