"""Models as tutorials write them, with known noise, so that every answer has a closed form."""

import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from scipy import stats

PRIOR_SD = 0.5
STAN = """data { int N; vector[N] x; vector[N] y; }
transformed data { real centre = mean(x); vector[N] z = (x - centre) / sd(x); }
parameters { real a; real b; }
model { a ~ normal(0, 0.5); b ~ normal(0, 0.5); y ~ normal(a + b * z, 1); }
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | a + b * z[n], 1);
  array[N] real y_rep = normal_rng(a + b * z, 1);
}"""


def visits(rows=120, seed=0):
    rng, towns = np.random.default_rng(seed), np.array(["Oslo", "Bern", "Paris, FR", "Graz", "Turku"])
    town, x = rng.integers(0, len(towns), rows), rng.normal(2, 1, rows)
    return pd.DataFrame({"town": towns[town], "x": x, "y": rng.normal(town / 2 - 1 + x / 2)})


def line(x, y=None):
    a, b = (numpyro.sample(name, dist.Normal(0, PRIOR_SD)) for name in "ab")
    numpyro.sample("y", dist.Normal(a + b * x), obs=y)


def towns(coding, transform=lambda x: x):
    """`coding` numbers the towns."""

    def model(table):
        town = coding(table["town"])
        with numpyro.plate("towns", town.max() + 1):
            effect = numpyro.sample("effect", dist.Normal(0, PRIOR_SD))
        slope = numpyro.sample("b", dist.Normal(0, PRIOR_SD))
        mean = effect[town] + slope * transform(table["x"].to_numpy())
        numpyro.sample("y", dist.Normal(mean), obs=table["y"].to_numpy())

    return model


def in_order(column):
    return pd.factorize(column)[0]


def when_sorted(column):
    return np.unique(np.asarray(column, str), return_inverse=True)[1]


def pymc_towns(table):
    import pymc as pm

    town = table["town"].astype("category")
    with pm.Model(coords={"town": town.cat.categories}) as model:
        mean = pm.Normal("effect", 0, PRIOR_SD, dims="town")[town.cat.codes.to_numpy()]
        pm.Normal("y", mean + pm.Normal("b", 0, PRIOR_SD) * table["x"].to_numpy(), observed=table["y"].to_numpy())
    return model


def design_of(table, levels=None):
    """A line's, or with an intercept for each of the levels."""
    intercepts = np.ones(len(table)) if levels is None else table["town"].to_numpy()[:, None] == np.array(levels)
    return np.column_stack((intercepts, table["x"])).astype(float)


class Exact:
    """A linear model with noise 1."""

    def __init__(self, design, y):
        self.design, self.y = design, np.asarray(y)
        self.covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]) / PRIOR_SD**2)
        self.mean = self.covariance @ design.T @ self.y

    def log_evidence(self):
        return stats.multivariate_normal.logpdf(self.y, cov=self._marginal())

    def left_out(self):
        precision = np.linalg.inv(self._marginal())
        return stats.norm.logpdf(precision @ self.y / np.diag(precision), 0, np.diag(precision) ** -0.5)

    def assert_predicts(self, predictions, design):
        """The means are judged in the posterior's own sds, which are far smaller than the outcome's."""
        variances = np.einsum("nd,de,ne->n", design, self.covariance, design)
        law = stats.norm(design @ self.mean, np.sqrt(1 + variances))
        assert np.abs((predictions["mean"] - law.mean()) / np.sqrt(variances)).max() < 0.2
        assert np.abs(predictions["sd"] / law.std() - 1).max() < 0.1
        assert np.abs((predictions["97.5%"] - law.ppf(0.975)) / law.std()).max() < 0.4

    def _marginal(self):
        return np.eye(len(self.y)) + PRIOR_SD**2 * self.design @ self.design.T
