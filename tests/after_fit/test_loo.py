"""Leave-one-out, against a closed form and against ArviZ."""

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import raybary
from raybary import InputError
from raybary.inference.statistics.pareto import leave_one_out
from tests.after_fit import models
from tests.after_fit.models import Exact, design_of, visits

TABLE = visits()
LEVELS = TABLE["town"].unique()


def pointwise(result):
    return np.asarray(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("raybary.inference.models.blocks._NUMBERS", 1)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    model, out = raybary.Model.from_numpyro(models.towns(models.in_order)), tmp_path_factory.mktemp("fit")
    raybary.fit(model, TABLE, parts=2, out=out)
    return out, model


@pytest.mark.skipif(not hasattr(arviz, "psislw"), reason="ArviZ 1 smooths a slightly different tail")
@pytest.mark.parametrize("efficiency", [1, 0.3])
def test_the_smoothing_is_arvizs_with_heavy_tails_and_ties(efficiency):
    logs = -np.random.default_rng(0).gamma(2, np.geomspace(0.01, 40, 50), (1000, 50))
    logs[:, ::7] = logs[:, ::7].round(1)
    ours, (log_weights, shapes) = leave_one_out(logs, efficiency), arviz.psislw(-logs.T, efficiency)
    np.testing.assert_allclose(ours.elpd, np.logaddexp.reduce(log_weights + logs.T, axis=1), atol=1e-9)
    np.testing.assert_allclose(ours.pareto_k, shapes, atol=1e-9)
    np.testing.assert_allclose(ours.lppd, np.logaddexp.reduce(logs) - np.log(1000))


def test_each_row_has_its_closed_form_in_any_split(fitted, tmp_path):
    whole = raybary.loo(*fitted, TABLE, out=tmp_path / "loo")
    assert np.abs(pointwise(whole) - Exact(design_of(TABLE, LEVELS), TABLE["y"]).left_out()).max() < 0.06
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "loo")["elpd"], pointwise(whole))
    in_parts = raybary.loo(*fitted, [TABLE[:3], TABLE[3:]])  # the first part lacks some towns
    np.testing.assert_allclose(pointwise(in_parts), pointwise(whole))
    line = raybary.Model.from_numpyro(models.line)
    others = {"towns": whole, "line": raybary.loo(raybary.fit(line, TABLE, parts=2), line, TABLE)}
    assert list(arviz.compare(others).index) == ["towns", "line"]


def test_other_rows_are_refused(fitted):
    with pytest.raises(InputError, match="not the one that was fitted"):
        raybary.loo(*fitted, TABLE[:-1])
    with pytest.raises(InputError, match="no draws of it"):
        raybary.loo(fitted[0], raybary.Model.from_numpyro(models.line), TABLE)
    with pytest.raises(InputError, match="only a total"):
        raybary.loo(fitted[0], raybary.Model(np.sum, np.sum), TABLE)


def test_an_influential_row_is_named():
    data = {"N": 120, "x": np.append(TABLE["x"][:-1], 60), "y": np.append(TABLE["y"][:-1], -20)}
    model = raybary.Model.from_stan(models.STAN)
    with pytest.warns(raybary.RaybaryWarning, match="Pareto k is over 0.67 for 1 of 120 rows.* are '?119"):
        raybary.loo(raybary.fit(model, data, parts=1), model, data)


def test_stan_centres_each_part_as_the_fit_did():
    def as_stan(table):
        return {"N": len(table), "x": table["x"], "y": table["y"]}

    model = raybary.Model.from_stan(models.STAN)
    result = raybary.loo(raybary.fit(model, as_stan(TABLE), parts=2), model, [as_stan(TABLE[:9]), as_stan(TABLE[9:])])
    exact = Exact(design_of(TABLE.assign(x=stats.zscore(TABLE["x"], ddof=1))), TABLE["y"])
    assert np.abs(pointwise(result) - exact.left_out()).max() < 0.06


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_bambis_own_log_likelihood_gives_the_same():
    import bambi

    model = bambi.Model("y ~ x + (x|town)", TABLE)
    posterior = (result := raybary.fit(model, parts=2)).to_arviz()
    model.build()
    model.compute_log_likelihood(posterior)
    posterior["posterior"] = result.to_arviz()["posterior"]  # Bambi has added each row's mean to it
    expected, tolerance = pointwise(arviz.loo(posterior, pointwise=True)), 1e-6 if hasattr(arviz, "psislw") else 0.01
    np.testing.assert_allclose(pointwise(raybary.loo(result, model)), expected, atol=tolerance)
