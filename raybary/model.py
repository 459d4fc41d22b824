"""A Bayesian model, as the corrector needs it."""

import os
import runpy
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from raybary.errors import InputError


@dataclass(frozen=True)
class Model:
    """The log prior and the log likelihood, with which `combine` makes its answer exact.

    Both take `theta`, a dict from each variable's name to an array with k points along its first axis: (k,) for a
    scalar, and (k, 3) for the columns beta[1] to beta[3]. Both return (k,), and may return −inf. They use the
    parameters' own units, with no power and no Jacobian. Constants may be left out.

    Attributes:
        log_prior: `log_prior(theta)`.
        log_likelihood: `log_likelihood(theta, data)`: the sum over the rows of one subset's data.
        sample: `sample(data, power, prior_power, seed)`, which returns one subset's draws. `combine` does not use it.

    Raises:
        InputError: One of them is not a function.

    Example:
        >>> model = raybary.Model(
        ...     log_prior=lambda theta: -theta["rate"],
        ...     log_likelihood=lambda theta, y: y.sum() * np.log(theta["rate"]) - len(y) * theta["rate"],
        ... )
        >>> rng, data = np.random.default_rng(0), [np.array([0, 0, 1]), np.array([2, 3, 1])]
        >>> subsets = [{"rate": rng.gamma(1 + y.sum(), 1 / (0.5 + len(y)), 2000)} for y in data]
        >>> posterior = raybary.combine(subsets, likelihood="plain", model=model, data=data)
        >>> posterior.correction, round(float(posterior.draws.mean()), 1)  # exactly, 8/7
        ('model', 1.1)
    """

    log_prior: Callable[[dict[str, Any]], Any]
    log_likelihood: Callable[[dict[str, Any], Any], Any]
    sample: Callable[[Any, float, float, int], Any] | None = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function) and (name != "sample" or function is not None):
                raise InputError(f"The model's {name} must be a function, not a {type(function).__name__}.")


def model_of(source: Any) -> Model:
    """The model itself, or the one that a Python file defines as `model`."""
    if isinstance(source, Model):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"model must be a raybary.Model or the path of a Python file, not a {type(source).__name__}.")
    if not os.path.isfile(path := os.fspath(source)):
        raise InputError(f"The model's file {path} does not exist. Give the path of a Python file on this machine.")
    sys.path.insert(0, folder := os.path.dirname(os.path.abspath(path)))  # as for a script
    try:
        # The module is gone afterwards, so its functions travel to Ray's actors whole, and not by name.
        model = runpy.run_path(path, run_name="raybary_model").get("model")
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{where}: {type(error).__name__}: {error}. Correct the model's file.") from error
    finally:
        sys.path.remove(folder)
    if not isinstance(model, Model):
        raise InputError(
            f"{path} defines no Model named `model`. Add: model = raybary.Model(log_prior, log_likelihood)"
        )
    return model
