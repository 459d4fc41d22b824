"""The log prior that a sampler stored. Here it is always -a, so that it can be checked on any row."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

DRAWS = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["a", "b"])
LOGS = -(DRAWS**2).sum(axis=1) / 2


def assert_prior(table, name):
    assert table.about.prior_name == name
    assert_allclose(table.log_priors, -table.values[:, 0])


@pytest.mark.parametrize(
    ("prior", "others"),
    [
        ("lprior", "lp__"),
        ("log_prior", "log_likelihood"),
        ("minuslogprior", "minuslogpost"),
        ("logprior", "logjoint"),
        ("prior", "posterior"),
        ("LnPr", "LnL"),
    ],
)
@pytest.mark.parametrize("parameters", [None, ("a",)])
def test_a_column_gives_it_quietly(draws, prior, others, parameters):
    sign = -1 if prior.startswith("minus") else 1
    table = draws(DRAWS.assign(**{prior: -sign * DRAWS["a"], others: sign * LOGS}), parameters=parameters)
    assert_prior(table, prior)
    assert (table.names, table.notes) == (("a", "b"), ())


def test_a_flat_prior_is_kept_and_a_parameter_is_not_taken(draws):
    assert draws(DRAWS.assign(lprior=0.0)).log_priors.tolist() == [0.0] * 200
    assert draws(DRAWS.assign(lprior=LOGS), parameters=("a", "lprior")).log_priors is None
    assert draws(DRAWS.assign(prior=DRAWS["a"])).log_priors is None


def tree(rows=slice(None)):
    a, b = DRAWS[rows].to_numpy().T.reshape(2, 2, -1)
    axes, labels = ("chain", "draw"), {"chain": [0, 1], "draw": range(a.shape[1])}
    posterior = xarray.Dataset({"a": (axes, a), "b": (axes, b)}, labels)
    terms = {"a": (axes, -a - 3 * b), "b": (("element", *axes), [b, 2 * b])}
    return xarray.DataTree.from_dict({"posterior": posterior, "log_prior": xarray.Dataset(terms, labels)})


@pytest.mark.filterwarnings("ignore:.*(Zarr V3|format 3)")
def test_arviz_group_is_summed(draws, tmp_path):
    tree().to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    tree().to_zarr(tmp_path / "run.zarr")
    thinned = tree()
    thinned["posterior"] = thinned["posterior"].isel(draw=slice(None, None, 3))
    for source in (thinned, tmp_path / "run.nc", tmp_path / "run.zarr"):
        assert_prior(draws(source), "log_prior")


def test_it_follows_the_rows_of_chains(draws, tmp_path):
    for chain, rows in enumerate([slice(80), slice(80, None)]):
        tree(rows).to_netcdf(tmp_path / f"{chain}.nc", engine="h5netcdf")
    assert_prior(draws(tmp_path, burn_in=10), "log_prior")
    tree()["posterior"].to_dataset().to_netcdf(tmp_path / "2.nc", engine="h5netcdf")
    table = draws(tmp_path)
    assert (table.log_priors, table.about.prior_name) == (None, "")


def test_emcees_blob(draws, tmp_path):
    chain = DRAWS.to_numpy().reshape(50, 4, 2)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        run = file.create_group("mcmc")
        run.attrs.update(nwalkers=4, iteration=40)
        run["chain"] = chain
        run["blobs"] = np.rec.fromarrays([chain[..., 1], -chain[..., 0]], names="mean,lnprior")
    assert_prior(draws(tmp_path / "run.h5"), "lnprior")
