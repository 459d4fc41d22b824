"""`fit` and `combine` with many parameters, where importance sampling fails and gradients do not."""

import json
import re
import time

import arviz
import numpy as np
import numpyro
import pytest
from click.testing import CliRunner
from numpyro import distributions as dist

import raybary
from raybary.interface.api import progress
from raybary.interface.api.run import Run
from raybary.interface.cli import main
from tests.fitting import models

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
LEVELS = 120
TABLE = models.many_counts(LEVELS)
EXACT = models.exact_rates(TABLE, LEVELS)


def assert_is_exact(result):
    assert result.converged and result.correction == "model"
    draws = result.draws[:, :LEVELS]
    assert np.abs((draws.mean(axis=0) - EXACT.mean()) / EXACT.std()).max() < 0.25
    assert np.abs(draws.std(axis=0) / EXACT.std() - 1).max() < 0.2


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    raybary.fit(models.many_rates("numpyro", LEVELS), TABLE, parts=2, out=(out := tmp_path_factory.mktemp("out")))
    return out


def test_many_rates_from_the_mode(out):
    assert_is_exact(result := raybary.load(out))
    assert result.warnings == [] and result.history == [] and 0.3 < result.disagreement < 1.5
    assert result.effective_size == result.diagnostics["ess_bulk"].min() > 500
    shown = CliRunner().invoke(main, ["show", str(out)]).stdout
    assert "Start: the mode\nSampler: Hamiltonian Monte Carlo, 10 chains\n" in shown and "Largest R-hat: 1.0" in shown
    assert "Start: the mode." in (page := (out / "report.html").read_text()) and "<th>r_hat</th>" in page


def test_chains_are_exported_as_chains(out, tmp_path):
    (result := raybary.load(out)).export(tmp_path / "draws.nc")
    assert np.array_equal(raybary.read_draws(tmp_path / "draws.nc").points, result.draws)
    for exported in (result.to_arviz(), arviz.from_netcdf(tmp_path / "draws.nc")):
        assert exported.posterior["rate"].shape == (10, 100, LEVELS) and exported.posterior.attrs["converged"] == 1
        assert exported.sample_stats["diverging"].shape == (10, 100)
        np.testing.assert_allclose(arviz.rhat(exported)["rate"], result.diagnostics["r_hat"])
        np.testing.assert_allclose(arviz.ess(exported)["rate"], result.diagnostics["ess_bulk"])


def test_interrupted_chains_go_on_with_the_same_bits(out, tmp_path, monkeypatch):
    remember, iterations = Run.remember, []

    def interrupted(run, name, state):
        remember(run, name, state)
        iterations.append(state.iteration)
        if state.iteration in (17, 90):  # in the warm-up, and after it
            raise KeyboardInterrupt

    monkeypatch.setattr(Run, "remember", interrupted)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            raybary.fit(models.many_rates("numpyro", LEVELS), TABLE, parts=2, out=tmp_path)
    resumed = raybary.fit(models.many_rates("numpyro", LEVELS), TABLE, parts=2, out=tmp_path, workers=1)
    assert np.array_equal(resumed.draws, raybary.load(out).draws) and iterations == sorted(set(iterations))


@pytest.mark.parametrize("library", ["numpyro", pytest.param("pymc", marks=pytest.mark.slow)])
def test_combine_runs_chains_with_a_librarys_model(library):
    data, subsets = [TABLE[start::2] for start in range(2)], []
    for seed, part in enumerate(data):
        rate = models.exact_rates(part, LEVELS, prior_power=0.5).rvs((1500, LEVELS), seed)
        subsets.append({"rate": rate, "total": rate.sum(axis=1)})
    result = raybary.combine(subsets, likelihood="plain", model=models.many_rates(library, LEVELS), data=data)
    assert_is_exact(result)
    assert result.to_arviz().posterior.sizes["chain"] > 1
    np.testing.assert_allclose(result.draws[:, -1], result.draws[:, :-1].sum(axis=1), rtol=1e-6)


def test_the_start_can_be_forced_and_two_modes_get_their_shares():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("root", dist.Normal(1, 2)) ** 2), obs=y)

    y, starts = np.random.default_rng(0).normal(4, 1, 400), {}
    for start in ("auto", "mode"):
        result = raybary.fit(raybary.Model.from_numpyro(model), y, parts=2, start=start, target_accept=0.85)
        assert result.converged and np.mean(result.draws > 0) == pytest.approx(1 / (1 + np.exp(-1)), abs=0.03)
        assert result.diagnostics["r_hat"].isna().all() and (result.diagnostics["ess_bulk"] == 1000).all()
        starts[start] = result._method()["Start"]
    assert starts == {"auto": "the parts' barycenter, since there are 2 modes", "mode": "the mode"}


@pytest.mark.parametrize("kind", ["hand", "numpyro"])
def test_a_corrected_fit_says_that_its_parts_disagree(kind):
    table, model = models.counts(), models.hand_model() if kind == "hand" else models.rates_model(kind)
    result = raybary.fit(model, [table[:1000], table[1000:].assign(y=lambda part: 2 * part["y"])])
    assert result.converged and result.disagreement > 20
    assert any("The parts disagree" in warning and "rate[0]" in warning for warning in result.warnings)


def test_a_failure_cannot_be_missed_and_its_advice_fits_the_call(tmp_path):
    def sample(table, power, prior_power, seed):
        return {"rate": models.exact_rates(table, LEVELS, power, prior_power).rvs((600, LEVELS), seed)}

    def log_likelihood(theta, table):
        return np.log(theta["rate"]) @ np.bincount(table["level"], table["y"], LEVELS) - theta["rate"] @ np.bincount(
            table["level"], None, LEVELS
        )

    model = raybary.Model(lambda theta: np.sum(np.log(theta["rate"]) - theta["rate"], axis=1), log_likelihood, sample)
    result = raybary.fit(model, models.many_counts(LEVELS, 1), parts=4, out=tmp_path / "out")
    assert not result.converged and "NOT CONVERGED" in repr(result) and "need gradients" in " ".join(result.warnings)
    assert not re.search("bounds|powered|--model|method=|makes up for", " ".join(result.warnings))
    shown = CliRunner().invoke(main, ["show", str(tmp_path / "out")]).stdout
    assert shown.startswith("NOT CONVERGED") and "gradients" in shown
    assert "not converged</h1>" in (tmp_path / "out/report.html").read_text()
    assert json.loads((tmp_path / "out/run.json").read_text())["converged"] is False
    result.export(tmp_path / "draws.nc")
    for exported in (result.to_arviz(), arviz.from_netcdf(tmp_path / "draws.nc")):
        assert exported.posterior.attrs["converged"] == 0 and "need gradients" in exported.posterior.attrs["warnings"]


def test_progress_moves_while_parts_are_sampled(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.05)
    lines = []

    def wait_for_lines(part):
        for _ in range(400):
            lines.extend(capsys.readouterr().err.splitlines())
            if sum(line.startswith("Sampling 1 part (") for line in lines) >= 3:
                return
            time.sleep(0.02)
        pytest.fail("the log stood still")

    raybary.fit(models.hand_model(wait_for_lines), models.counts(), parts=1, size=50, progress=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "peak"}, "start cannot be 'peak'"),
        ({"start": "mode"}, "start='mode' needs gradients"),
        ({"target_accept": 0.9}, "target_accept needs gradients"),
        ({"target_accept": 95}, "between 0 and 1"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(raybary.InputError, match=words):
        raybary.fit(models.hand_model(pytest.fail), models.counts(), parts=2, **options)
