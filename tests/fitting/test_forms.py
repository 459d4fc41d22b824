"""Whole fits of models in the forms that tutorials use, against closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from click.testing import CliRunner
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats

import raybary
from raybary.inference.models import data as reading
from raybary.interface.cli import main
from tests.fitting import ordinary

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
slow = pytest.mark.slow
TOWNS = ["Paris, FR", "(0, 10]", *(f"town {j}" for j in range(10))]


def assert_is_near(draws, mean, sd):
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.3 and np.abs(draws.std(axis=0) / sd - 1).max() < 0.2


def gaussian(design, y, prior):
    """The posterior's means and sds, with noise 1 and this prior covariance."""
    covariance = np.linalg.inv(design.T @ design + np.linalg.inv(prior))
    return covariance @ design.T @ y, np.sqrt(np.diag(covariance))


def visits(rows=200):
    rng = np.random.default_rng(0)
    town, x = rng.integers(0, len(TOWNS), rows), rng.normal(5, 1, rows)
    return pd.DataFrame({"town": np.array(TOWNS)[town], "x": x, "y": rng.normal(1 + rng.normal(size=12)[town] + x / 2)})


def towns(table):
    import pymc as pm

    town, names = pd.factorize(table["town"])
    with pm.Model(coords={"town": names}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
        effect = pm.Deterministic("effect", mu + tau * pm.Normal("z", dims="town"), dims="town")
        pm.Normal("y", pm.Deterministic("fitted", effect[town]), observed=table["y"] - table["x"] / 2)
    return model


def true_towns(table):
    """The means and sds of the effects, with tau on a grid."""
    design, y = np.eye(12)[pd.factorize(table["town"])[0]], (table["y"] - table["x"] / 2).to_numpy()
    priors = [25 + tau**2 * np.eye(12) for tau in np.linspace(0.05, 4, 80)]
    means, rows = design.T @ y / design.sum(axis=0), design.sum(axis=0)
    logs = [stats.multivariate_normal.logpdf(means, cov=prior + np.diag(1 / rows)) for prior in priors]
    weights = np.exp(logs - np.linspace(0.05, 4, 80) ** 2 / 8)
    mean, sd = np.array([gaussian(design, y, prior) for prior in priors]).swapaxes(0, 1)
    centre = np.average(mean, 0, weights)
    return centre, np.sqrt(np.average(sd**2 + (mean - centre) ** 2, 0, weights))


@pytest.mark.parametrize("form", ["built", *(pytest.param(form, marks=slow) for form in ("by", "separate"))])
def test_group_effects_come_back_with_the_labels_of_a_full_run(form):
    parts = ordinary.halves(visits(), "town", 2)
    table, model = pd.concat(parts), raybary.Model.from_pymc(towns)
    if form == "built":
        result = raybary.fit(towns(table), parts=2)
    else:
        result = (
            raybary.fit(model, parts)
            if form == "separate"
            else raybary.fit(model, table, parts=2, by="town", effects=True)
        )
    posterior = result.to_arviz().posterior
    assert result._start.startswith("the chains' own warm-up")
    assert result.converged and set(posterior) == {"mu", "tau", "z", "effect"}
    assert list(posterior["town"]) == list(table["town"].unique())
    assert_is_near(posterior["effect"].to_numpy().reshape(-1, 12), *true_towns(table))


@slow
def test_a_bambi_model_has_bambis_names_and_its_uncentred_intercept():
    import bambi

    table, wide = visits(), bambi.Prior("Normal", mu=0, sigma=100)
    priors = {
        "Intercept": wide,
        "x": wide,
        "sigma": 1,
        "1|town": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("Gamma", mu=1, sigma=0.01)),
    }
    result = raybary.fit(bambi.Model("y ~ x + (1|town)", table, priors=priors), parts=2)
    design = np.column_stack([np.ones(len(table)), table["x"], pd.get_dummies(table["town"])]).astype(float)
    draws = result.to_pandas()
    names = ["Intercept", "x", *(name for name in draws if name.startswith("1|town["))]
    assert result.converged and list(result.to_arviz().posterior["town__factor_dim"]) == sorted(TOWNS)
    assert_is_near(draws[names].to_numpy(), *gaussian(design, table["y"], np.diag([1e4, 1e4, *[1] * 12])))


def test_a_file_is_parsed_once_and_the_model_gets_its_columns_by_name(tmp_path, monkeypatch):
    def model(x, y=None):
        a, b = (numpyro.sample(name, dist.Normal(0, 10)) for name in "ab")
        numpyro.sample("y", dist.Normal(a + b * (x - x.mean()) / x.max()), obs=y)

    (table := visits()).to_csv(tmp_path / "visits.csv", index=False)
    read, reads = reading.read_data, []
    monkeypatch.setattr(reading, "read_data", lambda *given: reads.append(given) or read(*given))
    result = raybary.fit(raybary.Model.from_numpyro(model), tmp_path / "visits.csv", parts=5)
    design = np.column_stack([np.ones(len(table)), (table["x"] - table["x"].mean()) / table["x"].max()])
    assert_is_near(result.draws, *gaussian(design, table["y"], 100 * np.eye(2)))
    assert len(reads) == 1


