"""Models whose posterior can be drawn from exactly, given any rows and powers. They are the judges here."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import raybary


class Problem(NamedTuple):
    model: raybary.Model
    data: list
    subsets: list  # data frames of the parameters
    densities: list  # each subset's log density at its draws, with no Jacobian
    truth: pd.DataFrame

    def stored(self, jacobian=lambda draws: 0, name="lp__"):
        pairs = zip(self.subsets, self.densities, strict=True)
        return [draws.assign(**{name: density + jacobian(draws)}) for draws, density in pairs]


def problem(model, draw, data, likelihood, theta=lambda draws: {name: draws[name].to_numpy() for name in draws}):
    """`draw(rng, rows, prior_power, power, count)` gives exact draws."""
    rng, count = np.random.default_rng(1), len(data)
    prior_power, power = (1, count) if likelihood == "powered" else (1 / count, 1)
    subsets = [draw(rng, rows, prior_power, power, 2000) for rows in data]
    densities = [
        prior_power * model.log_prior(theta(draws)) + power * model.log_likelihood(theta(draws), rows)
        for draws, rows in zip(subsets, data, strict=True)
    ]
    return Problem(model, data, subsets, densities, draw(rng, np.concatenate(data), 1, 1, 20_000))


def normal(likelihood, rows=12, subsets=5, floor=0.0, name="sigma"):
    """Few rows of Normal(mu, sigma - floor), with flat priors: skewed, bounded and funnel-shaped."""

    def log_likelihood(theta, y):
        return stats.norm.logpdf(y, theta["mu"][:, None], theta[name][:, None] - floor).sum(axis=1)

    def draw(rng, y, prior_power, power, count):
        sigma = np.sqrt(power * len(y) * y.var() / rng.chisquare(power * len(y) - 2, count))
        return pd.DataFrame({"mu": rng.normal(y.mean(), sigma / np.sqrt(power * len(y))), name: sigma + floor})

    data = list(np.random.default_rng(0).normal(0.3, 2, (subsets, rows)))
    return problem(raybary.Model(lambda theta: 0 * theta["mu"], log_likelihood), draw, data, likelihood)


def rates(likelihood):
    """Two Poisson rates with Exponential(1) priors. Some subsets have no event of the first."""

    def log_likelihood(theta, counts):
        return np.log(theta["rate"]) @ counts.sum(axis=0) - len(counts) * theta["rate"].sum(axis=1)

    def draw(rng, counts, prior_power, power, count):
        draws = rng.gamma(1 + power * counts.sum(axis=0), 1 / (prior_power + power * len(counts)), (count, 2))
        return pd.DataFrame(draws, columns=["rate[1]", "rate[2]"])

    data = list(np.random.default_rng(0).poisson([0.03, 0.4], (6, 40, 2)))
    model = raybary.Model(lambda theta: -theta["rate"].sum(axis=1), log_likelihood)
    return problem(model, draw, data, likelihood, lambda draws: {"rate": draws.to_numpy()})


def simplex(likelihood):
    """Three shares with a flat prior, one of them rare."""

    def draw(rng, counts, prior_power, power, count):
        return pd.DataFrame(rng.dirichlet(1 + power * counts.sum(axis=0), count), columns=["p[1]", "p[2]", "p[3]"])

    data = list(np.random.default_rng(0).multinomial(1, [0.6, 0.3, 0.1], (5, 30)))
    model = raybary.Model(lambda theta: 0 * theta["p"][:, 0], lambda theta, y: np.log(theta["p"]) @ y.sum(axis=0))
    return problem(model, draw, data, likelihood, lambda draws: {"p": draws.to_numpy()})


def draw_ridge(rng, y, prior_power, power, count):
    grid, precision = np.linspace(-15, 15, 60_001), power * len(y)
    logs = -(prior_power * grid**2 + (y.mean() - grid**2) ** 2 / (1 / prior_power + 1 / precision)) / 2
    totals = np.cumsum(np.exp(logs - logs.max()))
    b = np.interp(rng.uniform(0, totals[-1], count), totals, grid)
    a = rng.normal(precision * (y.mean() - b**2) / (precision + prior_power), (precision + prior_power) ** -0.5)
    return pd.DataFrame({"a": a, "b": b})


def ridge(likelihood, rows=2500):
    """The data fix only a + b², so the posterior is a thin bent ridge."""

    model = raybary.Model(
        lambda theta: -(theta["a"] ** 2 + theta["b"] ** 2) / 2,
        lambda theta, y: -len(y) * (theta["a"] + theta["b"] ** 2 - y.mean()) ** 2 / 2,
    )
    return problem(model, draw_ridge, list(np.random.default_rng(0).normal(0.3, 1, (4, rows))), likelihood)


def regression(likelihood, dimension=4, subsets=4, year=0.0):
    """Linear, with known noise and Normal(0, 10) priors. With a `year`, two coefficients are correlated almost -1."""

    def draw(rng, rows, prior_power, power, count):
        design, response = rows[:, :-1], rows[:, -1]
        root = np.linalg.cholesky(power * design.T @ design + prior_power / 100 * np.eye(dimension))
        noise = rng.normal(size=(dimension, count)) + np.linalg.solve(root, power * response @ design)[:, None]
        return pd.DataFrame(np.linalg.solve(root.T, noise).T, columns=[f"beta[{k}]" for k in range(dimension)])

    rng = np.random.default_rng(0)
    design = rng.normal(size=(subsets, 10 * dimension + 100, dimension))
    design[..., 0], design[..., 1] = 1, design[..., 1] + year
    data = list(np.dstack((design, design @ rng.normal(size=dimension) + rng.normal(size=design.shape[:2]))))
    model = raybary.Model(
        lambda theta: -np.sum(theta["beta"] ** 2, axis=1) / 200,
        lambda theta, rows: -np.sum((rows[:, -1] - theta["beta"] @ rows[:, :-1].T) ** 2, axis=1) / 2,
    )
    return problem(model, draw, data, likelihood, lambda draws: {"beta": draws.to_numpy()})


def noisy_regression(likelihood, dimension, subsets, rows):
    """Linear, with unknown noise and flat priors. With few rows, every subset takes the noise to be too small."""

    def log_likelihood(theta, rows):
        squares = np.sum((rows[:, -1] - theta["beta"] @ rows[:, :-1].T) ** 2, axis=1)
        return -len(rows) * np.log(theta["sigma"]) - squares / 2 / theta["sigma"] ** 2

    def draw(rng, rows, prior_power, power, count):
        design = rows[:, :-1]
        mean, squares = np.linalg.lstsq(design, rows[:, -1])[:2]
        sigma = np.sqrt(power * squares / rng.chisquare(power * len(rows) - dimension - 1, count))
        noise = rng.multivariate_normal(0 * mean, np.linalg.inv(power * design.T @ design), count)
        return pd.DataFrame(mean + sigma[:, None] * noise).add_prefix("beta.").assign(sigma=sigma)

    rng = np.random.default_rng(1)
    design = rng.normal(size=(subsets, rows, dimension)) + rng.normal(size=(subsets, rows, 1))
    data = list(np.dstack((design, design @ rng.normal(size=dimension) + rng.normal(0, 1.5, (subsets, rows)))))
    model = raybary.Model(lambda theta: 0 * theta["sigma"], log_likelihood)
    found = problem(
        model, draw, data, likelihood, lambda one: {"beta": one.to_numpy()[:, :-1], "sigma": one["sigma"].to_numpy()}
    )
    return found._replace(truth=found.truth.rename(columns=lambda name: name.replace(".", "[") + "]" * ("." in name)))


def distance(result, truth, view=lambda draws: draws):
    """The largest Kolmogorov-Smirnov distance of a column. For 1,000 true draws it is about 0.027."""
    ours, theirs = pd.DataFrame(view(result.to_pandas())), pd.DataFrame(view(truth))
    return max(stats.ks_2samp(ours[name], theirs[name]).statistic for name in theirs)


def saturation(likelihood, seed, prior):
    """Doses up to 6, split by dose. Each subset sees a short stretch of the curve, and has a long curved ridge."""

    def log_prior(theta):
        return sum(prior.logpdf(values) for values in theta.values())

    def log_likelihood(theta, rows):
        residuals = rows[:, 1] - theta["top"][:, None] * rows[:, 0] / (theta["half"][:, None] + rows[:, 0])
        return -len(rows) * np.log(theta["sigma"]) - np.sum(residuals**2, axis=1) / 2 / theta["sigma"] ** 2

    def draw(rng, rows, prior_power, power, count):
        """From a fine grid of the others. Given those, `top` is Gaussian, and too narrow for its prior to vary."""
        half, sigma = np.geomspace(1e-3, 1e3, 4001)[:, None], np.linspace(0.35, 0.7, 351)
        curves = rows[:, 0] / (half + rows[:, 0])
        squares = np.sum(curves**2, axis=1, keepdims=True)
        top = curves @ rows[:, 1:] / squares
        logs = prior_power * log_prior({"top": top, "half": half, "sigma": sigma}) + np.log(half * sigma / squares**0.5)
        logs -= power * (len(rows) * np.log(sigma) + (np.sum(rows[:, 1] ** 2) - top**2 * squares) / 2 / sigma**2)
        i, j = np.unravel_index(rng.choice(logs.size, count, p=softmax(logs.ravel())), logs.shape)
        top, sigma = rng.normal(top[i, 0], sigma[j] / np.sqrt(power * squares[i, 0])), rng.normal(sigma[j], 5e-4)
        return pd.DataFrame({"top": top, "half": half[i, 0], "sigma": sigma})

    doses = np.sort((rng := np.random.default_rng(seed)).uniform(0, 6, 1800))
    data = np.split(np.c_[doses, rng.normal(3 * doses / (2 + doses), 0.5)], 6)
    return problem(raybary.Model(log_prior, log_likelihood), draw, data, likelihood)
