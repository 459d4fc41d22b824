"""`fit` and `combine` with NumPyro's and PyMC's own models and samplers."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import raybary
from raybary.inference.models.programs import program
from tests.fitting import models

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
slow = pytest.mark.slow
LIBRARIES = ["numpyro", "pymc"]


def model_in(library, numpyro_function, pymc_function):
    if library == "numpyro":
        return raybary.Model.from_numpyro(numpyro_function)
    import pymc

    def function(data):
        with pymc.Model() as model:
            pymc_function(pymc, data)
        return model

    return raybary.Model.from_pymc(function)


@pytest.mark.parametrize(
    ("library", "start"),
    [("numpyro", "auto"), ("pymc", "auto"), *(pytest.param(library, "parts", marks=slow) for library in LIBRARIES)],
)
def test_a_rare_level_gets_the_conjugate_answer(library, start):
    result = raybary.fit(models.rates_model(library), table := models.counts(), parts=8, start=start)
    assert result.correction == "model" and models.score(result, models.true_rates(table)) >= 0.95
    assert result.warnings == [] and result.to_arviz().posterior["rate"].dims[2:] == ("levels",)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_densities_have_no_jacobian(library):
    model, table = models.rates_model(library), models.counts(50)
    rate = np.random.default_rng(0).gamma(2, size=(5, 4))
    likelihood = stats.poisson.logpmf(table["y"].to_numpy(), rate[:, table["level"]]).sum(axis=1)
    assert model.log_prior({"rate": rate}) == pytest.approx(stats.gamma.logpdf(rate, 2).sum(axis=1))
    assert model.log_likelihood({"rate": rate}, table) == pytest.approx(likelihood)
    assert np.all(model.log_prior({"rate": -rate}) == -np.inf)


@slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_the_sampler_takes_both_powers_and_combine_takes_the_model(library):
    model, table = models.rates_model(library), models.counts()
    data = [table[start::4] for start in range(4)]
    subsets = [model.sample(part, 1.0, 1 / 4, seed) for seed, part in enumerate(data)]
    exact = models.hand_model().sample(data[0], 1.0, 1 / 4, 0)["rate"]
    assert stats.ks_2samp(subsets[0]["rate"], exact).statistic.max() < 0.1
    result = raybary.combine(subsets, likelihood="plain", model=model, data=data)
    assert result.correction == "model" and models.score(result, models.true_rates(table)) >= 0.95


@slow
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("numbering", ["max", "factorize", "sorted"])
def test_levels_that_the_model_counts_mean_the_same_in_every_part(library, numbering):
    def levels(table):
        if numbering == "max":
            return table["level"].to_numpy(), int(table["level"].max()) + 1
        codes, names = pd.factorize(table["name"], sort=numbering == "sorted")
        return codes, len(names)

    def in_numpyro(table):
        rate = numpyro.sample("rate", dist.Gamma(2, 1).expand([levels(table)[1]]))
        numpyro.sample("y", dist.Poisson(rate[levels(table)[0]]), obs=table["y"].to_numpy())

    def in_pymc(pm, table):
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=levels(table)[1])[levels(table)[0]], observed=table["y"])

    table = models.counts().assign(name=lambda table: np.array(list("cdba"))[table["level"]])
    order = {"max": range(4), "factorize": table["level"].unique(), "sorted": [3, 2, 0, 1]}[numbering]
    result = raybary.fit(model_in(library, in_numpyro, in_pymc), table, parts=6)
    assert result.correction == "model" and models.score(result, models.true_rates(table, order)) >= 0.95


@slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_simplexes_matrices_and_deterministic_sites_keep_their_shapes(library):
    def in_numpyro(data):
        share = numpyro.sample("share", dist.Dirichlet(np.ones(3)))
        mean = numpyro.sample("mean", dist.Normal(0, 10).expand([2, 2]).to_event(2))
        numpyro.deterministic("odds", share[0] / share[1])
        numpyro.deterministic("residual", data["x"] - mean)
        numpyro.sample("kind", dist.Categorical(share), obs=data["kind"])
        numpyro.sample("x", dist.Normal(mean).to_event(2), obs=data["x"])

    def in_pymc(pm, data):
        share, mean = pm.Dirichlet("share", np.ones(3)), pm.Normal("mean", 0, 10, shape=(2, 2))
        pm.Deterministic("odds", share[0] / share[1])
        pm.Deterministic("residual", data["x"] - mean)
        pm.Categorical("kind", share, observed=data["kind"])
        pm.Normal("x", mean, observed=data["x"])

    rng = np.random.default_rng(0)
    data = {"kind": rng.choice(3, 400, p=[0.6, 0.39, 0.01]), "x": rng.normal([[1, 2], [3, 4]], size=(400, 2, 2))}
    result = raybary.fit(model_in(library, in_numpyro, in_pymc), data, parts=4)
    share = rng.dirichlet(1 + np.bincount(data["kind"]), 50_000)
    mean = rng.normal(data["x"].sum(axis=0).ravel() / 400.01, 400.01**-0.5, (50_000, 4))
    assert models.score(result, np.column_stack([share, mean, share[:, 0] / share[:, 1]])) >= 0.95
    posterior = result.to_arviz().posterior
    assert {name: posterior[name].shape[2:] for name in posterior} == {"share": (3,), "mean": (2, 2), "odds": ()}
    assert np.allclose(posterior["share"].sum(axis=-1), 1) and np.allclose(
        np.ravel(posterior["odds"]), np.divide(*result.draws.T[:2])
    )


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("numbering", "parts", "visits"),
    [("own", 2, 5), pytest.param("own", 4, None, marks=slow), pytest.param("common", 4, None, marks=slow)],
)
def test_by_leaves_the_group_effects_out(library, numbering, parts, visits):
    def groups(table):
        if numbering == "common":
            return table["patient"].str[1:].astype(int).to_numpy(), 60
        return pd.factorize(table["patient"])[0], table["patient"].nunique()

    def in_numpyro(table):
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(2))
        effect = numpyro.sample("effect", dist.Normal(mu, tau).expand([groups(table)[1]]))
        numpyro.sample("y", dist.Normal(effect[groups(table)[0]]), obs=table["y"].to_numpy())

    def in_pymc(pm, table):
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
        effect = pm.Deterministic("effect", mu + tau * pm.Normal("z", shape=groups(table)[1]))
        pm.Normal("y", effect[groups(table)[0]], observed=table["y"])

    model, table = model_in(library, in_numpyro, in_pymc), models.patients(visits=visits)
    result = raybary.fit(model, table, parts=parts, by="patient")
    assert result.names == ["mu", "tau"] and result.correction == "model"
    assert models.score(result, models.true_spread(table)) >= 0.95
    with pytest.raises(raybary.InputError, match="cannot be combined"):
        raybary.fit(model, table, parts=parts, by="patient", parameters=["effect"])


def test_parts_of_one_shape_share_what_is_compiled():
    def model(y):
        numpyro.sample("y", dist.Laplace(numpyro.sample("centre", dist.Cauchy())), obs=y)

    backend = raybary.Model.from_numpyro(model)._backend
    programs = [backend.trace(np.random.default_rng(seed).normal(size=77)).program for seed in range(2)]
    assert programs[0]._kernels is programs[1]._kernels


def misspelt(table):
    numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Exponential())), obs=table["why"].to_numpy())


def discrete(table):
    numpyro.sample("y", dist.Normal(numpyro.sample("k", dist.Poisson(1))), obs=table["y"].to_numpy())


def impossible(table):
    scale = numpyro.sample("scale", dist.Exponential())
    numpyro.factor("y", jnp.log(table["y"].to_numpy() * scale))


def unobserved(table):
    numpyro.sample("mu", dist.Normal())


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (misspelt, r"test_libraries.py, line \d+ \(numpyro.sample.*KeyError: 'why'"),
        (discrete, "'k' is discrete"),
        (unobserved, "observes nothing"),
        (impossible, "'y' is not finite"),
    ],
)
def test_a_mistake_shows_before_any_sampling(function, words, monkeypatch):
    monkeypatch.setattr(program.Program, "nuts", pytest.fail)
    with pytest.raises(raybary.InputError, match=words):
        raybary.fit(raybary.Model.from_numpyro(function), models.counts(), parts=2)