@slow
def test_the_command_takes_a_file_with_a_built_model(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pymc as pm\nwith pm.Model() as model:\n"
        "    pm.Normal('y', pm.Normal('mu', initval=3.0), observed=[1.0, 2.0, 3.0, 4.0])"
    )
    done = CliRunner().invoke(main, ["fit", str(tmp_path / "model.py"), "--parts", "2", "--out", str(tmp_path / "out")])
    assert done.exit_code == 0, done.output
    assert_is_near(raybary.load(tmp_path / "out").draws, 2, 0.2**0.5)


@slow
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
@pytest.mark.parametrize("meet", [True, False])
def test_missing_outcomes(library, meet):
    def in_numpyro(table):
        y, mean = table["y"].to_numpy(), numpyro.sample("b", dist.Normal(0, 10)) * table["x"].to_numpy()
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=~np.isnan(y))

    def in_pymc(table):
        import pymc as pm

        with pm.Model() as model:
            pm.Normal("y", pm.Normal("b", 0, 10) * table["x"].to_numpy(), observed=table["y"].to_numpy())
        return model

    (table := visits()).loc[::37, "y"] = np.nan
    model = raybary.Model.from_numpyro(in_numpyro) if library == "numpyro" else raybary.Model.from_pymc(in_pymc)
    result = raybary.fit(model, table, parts=2) if meet else raybary.fit(model, ordinary.halves(table))
    (mean,), (sd,) = gaussian((seen := table.dropna())[["x"]].to_numpy(), seen["y"], [[100]])
    x = table["x"].to_numpy()[::37] if meet else np.empty(0)
    assert result.converged
    assert_is_near(result.draws, mean * np.append(1, x), np.append(sd, np.hypot(1, sd * x)))


@slow
@pytest.mark.parametrize("steps", [12, 60])
def test_a_latent_site_in_a_scan(steps):
    def model(table):
        def step(level, _):
            level = numpyro.sample("level", dist.Normal(level))
            return level, level

        levels = scan(step, jnp.zeros(()), None, steps)[1]
        numpyro.sample("y", dist.Normal(levels[table["month"].to_numpy()]), obs=table["y"].to_numpy())

    table = visits(60).assign(month=np.arange(60) % steps)
    result, months = raybary.fit(raybary.Model.from_numpyro(model), table, parts=2), np.arange(1.0, steps + 1)
    assert_is_near(result.draws, *gaussian(np.eye(steps)[table["month"]], table["y"], np.minimum.outer(months, months)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("meet", [pytest.param(True, marks=slow), False])
def test_a_bound_far_from_the_origin(meet, seed):
    def model(y):
        numpyro.sample("y", dist.Uniform(0, numpyro.sample("top", dist.Pareto(1, 1))), obs=y)

    y = np.random.default_rng(0).uniform(0, 300, 60)
    result = raybary.fit(raybary.Model.from_numpyro(model), y if meet else [y[:30], y[30:]], parts=2, seed=seed)
    assert result.converged and result.draws.min() > y.max()
    assert_is_near(result.draws, stats.pareto(61, scale=y.max()).mean(), stats.pareto(61, scale=y.max()).std())


@slow
@pytest.mark.parametrize("meet", [True, False])
def test_no_draw_is_beyond_a_wall_that_the_data_set(meet):
    table = ordinary.pupils(0)
    result = raybary.fit(raybary.Model.from_numpyro(ordinary.wall), table if meet else ordinary.halves(table), parts=3)
    assert result.converged and result.draws[:, 0].min() > table["y"].max()


@pytest.mark.parametrize("seed", range(5))
def test_combine_keeps_an_ordered_vector_in_order(seed):
    import pymc as pm

    def model(y):
        with pm.Model() as built:
            mu = pm.Normal("mu", 0, 10, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
            pm.Normal("y", mu, observed=y)
        return built

    def exact(y, size):
        draws = rng.normal(y.mean(axis=0), len(y) ** -0.5, (size, 2))
        return draws[draws[:, 0] < draws[:, 1]]

    rng = np.random.default_rng(seed)
    data = [part - part.mean(axis=0) + [0, 0.05] for part in rng.normal(size=(2, 100, 2))]
    subsets = [{"mu": exact(part, 4000)} for part in data]
    result = raybary.combine(subsets, likelihood="plain", model=raybary.Model.from_pymc(model), data=data)
    truth = exact(np.vstack(data), 100_000)
    assert np.all(result.draws[:, 0] < result.draws[:, 1])
    assert_is_near(result.draws, truth.mean(axis=0), truth.std(axis=0))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((None,), {}, "needs data"),
        ((visits(),), {"effects": "yes"}, "True or False"),
        ((visits(),), {"by": "nowhere"}, "no such column"),
    ],
)
def test_bad_arguments(arguments, options, words):
    with pytest.raises(raybary.InputError, match=words):
        raybary.fit(raybary.Model.from_numpyro(ordinary.plain), *arguments, parts=2, **options)


def test_a_built_model_takes_no_data():
    for options, words in (({"data": visits()}, "holds its data"), ({"by": "town"}, "Leave by out")):
        with pytest.raises(raybary.InputError, match=words):
            raybary.fit(towns(visits()), parts=2, **options)


def test_a_minibatch_is_refused():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", len(y), subsample_size=100):
            numpyro.sample("y", dist.Normal(mu), obs=numpyro.subsample(jnp.asarray(y), event_dim=0))

    with pytest.raises(raybary.InputError, match="'rows' has subsample_size=100"):
        raybary.fit(raybary.Model.from_numpyro(model), np.arange(1000.0), parts=2)
