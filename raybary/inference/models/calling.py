"""Calling the user's model: `theta` from columns, in batches that fit in memory, with its mistakes named."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.storage.filesystem import redact
from raybary.storage.formats.columns.names import listing

_NUMBERS = 2**21  # points times data rows in one call, since a model usually makes a few arrays of that size
_FEWEST, _MOST, _UNKNOWN_ROWS = 4, 1024, 8192


@dataclass(frozen=True, eq=False)
class Caller:
    """`log_prior`, or `log_likelihood` with its data, as a function of rows of draws."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    title: str
    """What messages call it."""
    variables: Mapping[str, np.ndarray]
    """Each variable's columns, in its own shape."""

    def __call__(self, values: Floats) -> Floats:
        length = int(np.clip(_NUMBERS // max(map(_rows, self.arguments), default=1), _FEWEST, _MOST))
        return np.concatenate(
            [np.empty(0), *(self._call(values[k : k + length]) for k in range(0, len(values), length))]
        )

    def checked(self, draws: Floats) -> Floats:
        """Its values at these draws, if it treats each point on its own and is a number at each."""
        # Arrays broadcast by accident when the number of points equals another length, so try two unlikely ones.
        first, second = self(np.resize(draws, (7, draws.shape[1]))), self(np.resize(draws, (11, draws.shape[1]))[::-1])
        logs = self(draws)
        for fault, faulty in (("NaN", np.isnan(logs)), ("+inf", logs == np.inf), ("-inf", logs == -np.inf)):
            # Rounding in a file can put a rare draw just outside the support.
            if faulty.mean() > (0.02 if fault == "-inf" else 0):
                example = ", ".join(f"{name}={_shown(value[0])}" for name, value in self._theta(draws[faulty]).items())
                raise InputError(
                    f"{self.title} is {fault} at {faulty.mean():.0%} of the subset's draws, such as {example[:200]}. "
                    "It must be finite wherever the sampler went. Look for missing values in the data, and note that "
                    "theta is in constrained space, as the draws are."
                )
        if not np.allclose(first, second[::-1][:7], rtol=1e-4, atol=1e-4):
            raise InputError(
                f"{self.title} gives a point a value that depends on the other points in the call, or on chance. Each "
                "array in theta has shape (k, ...): keep that first axis apart, and sum over the data's rows only."
            )
        return logs

    def _theta(self, values: Floats) -> dict[str, Floats]:
        return {name: values.take(columns, axis=1) for name, columns in self.variables.items()}

    def _call(self, values: Floats) -> Floats:
        theta = self._theta(values)
        try:
            with np.errstate(all="ignore"):
                logs = np.asarray(self.function(dict(theta), *self.arguments), np.float64)
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(self._failure(error, theta)) from error
        if logs.shape != (len(values),):
            raise InputError(
                f"{self.title} returned shape {logs.shape} for {len(values):,} points. It must return shape "
                f"({len(values)},): one number for each point, summed over the data's rows and a vector's elements."
            )
        return logs

    def _failure(self, error: Exception, theta: dict[str, Floats]) -> str:
        frames = traceback.extract_tb(error.__traceback__)[1:2]
        where = "".join(f" at {frame.filename}, line {frame.lineno}" for frame in frames)
        shapes = ", ".join(f"{name!r} of shape {value.shape}" for name, value in list(theta.items())[:12])
        if isinstance(error, KeyError) and error.args:
            columns = [str(name) for data in self.arguments if hasattr(data, "keys") for name in data]
            return (
                f"{self.title} asks for the name {error.args[0]!r}{where}, but theta has {listing(list(theta), 12)}"
                + (f" and the data has {listing(columns, 12)}" if columns else "")
                + ". Use the names of the draws, and keep all the model's variables in parameters (--parameters)."
            )
        return redact(
            f"{self.title} failed{where} with {type(error).__name__}: {str(error).rstrip('.')}. It was given "
            f"{shapes}, where the first axis runs over the points. Check the model's shapes."
        )


def _rows(data: Any) -> int:
    if hasattr(data, "shape"):
        return max((1, *data.shape))
    parts = list(data.values()) if isinstance(data, Mapping) else data if isinstance(data, tuple | list) else ()
    return max((_rows(part) for part in parts[:100] if hasattr(part, "shape")), default=_UNKNOWN_ROWS)


def _shown(value: Floats) -> str:
    return np.array2string(np.asarray(value), precision=4, threshold=6, separator=", ")
