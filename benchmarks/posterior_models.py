"""Models whose posterior can be sampled exactly, given any rows and any power of the prior and the likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.random import Generator

from raybary.common.arrays import Floats

GRID = np.linspace(-12, 12, 48_001)


@dataclass(frozen=True)
class Model:
    data: Callable[[Generator], Floats]
    """One row for each observation."""
    posterior: Callable[[Generator, Floats, float, float, int], Floats]
    """(rng, rows, the prior's power, the likelihood's power, count) -> independent draws."""
    details: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)
    """Functions of the parameters to score as well, for what their own marginals do not show."""


def regression_data(rng: Generator, rows: int, dimension: int) -> Floats:
    """Correlated covariates in unlike units, and the response last."""
    design = rng.normal(size=(rows, dimension)) + rng.normal(size=(rows, 1))
    response = design @ rng.normal(size=dimension) + rng.normal(size=rows)
    return np.column_stack([design * np.geomspace(1, 100, dimension), response])


def regression(rng: Generator, rows: Floats, prior: float, power: float, count: int) -> Floats:
    """y ~ Normal(xβ, 1), with β ~ Normal(0, 10)."""
    design, response = rows[:, :-1], rows[:, -1]
    covariance = np.linalg.inv(power * design.T @ design + prior / 100 * np.eye(design.shape[1]))
    return rng.multivariate_normal(covariance @ (power * response @ design), covariance, count, method="cholesky")


def event_data(rng: Generator, expected: Floats) -> Floats:
    return rng.poisson(expected / 2000, size=(2000, len(expected))).astype(float)


def rates(rng: Generator, rows: Floats, prior: float, power: float, count: int) -> Floats:
    """y ~ Poisson(rate) for each column, with rate ~ Exponential(1)."""
    return rng.gamma(1 + power * rows.sum(axis=0), 1 / (prior + power * len(rows)), size=(count, rows.shape[1]))


def banana_data(rng: Generator) -> Floats:
    return rng.normal(0, 2, size=(400, 1))


def banana(rng: Generator, rows: Floats, prior: float, power: float, count: int) -> Floats:
    """y ~ Normal(a + b², 2), with a, b ~ Normal(0, 1). The data fix only a + b², so the posterior is a bent ridge."""
    precision, mean = power * len(rows) / 4, rows.mean()
    b = from_grid(rng, -(prior * GRID**2 + (mean - GRID**2) ** 2 / (1 / prior + 1 / precision)) / 2, count)
    a = rng.normal(precision * (mean - b**2) / (precision + prior), (precision + prior) ** -0.5)
    return np.column_stack([a, b])


def two_mode_data(rng: Generator) -> Floats:
    return rng.normal([1, 0], 2, size=(2000, 2))


def two_modes(rng: Generator, rows: Floats, prior: float, power: float, count: int) -> Floats:
    """y ~ Normal(a², 2) and z ~ Normal(b, 2), with a, b ~ Normal(0.4, 1). Only the prior speaks of a's sign."""
    precision, (y, z) = power * len(rows) / 4, rows.mean(axis=0)
    a = from_grid(rng, -(prior * (GRID - 0.4) ** 2 + precision * (y - GRID**2) ** 2) / 2, count)
    b = rng.normal((precision * z + prior * 0.4) / (precision + prior), (precision + prior) ** -0.5, count)
    return np.column_stack([a, b])


def from_grid(rng: Generator, log_density: Floats, count: int) -> Floats:
    cumulative = np.cumsum(np.exp(log_density - log_density.max()))
    return np.interp(rng.uniform(0, cumulative[-1], count), cumulative, GRID)


MODELS = {
    "Gaussian": Model(partial(regression_data, rows=4000, dimension=5), regression),
    "Rare events": Model(partial(event_data, expected=np.array([15, 30, 60])), rates),
    "Curved": Model(banana_data, banana, {"a + b²": lambda draws: draws[:, :1] + draws[:, 1:] ** 2}),
    "Two modes": Model(two_mode_data, two_modes, {"a²": lambda draws: draws[:, :1] ** 2}),
    "100 parameters": Model(partial(regression_data, rows=16_000, dimension=100), regression),
}
