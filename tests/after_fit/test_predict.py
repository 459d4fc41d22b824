"""Predictions have their closed form, with the fitted rows' coding and scaling, or are refused."""

from functools import cache

import numpy as np
import numpyro
import pandas as pd
import pytest
from click.testing import CliRunner
from numpyro import distributions as dist
from scipy import stats

import raybary
from raybary import InputError, RaybaryWarning
from raybary.interface.cli import main
from tests.after_fit import models
from tests.after_fit.models import Exact, design_of, visits

pytestmark = pytest.mark.filterwarnings("error::raybary.RaybaryWarning")
slow = pytest.mark.slow
TABLE = visits()
LEVELS = [*TABLE["town"].unique(), "Aachen"]
NEW = pd.DataFrame({"town": ["Turku", "Graz", "Turku"], "x": [9.0, 4.0, 7.5]}, [7, 3, 5])
WITH_A_NEW_TOWN = pd.concat([NEW, pd.DataFrame({"town": ["Aachen"], "x": [1.0]})])
EXACT = Exact(design_of(TABLE, LEVELS), TABLE["y"])
MODELS = {
    "in order": models.towns(models.in_order),
    "sorted": models.towns(models.when_sorted),
    "listed": models.towns(lambda column: np.append(pd.Index(LEVELS[:5]).get_indexer(column), 4)[: len(column)]),
    "centred": models.towns(models.in_order, lambda x: x - x.mean()),
    "scaled": models.towns(models.in_order, lambda x: x / x.max()),
    "numbered": models.towns(models.in_order, lambda x: x + np.arange(len(x)) / 100),
}


@cache
def fitted(name):
    model = raybary.Model.from_pymc(models.pymc_towns) if name == "pymc" else raybary.Model.from_numpyro(MODELS[name])
    return raybary.fit(model, TABLE, parts=2), model


@pytest.mark.parametrize("name", ["in order", "sorted", "pymc"])
def test_known_groups_keep_their_effects_and_a_new_one_draws_its_own(name, tmp_path):
    result, model = fitted(name)
    result.save(tmp_path)
    predictions = raybary.predict(tmp_path, model, NEW)
    assert list(predictions.index) == [7, 3, 5] and list(predictions) == ["mean", "sd", "2.5%", "50%", "97.5%"]
    EXACT.assert_predicts(predictions, design_of(NEW, LEVELS))
    with pytest.warns(RaybaryWarning, match="town 'Aachen'"):
        EXACT.assert_predicts(raybary.predict(result, model, WITH_A_NEW_TOWN), design_of(WITH_A_NEW_TOWN, LEVELS))


@pytest.mark.parametrize("name", ["centred", *(pytest.param(name, marks=slow) for name in ("scaled", "numbered"))])
def test_new_rows_are_never_rescaled_by_their_own_values(name):
    for rows in (NEW, NEW[:1]):
        with pytest.raises(InputError, match="depends on the other rows"):
            raybary.predict(*fitted(name), rows)


def test_the_fitted_rows_themselves_may_be_centred():
    design = design_of(TABLE.assign(x=TABLE["x"] - TABLE["x"].mean()), LEVELS)
    Exact(design, TABLE["y"]).assert_predicts(raybary.predict(*fitted("centred"), TABLE), design)


@pytest.mark.parametrize(
    ("rows", "words"),
    [(NEW[["town"]], "lacks the column 'x'"), (NEW.assign(x=[1, np.nan, 2]), "missing values in the column 'x'")],
)
def test_only_the_outcome_may_be_missing(rows, words):
    with pytest.raises(InputError, match=words):
        raybary.predict(*fitted("in order"), rows)


def test_a_group_with_no_effect_of_its_own_is_refused_by_name():
    def model(town, ward, y=None):
        effects = numpyro.sample("effects", dist.Normal().expand([5, 2]))
        numpyro.sample("y", dist.Poisson(np.e ** effects[pd.Index(LEVELS[:5]).get_indexer(town), ward]), obs=y)

    model, table = raybary.Model.from_numpyro(model), TABLE.assign(ward=np.arange(120) % 2, y=np.arange(120) % 3)
    result = raybary.fit(model, table, parts=2, size=100)
    with pytest.raises(InputError, match=r"'town' has levels that were not fitted: '?Aachen"):  # its index would be -1
        raybary.predict(result, model, WITH_A_NEW_TOWN.assign(ward=0))
    with pytest.raises(InputError, match=r"'ward' has levels that were not fitted: '?2"):  # JAX would take ward 1
        raybary.predict(result, model, NEW.assign(ward=2))


