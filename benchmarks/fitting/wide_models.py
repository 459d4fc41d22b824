"""Models with many parameters or a hard shape, their data, and exact draws where there is a closed form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from scipy import stats
from scipy.special import expit, softmax

from raybary.common.arrays import Floats

Data = dict[str, Any]
EXACT_DRAWS = 20_000


def regression(seed: int, rows: int, coefficients: Floats) -> tuple[Floats, Floats, np.random.Generator]:
    """Predictors with a common factor, so that each pair has a correlation of 0.2."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.8) * rng.normal(size=(rows, len(coefficients))) + np.sqrt(0.2) * rng.normal(size=(rows, 1))
    return x, x @ coefficients, rng


def linear_data(seed: int, rows: int = 2000, width: int = 250) -> Data:
    x, mean, rng = regression(seed, rows, np.random.default_rng([seed, 1]).normal(0, 0.5, width))
    return {"x": x, "y": rng.normal(mean, 2)}


def linear(data: Data) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([data["x"].shape[1]]))
    sigma = numpyro.sample("sigma", dist.HalfNormal(5))
    numpyro.sample("y", dist.Normal(data["x"] @ beta, sigma), obs=data["y"])


def exact_linear(data: Data) -> Data:
    """Sigma on a grid, with the coefficients integrated out. They are Gaussian given sigma."""
    (left, singular, right), y = np.linalg.svd(data["x"], full_matrices=False), data["y"]
    rng, grid, along = np.random.default_rng(0), np.linspace(1, 4, 6000)[:, None], left.T @ y
    logs = stats.norm.logpdf(along, 0, np.hypot(singular, grid)).sum(axis=1, keepdims=True) - grid**2 / 50
    logs -= (len(y) - len(along)) * np.log(grid) + (y @ y - along @ along) / grid**2 / 2
    sigma = rng.choice(grid, EXACT_DRAWS, p=softmax(logs[:, 0]))
    precisions = 1 + (singular / sigma) ** 2
    return {
        "beta": rng.normal(singular * along / sigma**2 / precisions, precisions**-0.5) @ right,
        "sigma": sigma[:, 0],
    }


def rates_data(seed: int) -> Data:
    rng = np.random.default_rng(seed)
    level = rng.integers(0, 200, 2400)
    return {"level": level, "y": rng.poisson(rng.gamma(4, 1 / 4, 200)[level])}


def rates(data: Data) -> None:
    rate = numpyro.sample("rate", dist.Gamma(2, 1).expand([200]))
    numpyro.sample("y", dist.Poisson(rate[data["level"]]), obs=data["y"])


def exact_rates(data: Data) -> Data:
    events, rows = np.bincount(data["level"], data["y"], 200), np.bincount(data["level"], minlength=200)
    return {"rate": np.random.default_rng(0).gamma(2 + events, 1 / (1 + rows), (EXACT_DRAWS, 200))}


def logistic_data(seed: int) -> Data:
    x, mean, rng = regression(seed, 30_000, np.random.default_rng([seed, 1]).normal(0, 0.05, 1000))
    return {"x": x, "y": 1.0 * (rng.random(len(mean)) < expit(mean))}


def logistic(data: Data) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([data["x"].shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=data["x"] @ beta), obs=data["y"])


def pymc_logistic(data: Data) -> Any:
    import pymc as pm

    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 1, shape=data["x"].shape[1])
        pm.Bernoulli("y", logit_p=pm.Data("x", data["x"]) @ beta, observed=data["y"])
    return model


def horseshoe_data(seed: int) -> Data:
    x, mean, rng = regression(seed, 400, np.append([2, -1, 0.5], np.zeros(27)))
    return {"x": x, "y": rng.normal(mean, 1)}


def horseshoe(data: Data) -> None:
    """As in NumPyro's own example."""
    width = data["x"].shape[1]
    lambdas = numpyro.sample("lambdas", dist.HalfCauchy(jnp.ones(width)))
    tau = numpyro.sample("tau", dist.HalfCauchy(1))
    unscaled = numpyro.sample("unscaled", dist.Normal(0, jnp.ones(width)))
    beta, sigma = numpyro.deterministic("beta", tau * lambdas * unscaled), numpyro.sample("sigma", dist.HalfNormal(2))
    numpyro.deterministic("log_tau", jnp.log(tau))
    numpyro.sample("y", dist.Normal(data["x"] @ beta, sigma), obs=data["y"])


def two_modes_data(seed: int) -> Data:
    return {"y": np.random.default_rng(seed).normal(4, 1, 2000)}


def two_modes(data: Data) -> None:
    """The data fix the root but for its sign, and the prior gives the positive one about 73%."""
    numpyro.sample("y", dist.Normal(numpyro.sample("root", dist.Normal(1, 2)) ** 2), obs=data["y"])


def exact_two_modes(data: Data) -> Data:
    grid = np.linspace(-3, 3, 60_001)
    logs = stats.norm.logpdf(grid, 1, 2) - len(data["y"]) * (grid**2 - data["y"].mean()) ** 2 / 2
    return {"root": np.random.default_rng(0).choice(grid, EXACT_DRAWS, p=softmax(logs))}
