"""A Bayesian model, as `fit` and the corrector need it."""

import os
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from raybary.errors import InputError, require
from raybary.inference.models.model_files import run_file

if TYPE_CHECKING:
    from raybary.inference.models.part import Backend


@dataclass(frozen=True)
class Model:
    """The log prior and the log likelihood, with which `fit` and `combine` make their answers exact.

    Both take `theta`, a dict from each variable's name to an array with k points along its first axis: (k,) for a
    scalar, and (k, 3) for the columns beta[1] to beta[3]. Both return (k,), and may return −inf. They are in
    constrained space, with no power and no Jacobian. Constants may be left out.

    Attributes:
        log_prior: `log_prior(theta)`.
        log_likelihood: `log_likelihood(theta, data)`: the sum over the rows of one subset's data.
        sample: `sample(data, power, prior_power, seed)`, for `fit`. It returns draws of the prior to `prior_power`
            times one part's likelihood to `power`, in any form that `combine` reads.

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

    @classmethod
    def from_numpyro(cls, function: Callable[..., Any]) -> Self:
        """Derive all three functions from an ordinary NumPyro model of all the data.

        Args:
            function: The model, as `function(data)`. If it has several arguments and the first is a column's name, as
                in `function(x, y=None)`, it gets the columns by name. It has no powers.

        Returns:
            A `Model` that samples with NumPyro's NUTS.

        Raises:
            InputError: NumPyro is not installed, or `function` is not a function.

        Example:
            >>> import numpyro, numpyro.distributions as dist
            >>> def counts(y):
            ...     numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Exponential())), obs=y)
            >>> raybary.Model.from_numpyro(counts).log_likelihood({"rate": [1.0, 2.0]}, np.array([0, 0])).round(3)
            array([-2., -4.])
        """
        return cls._from("numpyro", function)

    @classmethod
    def from_pymc(cls, function: Any) -> Self:
        """Derive all three functions from an ordinary PyMC model of all the data.

        Args:
            function: `function(data)` returns the `pm.Model`. It has no powers. A `pm.Model` or `bambi.Model` that is
                built already serves `fit` too, which then takes no data.

        Returns:
            A `Model` that computes PyMC's log density in JAX, and samples with NumPyro's NUTS.

        Raises:
            InputError: PyMC is not installed, or `function` is not a function.

        Example:
            >>> import pymc as pm
            >>> def counts(y):
            ...     with pm.Model() as model:
            ...         pm.Poisson("y", pm.Exponential("rate", 1), observed=y)
            ...     return model
            >>> raybary.Model.from_pymc(counts).log_likelihood({"rate": [1.0, 2.0]}, np.array([0, 0])).round(3)
            array([-2., -4.])
        """
        return cls._from("pymc", function)

    @classmethod
    def from_stan(cls, program: str | os.PathLike[str]) -> Self:
        """Use an ordinary Stan program of all the data. No compiler is needed.

        Args:
            program: The path of a `.stan` file, or the program's text. It has no powers. Its data are a dict or a JSON
                file, as for CmdStan.

        Returns:
            A `Model` for `fit` and `combine`. Its log densities leave out constants, and its `sample` is None.

        Raises:
            InputError: The `stan` extra is not installed, or Stan finds a mistake in the program.

        Example:
            >>> model = raybary.Model.from_stan('''
            ...     data { int N; array[N] int y; }
            ...     parameters { real<lower=0> rate; }
            ...     model { rate ~ exponential(1); y ~ poisson(rate); }
            ... ''')
            >>> posterior = raybary.fit(model, {"N": 200, "y": np.arange(200) % 5}, parts=2)
            >>> round(float(posterior.draws.mean()), 1)  # exactly, 401/201
            2.0
        """
        from raybary.inference.models.stan.backend import Stan

        backend = Stan.of(program)
        return cls(backend.log_prior, backend.log_likelihood)._with(backend)

    @classmethod
    def _from(cls, library: str, source: Any) -> Self:
        for module in dict.fromkeys((library, "numpyro")):
            require(module, extra=library, purpose=f"Model.from_{library}")
        if not (holds_data := library == "pymc" and _is_built(source)) and not callable(source):
            raise InputError(
                f"Model.from_{library} takes a function of the data, not a {type(source).__name__}. "
                "Put the model inside one: def model(data): ..."
            )
        from raybary.inference.models.programs.backend import Library

        backend = Library(library, source, holds_data)
        return cls(backend.log_prior, backend.log_likelihood, backend.sample)._with(backend)

    def _with(self, backend: "Backend") -> Self:
        object.__setattr__(self, "_backend", backend)  # a copy with another function is hand-written
        return self

    @cached_property
    def _backend(self) -> "Backend":
        from raybary.inference.models.hand_written import HandWritten

        return HandWritten(self.log_prior, self.log_likelihood, self.sample)


def model_of(source: Any) -> Model:
    """The model itself, or a Stan file's, or the one that a Python file defines as `model`."""
    if isinstance(source, Model):
        return source
    if _is_built(source):
        return Model.from_pymc(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"model must be a raybary.Model, a model of PyMC or Bambi, or the path of a Python or Stan file, not "
            f"a {type(source).__name__}."
            + " Wrap it in raybary.Model.from_numpyro or raybary.Model.from_pymc."
            * callable(source)
        )
    if (path := os.fspath(source)).lower().endswith(".stan"):
        return Model.from_stan(path)
    if "{" in path and not os.path.isfile(path):
        raise InputError("model is text, and no file's path. If it is a Stan program, use Model.from_stan(text).")
    if not os.path.isfile(path):
        raise InputError(f"The model's file {path} does not exist. Give the path of a Python file on this machine.")
    try:
        model = run_file(path).get("model")
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{where}: {type(error).__name__}: {error}. Correct the model's file.") from error
    if not isinstance(model, Model) and not _is_built(model):
        raise InputError(
            f"{path} defines no Model named `model`. Add: model = raybary.Model(log_prior, log_likelihood), or "
            "model = raybary.Model.from_numpyro(function), or the same with from_pymc."
        )
    return model_of(model)


def _is_built(source: Any) -> bool:
    """Neither library is imported to find out."""
    return any(isinstance(source, sys.modules[name].Model) for name in ("pymc", "bambi") if name in sys.modules)
