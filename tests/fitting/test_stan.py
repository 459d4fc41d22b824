"""Stan programs give the posterior of a full run, or are refused. The judges are closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import raybary
from raybary import InputError
from raybary.interface.cli import main
from raybary.interface.jobs.bundle import Uploads
from tests.fitting.test_forms import assert_is_near, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
DATA = "data { int<lower=1> N; vector[N] x; vector[N] y; }"
LINE = f"""{DATA} parameters {{ real a; real b; }}
model {{ a ~ normal(0, 0.3); b ~ normal(0, 0.3); y ~ normal(a + b * x, 1); }}"""
CENTRED = f"""{DATA} transformed data {{ real centre = mean(x); vector[N] z = (x - centre) / sd(x); }}
parameters {{ real a; real b; }}
transformed parameters {{ vector[N] mu = a + b * z; real total = a + b; }}
model {{ a ~ normal(0, 0.3); b ~ normal(0, 0.3); y ~ normal(mu, 1); }}
generated quantities {{ real intercept = a - b * centre / sd(x); real error = mean(y - mu); }}"""


def line(rows=60):
    x = np.sort(np.random.default_rng(0).normal(3, 2, rows))
    return {"N": rows, "x": x, "y": np.random.default_rng(1).normal(1 + x / 2)}


def pieces(data, ends=(10, 35)):
    return [{"N": len(x), "x": x, "y": y} for x, y in zip(*(np.split(data[key], ends) for key in "xy"), strict=True)]


def true_line(x, y):
    return gaussian(np.c_[np.ones(len(x)), x], y, 0.09 * np.eye(2))


@pytest.mark.parametrize("split", [True, False])
def test_transformed_data_are_those_of_a_full_run(split):
    data, model = line(), raybary.Model.from_stan(CENTRED)
    result = raybary.fit(model, data, parts=3) if split else raybary.fit(model, pieces(data))
    draws, z = result.to_pandas(), stats.zscore(data["x"], ddof=1)
    assert result.converged and result.names == ["a", "b", "total", "intercept", "error"]
    assert_is_near(result.draws[:, :2], *true_line(z, data["y"]))
    np.testing.assert_allclose(draws["intercept"], draws["a"] - draws["b"] * data["x"].mean() / data["x"].std(ddof=1))
    np.testing.assert_allclose(draws["error"], data["y"].mean() - draws["a"])


@pytest.mark.parametrize("start", ["auto", pytest.param("parts", marks=pytest.mark.slow)])
def test_parts_that_never_meet_count_the_prior_once(start):
    result = raybary.fit(raybary.Model.from_stan(LINE), pieces(data := line()), start=start)
    assert_is_near(result.draws, *true_line(data["x"], data["y"]))


def test_group_effects_and_matrices_keep_stans_names():
    program = """data { int N; int J; array[N] int<lower=1, upper=J> g; vector[N] y; }
    parameters { matrix[J, 2] u; } model { to_vector(u) ~ std_normal(); y ~ normal(u[g, 1] + 2 * u[g, 2], 1); }"""
    g, y = np.arange(40) % 5, np.random.default_rng(0).normal(np.arange(40) % 5)
    result = raybary.fit(raybary.Model.from_stan(program), {"N": 40, "J": 5, "g": g + 1, "y": y}, parts=4)
    assert result.names[:3] == ["u[1,1]", "u[1,2]", "u[2,1]"]
    assert_is_near(result.draws, *gaussian(np.kron(np.eye(5), [1, 2])[g], y, np.eye(10)))


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize(
    "likelihood",
    ["y[2:N] ~ normal(a + b * y[1:(N - 1)], 1);", "vector[N] mu = exp(b * x / 9); y ~ normal(a + mu - mean(mu), 1);"],
)
def test_a_density_that_is_no_sum_is_refused(likelihood, split):
    model = raybary.Model.from_stan(f"{DATA} parameters {{ real a; real b; }} model {{ {likelihood} }}")
    with pytest.raises(InputError, match="not a sum over the N rows"):
        raybary.fit(model, line(), parts=3) if split else raybary.fit(model, pieces(line()))


def test_parts_must_agree_in_all_but_their_rows():
    program = LINE.replace("vector[N] x;", "vector[N] x; real scale;").replace("0.3", "scale")
    with pytest.raises(InputError, match="'scale' differs"):
        raybary.fit(raybary.Model.from_stan(program), [one | {"scale": one["N"]} for one in pieces(line())])
    program = LINE.replace("vector[N] x;", "vector[N] x; vector[N] scale;").replace("0.3", "scale[1]")
    parts = [one | {"scale": np.full(one["N"], one["N"])} for one in pieces(line())]
    with pytest.raises(InputError, match="not a sum"):
        raybary.fit(raybary.Model.from_stan(program), parts)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x": [1.0, 2.0]}, "Stan failed with"),
        ({"N": 2.5}, "'N' is declared as int"),
        ({"y": np.full(60, np.nan)}, "'y' has missing values"),
        ({"x": np.ones((60, 2))}, r"'x' has shape \(60, 2\)"),
    ],
)
def test_bad_data_are_named(change, words):
    with pytest.raises(InputError, match=words):
        raybary.fit(raybary.Model.from_stan(LINE), line() | change, parts=2)


def test_the_command_reads_json_and_includes_and_shows_stans_own_error(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/data.stan").write_text(DATA)
    (program := tmp_path / "model.stan").write_text(LINE.replace(DATA, "#include lib/data.stan\n"))
    (tmp_path / "data.json").write_text(json.dumps({key: np.array(value).tolist() for key, value in line().items()}))
    words = ["fit", str(program), str(tmp_path / "data.json"), "--parts", "2", "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(main, words).exit_code == 0
    assert_is_near(raybary.load(tmp_path / "out").draws, *true_line(line()["x"], line()["y"]))
    assert set(Uploads([str(program)]).files) == {"inputs/model.stan", "inputs/lib/data.stan"}

    program.write_text(program.read_text().replace("0.3", "0.4"))
    assert "another model" in CliRunner().invoke(main, words).output
    program.write_text(program.read_text().replace("b * x", "c * x"))
    assert all(text in CliRunner().invoke(main, words).output for text in ("model.stan", "line 3", '"c" not in scope'))


def test_combine_takes_a_program_unless_each_run_centred_its_own_rows():
    parts, rng, runs = pieces(data := line(), (20, 40)), np.random.default_rng(0), []
    for part in parts:
        design = np.c_[np.ones(part["N"]), part["x"]]
        covariance = np.linalg.inv(design.T @ design + np.eye(2) / 0.09)
        draws = rng.multivariate_normal(covariance @ design.T @ part["y"], covariance, 1000)
        runs.append(pd.DataFrame(draws, columns=["a", "b"]))
    result = raybary.combine(runs, likelihood="separate", model=raybary.Model.from_stan(LINE), data=parts)
    assert result.correction == "model"
    assert_is_near(result.draws, *true_line(data["x"], data["y"]))
    with pytest.raises(InputError, match="centre the predictors"):
        raybary.combine(runs, likelihood="separate", model=raybary.Model.from_stan(CENTRED), data=parts)


def test_the_models_functions_have_no_jacobian():
    program = (
        "data { int N; array[N] int y; } parameters { real<lower=0> r; } model { r ~ gamma(3, 2); y ~ poisson(r); }"
    )
    model, rates = raybary.Model.from_stan(program), np.array([0.5, 1.0, 4.0])
    likelihood = model.log_likelihood({"r": rates}, {"N": 2, "y": [1, 3]})
    assert np.ptp(likelihood - stats.poisson.logpmf([[1], [3]], rates).sum(axis=0)) < 1e-9
    assert np.ptp(model.log_prior({"r": rates}) - stats.gamma.logpdf(rates, 3, scale=0.5)) < 1e-9
