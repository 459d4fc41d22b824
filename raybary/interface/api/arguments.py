"""Checks of the public functions' arguments, made before any work."""

import functools
import inspect
import math
import os
import textwrap
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, ParamSpec, TypeVar, cast, get_type_hints

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.checks import column_name, names_in, one_of, point_count, whole_number
from raybary.common.options import OPTIONS, Dense, RunOptions
from raybary.errors import InputError
from raybary.storage.formats import AsPoints

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_HINTS = get_type_hints(RunOptions)


class _Default(str):
    """A sentinel: the default, distinguishable from the same word that the caller passed."""


DARK = cast(Dense, _Default("dark"))


def with_run_options(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Write `**run` out in a function's signature and docstring, and hand it the options checked and complete."""
    signature = inspect.signature(function)
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=_HINTS[name])
        for name, option in OPTIONS.items()
    ]
    written_out = signature.replace(parameters=[*list(signature.parameters.values())[:-1], *options])

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Result:
        for name in kwargs.keys() - written_out.parameters.keys():
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        run = {name: kwargs.pop(name, option.default) for name, option in OPTIONS.items()}
        return function(*args, **kwargs, **_checked(run))

    lines = "".join(f"{name}: {option.help}\n" for name, option in OPTIONS.items())
    call.__doc__ = f"{inspect.getdoc(function)}\n\nRun options:\n{textwrap.indent(lines, '    ')}"
    call.__signature__ = written_out  # type: ignore[attr-defined]
    return call


def as_points(columns: Any, weight_column: Any, dense: Any) -> AsPoints:
    chosen = None if dense is DARK else one_of("dense", dense, Dense)
    return AsPoints(names_in("columns", columns), column_name("weight_column", weight_column), chosen)


def measure_weights(weights: Any, labels: list[str]) -> Floats:
    """The paper's λ, from weights in any unit."""
    try:
        values = np.ones(len(labels)) if weights is None else np.array(weights, np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"weights must be numbers, one for each measure, not {weights!r}.") from None
    if values.shape != (len(labels),):
        raise InputError(f"There are {len(labels)} measures but weights of shape {values.shape}. Give one for each.")
    for label, value in zip(labels, values, strict=True):
        if not 0 <= value < math.inf:
            raise InputError(f"The weight of {label} is {value:g}. Make it finite, and zero or more.")
    if not values.any():
        raise InputError("Every one of the weights is zero. Give at least one measure a positive weight.")
    values /= values.max()
    return values / math.fsum(values)


def point_masses(masses: Any, size: int | None) -> tuple[Floats | None, bool]:
    """The given masses, normalised to sum to 1, and whether the masses are to be learned."""
    if isinstance(masses, str) and masses in ("equal", "free"):
        return None, masses == "free"
    try:
        values = np.array(masses, np.float64)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim != 1 or not len(values):
        raise InputError(f"masses must be 'equal', 'free' or one number for each point, not {masses!r:.60}.")
    if size not in (None, point_count("The number of masses", len(values))):
        raise InputError(f"There are {size:,} points but {len(values):,} masses. Give one for each.")
    for bad in (~np.isfinite(values), values <= 1e-12 * max(values.max(), 0)):
        if bad.any():
            raise InputError(
                f"masses[{bad.argmax()}] is {values[bad.argmax()]:g}. Make it finite, positive and more than 1e-12 of "
                "the largest, or leave that point out."
            )
    values /= values.max()
    return values / math.fsum(values), False


def _checked(run: dict[str, Any]) -> dict[str, Any]:
    run["seed"] = whole_number("seed", run["seed"], 0)
    run["iterations"] = whole_number("iterations", run["iterations"], 1)
    if not isinstance(run["tolerance"], Real) or not 0 <= float(run["tolerance"]) < math.inf:
        raise InputError(f"tolerance must be a fraction of zero or more, such as 1e-4, not {run['tolerance']!r}.")
    run["tolerance"] = float(run["tolerance"])
    one_of("backend", run["backend"], _HINTS["backend"])
    if run["workers"] is not None:
        run["workers"] = whole_number("workers", run["workers"], 1)
    if run["backend"] == "threads" and run["address"]:
        raise InputError("An address names a Ray cluster, but the backend is 'threads'. Leave one of the two out.")
    kinds = {
        "address": (str, "text such as 'HEAD:6379'"),
        "out": ((str, os.PathLike), "a path or a URI"),
        "storage_options": (Mapping, "a dict"),
        "callback": (Callable, "a function"),
    }
    for name, (kind, wanted) in kinds.items():
        if run[name] is not None and (not isinstance(run[name], kind) or run[name] == ""):  # type: ignore[arg-type]
            given = "empty" if run[name] == "" else type(run[name]).__name__
            raise InputError(f"{name} must be {wanted}, not {given}.")
    return run
