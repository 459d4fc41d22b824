"""The evidence is that of the closed form, or None with the reason."""

import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import raybary
from raybary.inference.statistics.evidence import bridge
from tests.after_fit import models
from tests.after_fit.models import Exact, design_of, visits

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
COUNTS = np.random.default_rng(0).poisson(3, (6, 110))


def rates(counts):
    rate = numpyro.sample("rate", dist.Gamma(2, 0.5).expand(counts.shape[1:]))
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def true_rates(counts):
    shape, rate = 2 + counts.sum(axis=0), 0.5 + len(counts)
    return np.sum(2 * np.log(0.5) + special.gammaln(shape) - shape * np.log(rate)) - special.gammaln(counts + 1).sum()


def assert_is_right(result, exact, most=0.1):
    assert abs(result.log_evidence - exact) < 3.5 * result.log_evidence_error < 3.5 * most


def test_the_bridges_error_is_its_spread():
    rng, estimates = np.random.default_rng(0), []
    for _ in range(100):
        draws, proposals = rng.normal(size=(10, 50)), rng.normal(2, 1.5, 1000)
        estimates.append(bridge(*(7 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 2, 1.5) for x in (draws, proposals))))
    values, errors = np.transpose(estimates)
    assert abs(values.mean() - 7) < 0.02 and 0.8 < values.std() / errors.mean() < 1.25


def test_a_bridge_to_proposals_that_are_all_impossible_has_an_infinite_error():
    assert bridge(np.random.default_rng(0).normal(size=(10, 50)), np.full(1000, -np.inf)).error == np.inf


def test_by_importance_sampling_and_after_loading(tmp_path):
    raybary.fit(raybary.Model.from_numpyro(models.line), table := visits(), parts=2, out=tmp_path)
    assert_is_right(result := raybary.load(tmp_path), Exact(design_of(table), table["y"]).log_evidence())
    assert f"{result.log_evidence:.2f} ± 0.01".replace("-", "−") in (tmp_path / "report.html").read_text()


def test_by_bridge_sampling():
    result = raybary.fit(raybary.Model.from_numpyro(rates), COUNTS, parts=2)
    assert "bridge" in result.log_evidence_note and "Largest R-hat" in result._stored().page
    assert_is_right(result, true_rates(COUNTS))


def test_of_separate_runs_only_with_a_librarys_model():
    rng, parts = np.random.default_rng(0), np.split(COUNTS[:, :2], 2)
    runs = [{"rate": rng.gamma(2 + part.sum(axis=0), 1 / 3.5, (1000, 2))} for part in parts]
    model = raybary.Model.from_numpyro(rates)
    assert_is_right(raybary.combine(runs, likelihood="separate", model=model, data=parts), true_rates(COUNTS[:, :2]))
    by_hand = raybary.Model(
        model.log_prior, lambda theta, y: np.log(theta["rate"]) @ y.sum(0) - 3 * theta["rate"].sum(1)
    )
    model.log_likelihood({"rate": np.ones((1, 2))}, parts[0])
    result = raybary.combine(runs, likelihood="separate", model=by_hand, data=parts)
    assert result.log_evidence is None and "leave out constants" in result.log_evidence_note


def test_an_improper_prior_has_none():
    def flat(x, y=None):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))), obs=y
        )

    result = raybary.fit(raybary.Model.from_numpyro(flat), visits(), parts=2, size=100)
    assert (result.log_evidence, result.log_evidence_error) == (None, None)
    assert "'mu'" in result.log_evidence_note and "improper" in result.log_evidence_note


def test_pymcs_priors_that_do_not_integrate_to_one_are_known():
    import pymc as pm

    with pm.Model() as model:
        cuts = pm.Normal("cuts", [0, 1], transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pm.Potential("penalty", -(flat := pm.HalfFlat("flat")))
        pm.Normal("y", cuts.sum() + pm.Dirichlet("shares", [1, 1])[0], flat, observed=[0.0, 1.0])
    assert raybary.Model.from_pymc(model)._backend.trace(None).unnormalised == ["cuts", "flat", "penalty"]
