"""The example's model, for `raybary combine --model`. Each array in `theta` holds k points."""

from typing import Any

import numpy as np

import raybary


def log_prior(theta: dict[str, Any]) -> Any:
    return -sum(coefficient**2 for coefficient in theta.values()) / 200


def log_likelihood(theta: dict[str, Any], data: Any) -> Any:
    covariates = data.drop(columns="visited")
    slopes = np.column_stack([theta[name] for name in covariates])
    logits = theta["intercept"][:, None] + slopes @ covariates.to_numpy().T  # (k, rows)
    return logits @ data["visited"].to_numpy(float) - np.logaddexp(0, logits).sum(axis=1)


model = raybary.Model(log_prior, log_likelihood)
