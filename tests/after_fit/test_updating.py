"""A fit goes on with more rows: from `init` with the old ones, and through `combine` without them."""

from dataclasses import replace

import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import raybary
from raybary import InputError
from raybary.interface.results.kept import Kept
from tests.after_fit import models
from tests.after_fit.models import visits
from tests.fitting.test_forms import assert_is_near, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")


def rate(y):
    numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(4, 8))), obs=y)


def test_results_combine_again_and_again_with_the_prior_once(tmp_path):
    model, months = raybary.Model.from_numpyro(rate), np.random.default_rng(0).poisson(2, (4, 3))
    year = raybary.fit(model, months[0], parts=1)
    for month, counts in enumerate(months[1:3]):
        year.save(tmp_path / str(month))
        year = raybary.combine([tmp_path / str(month), raybary.fit(model, counts, parts=1)], likelihood="separate")
    # Stan's lp__ has a Jacobian, and ours has none.
    rates = np.random.default_rng(1).gamma(shape := 4 + months[3].sum(), 1 / 11, 2000)
    stan = pd.DataFrame(
        {"rate": rates, "lp__": shape * np.log(rates) - 11 * rates, "lprior": 3 * np.log(rates) - 8 * rates}
    )
    year, shape = raybary.combine([year, stan], likelihood="separate"), 4 + months.sum()
    assert year.correction == "stored" and abs(year.draws.mean() - shape / 20) < 0.06 * shape**0.5 / 20
    assert abs(year.draws.std() / (shape**0.5 / 20) - 1) < 0.05


def test_a_result_says_what_it_lacks():
    model = raybary.Model.from_numpyro(models.line)
    partial = raybary.fit(model, visits(), parts=1, parameters=["b"], size=100)
    with pytest.raises(InputError, match="does not hold all the parameters"):
        raybary.combine([partial, partial], likelihood="separate")
    assert "init was not used" in raybary.fit(model, visits(), parts=1, init=replace(partial, _kept=Kept())).warnings[0]
    with pytest.raises(InputError, match="another model"):
        raybary.fit(raybary.Model.from_numpyro(rate), np.arange(5), parts=1, init=partial)


def test_an_observation_with_no_rows_is_not_taken_for_the_prior():
    def trials(data):
        numpyro.sample("k", dist.Binomial(20, numpyro.sample("p", dist.Beta(4, 4))), obs=data["k"])

    results = [raybary.fit(raybary.Model.from_numpyro(trials), {"k": k}, parts=1) for k in (15, 16)]
    with pytest.raises(InputError, match="an observation or a factor with no axis of rows"):
        raybary.combine(results, likelihood="separate")
    draws, exact = (
        raybary.combine(results, likelihood="separate", prior={"p": stats.beta(4, 4)}).draws,
        stats.beta(35, 13),
    )
    assert abs(draws.mean() - exact.mean()) < 0.1 * exact.std() and abs(draws.std() / exact.std() - 1) < 0.06


def test_init_takes_new_groups_and_a_posterior_that_has_moved(tmp_path):
    program = """data { int N; int J; array[N] int g; vector[N] y; } parameters { real mu; vector[J] u; }
    model { mu ~ std_normal(); u ~ std_normal(); y ~ normal(mu + u[g], 1); }"""
    model, g = raybary.Model.from_stan(program), np.append(np.arange(620) % 310, np.arange(960) % 320)
    y = np.random.default_rng(0).normal(3.0 * (np.arange(len(g)) >= 620))
    raybary.fit(model, {"N": 620, "J": 310, "g": g[:620] + 1, "y": y[:620]}, parts=1, size=100, out=tmp_path)
    result = raybary.fit(model, {"N": len(g), "J": 320, "g": g + 1, "y": y}, parts=1, init=tmp_path)
    assert result._start == "the earlier fit" and result.converged
    assert_is_near(result.draws, *gaussian(np.c_[np.ones(len(g)), np.eye(320)[g]], y, np.eye(321)))
