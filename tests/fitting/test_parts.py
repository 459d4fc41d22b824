"""The interface between a model and inference: each kind of model's parts, against closed forms."""

from contextlib import closing

import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import stats

import raybary
from raybary.inference.models.data import Share
from raybary.inference.models.part import DifferentiablePart, ModelPart, Wishes
from raybary.owners.calls import bind
from raybary.owners.protocol import Assignment
from raybary.owners.threads import Threads
from raybary.storage.formats import AsDraws
from tests.fitting import models

TABLE = models.counts(60)
RATES = np.random.default_rng(0).gamma(2, size=(5, 4))
TERMS = stats.poisson.logpmf(TABLE["y"].to_numpy(), RATES[:, TABLE["level"]])


@pytest.fixture
def owners():
    with closing(Threads([Assignment(None, "", j, 0, 0, AsDraws(), None) for j in range(3)], workers=2)) as owners:
        yield owners


def shares(data):
    return [Share(f"part {j}", part, None, positions=100 * j) for j, part in enumerate(data)]


@pytest.mark.parametrize("kind", ["hand", "numpyro", "pymc"])
def test_the_parts_sum_to_the_likelihood(kind, owners):
    model = models.hand_model() if kind == "hand" else models.rates_model(kind)
    parts = model._backend.parts_to_combine(owners, shares([TABLE[:20], TABLE[20:45], TABLE[45:]]))
    parts.amend(bind(ModelPart.select, [f"rate[{level}]" for level in range(4)]))
    assert np.ptp(parts.sum(ModelPart.log_likelihood, RATES) - TERMS.sum(axis=1)) < 1e-10
    assert parts.first(ModelPart.log_prior, RATES) == pytest.approx(stats.gamma.logpdf(RATES, 2).sum(axis=1))


@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_a_librarys_parts_give_gradients_and_the_prior(library, owners):
    parts, _ = models.rates_model(library)._backend.parts_to_fit(
        owners, shares([TABLE[:20], TABLE[20:45], TABLE[45:]]), Wishes()
    )
    total, sums = parts.sum(DifferentiablePart.gradient, np.log(RATES)), TABLE.groupby("level")["y"]
    assert total[:, 0] == pytest.approx(TERMS.sum(axis=1))
    assert total[:, 1:] == pytest.approx(sums.sum().to_numpy() - sums.size().to_numpy() * RATES)
    expected = np.c_[stats.gamma.logpdf(RATES, 2).sum(axis=1), np.log(RATES).sum(axis=1)]
    assert parts.first(DifferentiablePart.prior_and_jacobian, np.log(RATES)) == pytest.approx(expected)


def test_a_factor_is_prior_only_if_it_is_the_same_in_every_part(owners):
    def model(data):
        mu = numpyro.sample("mu", dist.Normal())
        numpyro.factor("penalty", -abs(mu))
        numpyro.sample("summary", dist.Normal(mu), obs=data["summary"])
        numpyro.sample("y", dist.Normal(mu), obs=data["y"])

    data, mu = [{"y": np.arange(4.0) + j, "summary": float(j)} for j in range(3)], np.array([[0.5], [2.0]])
    parts = raybary.Model.from_numpyro(model)._backend.parts_to_combine(owners, shares(data))
    parts.amend(bind(ModelPart.select, ["mu"]))
    observed = np.concatenate([[*part["y"], part["summary"]] for part in data])
    assert parts.sum(ModelPart.log_likelihood, mu) == pytest.approx(stats.norm.logpdf(observed, mu).sum(axis=1))
    assert parts.first(ModelPart.log_prior, mu) == pytest.approx((stats.norm.logpdf(mu) - abs(mu))[:, 0])


def test_the_sum_is_in_the_owners_order(owners):
    held = owners.hold([np.array([value]).copy for value in (1.0, 1e-16, -1.0)])
    assert held.sum(np.ndarray.copy) == (1.0 + 1e-16) - 1.0 != (1.0 - 1.0) + 1e-16


@pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
def test_a_librarys_densities_serve_with_a_sampler_of_the_users_own():
    library = models.rates_model("numpyro")
    model = raybary.Model(library.log_prior, library.log_likelihood, models.hand_model().sample)
    result = raybary.fit(model, table := models.counts(), parts=2)
    assert result.correction == "model" and models.score(result, models.true_rates(table)) >= 0.95
