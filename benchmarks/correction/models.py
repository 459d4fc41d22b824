"""Ten models with their data. Each density is written once, for NumPy (the corrector) and for JAX (the judge)."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from raybary.common.arrays import Floats

Theta = Mapping[str, Any]
POSITIVE, UNIT = (0, np.inf), (0, 1)


@dataclass(frozen=True)
class Case:
    rows: Callable[[Generator], Floats]
    """The covariates, and the response last."""
    subsets: int
    shapes: Mapping[str, tuple[int, ...]]
    log_prior: Callable[[Any, Theta], Any]
    """(library, theta), where the library is `numpy` or `jax.numpy`."""
    log_likelihood: Callable[[Any, Theta, Any], Any]
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """For the sampler only. raybary is not told."""
    shuffled: bool = True
    thinning: int = 1
    """Of the full run, where NUTS mixes slowly."""


def log_gamma(library: Any, values: Any) -> Any:
    if library is np:
        from scipy.special import gammaln
    else:
        from jax.scipy.special import gammaln
    return gammaln(values)


def normal_prior(library: Any, theta: Theta, sd: float = 10) -> Any:
    return -sum(((value / sd) ** 2).reshape(len(value), -1).sum(axis=1) for value in theta.values()) / 2


def predictor(theta: Theta, rows: Any) -> Any:
    return theta["beta"][:, :1] + theta["beta"][:, 1:] @ rows[:, :-1].T


def softplus(library: Any, values: Any) -> Any:
    return library.maximum(values, 0) + library.log1p(library.exp(-abs(values)))


def logistic(library: Any, theta: Theta, rows: Any) -> Any:
    eta = predictor(theta, rows)
    return eta @ rows[:, -1] - softplus(library, eta).sum(axis=1)


def poisson(library: Any, theta: Theta, rows: Any) -> Any:
    eta = predictor(theta, rows)
    return eta @ rows[:, -1] - library.exp(eta).sum(axis=1)


def negative_binomial(library: Any, theta: Theta, rows: Any) -> Any:
    phi, counts = theta["phi"][:, None], rows[:, -1]
    odds = predictor(theta, rows) - library.log(phi)
    ways = log_gamma(library, counts + phi) - log_gamma(library, phi)
    return (ways + counts * odds - (counts + phi) * softplus(library, odds)).sum(axis=1)


def curved(library: Any, theta: Theta, rows: Any) -> Any:
    return -len(rows) * (theta["a"] + theta["b"] ** 2 - rows.mean()) ** 2 / 8


def gamma(library: Any, theta: Theta, rows: Any) -> Any:
    shape, rate = theta["shape"], theta["rate"]
    constant = shape * library.log(rate) - log_gamma(library, shape)
    return len(rows) * constant + (shape - 1) * library.log(rows).sum() - rate * rows.sum()


def zero_inflated(library: Any, theta: Theta, rows: Any) -> Any:
    eta, zero = predictor(theta, rows), theta["zero"][:, None]
    counted = library.log1p(-zero) + rows[:, -1] * eta - library.exp(eta)
    return library.where(rows[:, -1] == 0, library.logaddexp(library.log(zero), counted), counted).sum(axis=1)


def student(library: Any, theta: Theta, rows: Any) -> Any:
    nu, sigma = theta["nu"], theta["sigma"]
    constant = log_gamma(library, (nu + 1) / 2) - log_gamma(library, nu / 2) - library.log(nu**0.5 * sigma)
    squares = (rows[:, -1] - predictor(theta, rows)) ** 2 / (nu * sigma**2)[:, None]
    return len(rows) * constant - (nu + 1) / 2 * library.log1p(squares).sum(axis=1)


def saturation(library: Any, theta: Theta, rows: Any) -> Any:
    mean = theta["top"][:, None] * rows[:, 0] / (theta["half"][:, None] + rows[:, 0])
    return -len(rows) * library.log(theta["sigma"]) - ((rows[:, 1] - mean) ** 2).sum(axis=1) / 2 / theta["sigma"] ** 2


def bike_rows(rng: Generator) -> Floats:
    import pandas

    table = pandas.read_csv(Path(os.environ["RAYBARY_TEST_DATA"], "datasets/bike_hour.csv"))
    return table[["season", "yr", "hr", "workingday", "weathersit", "temp", "hum", "windspeed", "cnt"]].to_numpy()


def randhie_rows(rng: Generator, step: int = 1, most: float = np.inf) -> Floats:
    from statsmodels.datasets import randhie

    data = randhie.load_pandas()
    return np.column_stack([data.exog, data.endog.clip(upper=most)])[::step]


def with_outcomes(rng: Generator, design: Floats, beta: Floats) -> Floats:
    return np.column_stack([design, rng.random(len(design)) < expit(beta[0] + design @ beta[1:])])


def rare_rows(rng: Generator) -> Floats:
    return with_outcomes(
        rng, 1.0 * (rng.random((10_000, 4)) < [0.2, 0.3, 0.5, 0.01]), np.array([-3, 1.2, -0.5, 0.8, 3])
    )


def wide_rows(rng: Generator) -> Floats:
    design = 0.7**0.5 * rng.normal(size=(8000, 39)) + 0.3**0.5 * rng.normal(size=(8000, 1))
    return with_outcomes(rng, design, rng.normal(0, 0.3, 40))


def zero_inflated_rows(rng: Generator) -> Floats:
    design = rng.normal(size=(1600, 2))
    return np.column_stack([design, rng.poisson(np.exp(0.2 + design @ [0.5, -0.3])) * (rng.random(1600) > 0.15)])


def student_rows(rng: Generator) -> Floats:
    design = np.column_stack([np.sort(rng.uniform(10, 20, 1200)), rng.normal(size=1200)])
    return np.column_stack([design, 2 + design @ [0.5, -1] + 0.8 * rng.standard_t(4, 1200)])


def saturation_rows(rng: Generator) -> Floats:
    doses = np.sort(rng.uniform(0.2, 12, 240))
    return np.column_stack([doses, 5 * doses / (3 + doses) + rng.normal(0, 0.7, 240)])


SIX = {
    "Bike counts": Case(bike_rows, 5, {"beta": (9,)}, normal_prior, poisson),
    "Negative binomial": Case(
        partial(randhie_rows, step=5), 8, {"beta": (10,), "phi": ()}, normal_prior, negative_binomial, {"phi": POSITIVE}
    ),
    "Logistic": Case(partial(randhie_rows, most=1), 32, {"beta": (10,)}, normal_prior, logistic),
    "Rare covariate": Case(rare_rows, 25, {"beta": (5,)}, normal_prior, logistic),
    "Wide logistic": Case(wide_rows, 8, {"beta": (40,)}, normal_prior, logistic),
    "Curved": Case(
        lambda rng: rng.normal(0.5, 2, (2000, 1)),
        8,
        {"a": (), "b": ()},
        partial(normal_prior, sd=0.7),
        curved,
        thinning=25,
    ),
}
FOUR = {
    "Gamma": Case(
        lambda rng: rng.gamma(3, 0.5, (120, 1)),
        8,
        {"shape": (), "rate": ()},
        normal_prior,
        gamma,
        dict.fromkeys(("shape", "rate"), POSITIVE),
    ),
    "Zero-inflated": Case(
        zero_inflated_rows, 10, {"beta": (3,), "zero": ()}, normal_prior, zero_inflated, {"zero": UNIT}
    ),
    "Student, sorted": Case(
        student_rows,
        6,
        {"beta": (3,), "sigma": (), "nu": ()},
        normal_prior,
        student,
        dict.fromkeys(("sigma", "nu"), POSITIVE),
        shuffled=False,
    ),
    "Saturation, sorted": Case(
        saturation_rows,
        4,
        {"top": (), "half": (), "sigma": ()},
        normal_prior,
        saturation,
        dict.fromkeys(("top", "half", "sigma"), POSITIVE),
        shuffled=False,
    ),
}
CASES = SIX | FOUR