def test_owners_write_the_same_table_that_is_returned(tmp_path, monkeypatch):
    monkeypatch.setattr("raybary.inference.models.blocks._NUMBERS", 1)
    (rows := visits(150, 1).drop(columns="y")).to_parquet(file := tmp_path / "rows.parquet")
    returned, out = raybary.predict(*fitted("in order"), rows, parts=1), tmp_path / "out"
    assert raybary.predict(*fitted("in order"), file, parts=3, out=out) is None
    pd.testing.assert_frame_equal(pd.read_parquet(out), returned)
    with pytest.raises(InputError, match="holds a table with"):
        raybary.predict(*fitted("in order"), NEW, out=out)
    raybary.predict(*fitted("in order"), NEW, out=out, overwrite=True)
    assert len(pd.read_parquet(out)) == 3
    with pytest.raises(InputError, match="holds other files"):
        raybary.predict(*fitted("in order"), NEW, out=tmp_path, overwrite=True)


def test_a_built_model_takes_new_rows_in_its_containers():
    import pymc as pm

    with pm.Model(coords={"row": TABLE.index}) as model:
        mean = pm.Normal("a", 0, 0.5) + pm.Normal("b", 0, 0.5) * pm.Data("x", TABLE["x"], dims="row")
        pm.Normal("y", mean, observed=pm.Data("outcome", TABLE["y"], dims="row"), dims="row")
    result, exact = raybary.fit(model, parts=2), Exact(design_of(TABLE), TABLE["y"])
    exact.assert_predicts(raybary.predict(result, model, NEW), design_of(NEW))
    exact.assert_predicts(raybary.predict(result, model, None), design_of(TABLE))
    assert len(model["x"].get_value()) == len(TABLE)
    pm.set_data({"x": TABLE["x"] - TABLE["x"].mean()}, model)
    with pytest.raises(InputError, match="Build it on the fitted rows"):
        raybary.predict(result, model, None)


@slow
def test_bambi_scales_new_rows_as_it_did_its_own():
    import bambi

    prior = bambi.Prior("Normal", mu=0, sigma=0.5)
    priors = {"scale(x)": prior, "1|town": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("Gamma", mu=0.5, sigma=0.002))}
    model = bambi.Model("y ~ 0 + scale(x) + (1|town)", TABLE, priors=priors | {"sigma": 1.0})
    old, new = (
        design_of(x.assign(x=(x["x"] - TABLE["x"].mean()) / TABLE["x"].std(ddof=0)), LEVELS) for x in (TABLE, NEW)
    )
    Exact(old, TABLE["y"]).assert_predicts(raybary.predict(result := raybary.fit(model, parts=2), model, NEW), new)
    with pytest.warns(RaybaryWarning, match="town 'Aachen'"):
        assert raybary.predict(result, model, WITH_A_NEW_TOWN)["sd"].iloc[-1] > 1.04
    with pytest.raises(InputError, match="Build it on the fitted rows"):
        raybary.predict(result, bambi.Model(model.formula, visits(seed=1), priors=priors | {"sigma": 1.0}), NEW)


def test_stan_is_given_the_fitted_mean_and_sd_from_the_command_line(tmp_path):
    (tmp_path / "model.stan").write_text(models.STAN)
    (tmp_path / "new.json").write_text('{"N": 3, "x": [9, 4, 7.5], "y": [0, 0, 0]}')
    raybary.fit(tmp_path / "model.stan", {"N": 120, **TABLE[["x", "y"]]}, parts=2, out=tmp_path / "fit")
    paths = [str(tmp_path / name) for name in ("fit", "model.stan", "new.json")]
    lines = CliRunner().invoke(main, ["predict", *paths, "--quantiles", "0.1", "--no-progress"]).stdout.splitlines()
    exact = Exact(design_of(TABLE.assign(x=stats.zscore(TABLE["x"], ddof=1))), TABLE["y"])
    means = design_of(NEW.assign(x=(NEW["x"] - TABLE["x"].mean()) / TABLE["x"].std())) @ exact.mean
    assert lines[0] == "mean,sd,10%" and np.abs(np.loadtxt(lines[1:], delimiter=",")[:, 0] - means).max() < 0.12

    (tmp_path / "model.stan").write_text(models.STAN.replace("(x - centre) / sd(x)", "x / sum(x)"))
    assert "never rescaled" in CliRunner().invoke(main, ["predict", *paths]).output
