"""Named arrays of draws, each of any shape, as the columns of a table: dicts, and xarray and ArviZ objects."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from raybary.common import limits
from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Table, Unreadable, as_array, as_floats, as_points
from raybary.storage.formats.columns.elements import SLASH_STAND_IN, element_names
from raybary.storage.formats.columns.names import listing

_MOST_CHAINS, _FEWEST_DRAWS = 16, 50  # an array of (4, 1000) is far more likely 4 chains than 4 draws
# What ensembles call the dimension of their draws. "number" is ECMWF's, and "realization" the CF conventions'.
_MEMBERS = re.compile(
    r"(?i)(ens(emble)?_?)?members?(_id)?|reali[sz]ations?|ens(emble)?|number|samples?|draws?|particles?"
)
STORED_GROUPS = ("sample_stats", "log_prior")  # where ArviZ keeps the log density and the log prior


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    draws: np.ndarray
    """(n, ...)."""
    labels: Sequence[Iterable[object]]
    """For each axis after the first."""


def from_mapping(source: Mapping[Any, Any], label: str) -> Table:
    """Arrays whose first axis runs over the draws, or whose first two run over chains and draws."""
    arrays = {str(name): as_array(value, f"{label}: {name!r}") for name, value in source.items()}
    single = [name for name, array in arrays.items() if array.ndim == 0]
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if not arrays:
        raise InputError(f"{label} holds no arrays of draws. Give each parameter's name with its draws.")
    notes = [f"{label}: left out {listing(single)}, for having one value and no draws."] if single else []
    chains = 1
    shape, *others = {array.shape[:2] for array in arrays.values()}
    if not others and len(shape) == 2 and 0 < shape[0] <= _MOST_CHAINS and shape[1] >= _FEWEST_DRAWS:
        chains, draws = shape
        arrays = {name: array.reshape(math.prod(shape), *array.shape[2:]) for name, array in arrays.items()}
        if len(arrays) == 1:  # several variables that all share both lengths are hardly ambiguous
            notes.append(
                f"{label}: an array of shape ({chains}, {draws}, ...) was read as {chains} chains of {draws:,} draws. "
                f"If it is {chains} draws of a long vector, give it as one (n, D) array."
            )
    variables = [Variable(name, array, [range(size) for size in array.shape[1:]]) for name, array in arrays.items()]
    return from_variables(variables, chains, label).noting(*notes)


def from_xarray(source: Any, label: str, stored: Mapping[str, Any] | None = None) -> Table:
    """An InferenceData or DataTree (its posterior), a Dataset or a DataArray. `stored` has a file's `STORED_GROUPS`."""
    stored = stored or {name: source[name] for name in STORED_GROUPS if name in _groups(source)}
    source = _posterior(source, label)
    if not hasattr(source, "data_vars"):
        return _from_data_array(source, label)
    if not source.data_vars:
        raise InputError(f"{label} has no variables. Give a group that holds draws, such as the posterior.")
    axes = _draw_axes(source)
    drawn = [name for name, array in source.data_vars.items() if axes and set(axes) <= set(array.dims)]
    if not drawn:
        raise InputError(f"{label} has no variable with draws. Name the dimensions of the draws `chain` and `draw`.")
    rows = math.prod(source.sizes[axis] for axis in axes)
    other_axes = [[axis for axis in source[name].dims if axis not in axes] for name in drawn]
    limits.check_room(label, rows, sum(math.prod(source.sizes[axis] for axis in dims) for dims in other_axes))
    variables = [_variable(str(name), source[name], axes, rows) for name in drawn]
    table = from_variables(variables, source.sizes["chain"] if len(axes) == 2 else 1, label)
    dimensions = {variable.name: tuple(map(str, dims)) for variable, dims in zip(variables, other_axes, strict=True)}
    table = table.saying(dimensions={name: titles for name, titles in dimensions.items() if titles})
    if (logs := _summed(stored.get("log_prior"), source, axes)) is not None:
        table = table.with_log_priors(logs, "log_prior")
    if (logs := _log_densities(stored.get("sample_stats"), source, axes)) is not None:
        is_emcee = str(source.attrs.get("inference_library")) == "emcee"
        table = table.with_log_densities(logs, "log_prob" if is_emcee else "lp")
    if others := [str(name) for name in source.data_vars if name not in drawn]:
        return table.noting(f"{label}: left out {listing(others)}, for having no {' or no '.join(axes)} dimension.")
    return table


def in_chains(table: Table, count: int) -> Table:
    """The table, whose rows are `count` chains of one length."""
    length = len(table.values) // max(count, 1)
    return replace(table, chains=(length,) * count, locate=partial(_draw, length)) if count > 1 and length else table


def _draw(length: int, row: int) -> str:
    return f"chain {row // length}, draw {row % length}"


def _log_densities(sample_stats: Any, posterior: Any, axes: Sequence[str]) -> Floats | None:
    """ArviZ calls them `lp`, and nutpie `logp`."""
    name = next((name for name in ("lp", "logp") if name in getattr(sample_stats, "data_vars", ())), None)
    if name is None or set(sample_stats[name].dims) != set(axes):
        return None
    return _by_draw(sample_stats[name], posterior, axes)


def _summed(group: Any, posterior: Any, axes: Sequence[str]) -> Floats | None:
    """The sum of a group's variables at each draw."""
    terms = [_by_draw(array, posterior, axes) for array in getattr(group, "data_vars", {}).values()]
    readable = [term for term in terms if term is not None]
    return np.sum(readable, axis=0) if terms and len(readable) == len(terms) else None


def _by_draw(array: Any, posterior: Any, axes: Sequence[str]) -> Floats | None:
    """The sum of the elements at each draw. It goes by the draws' labels, since the posterior may be a slice."""
    try:
        array = array.sel({axis: posterior[axis].values for axis in axes}).transpose(*axes, ...)
        return np.asarray(array.values, np.float64).sum(axis=tuple(range(len(axes), array.ndim))).ravel()
    except (LookupError, ValueError, TypeError):
        return None


def _groups(source: Any) -> list[str]:
    if hasattr(type(source), "children"):
        return list(source.children)
    return [] if hasattr(type(source), "dims") else list(source.groups())


def _posterior(source: Any, label: str) -> Any:
    is_tree, groups = hasattr(type(source), "children"), _groups(source)
    if not is_tree and hasattr(type(source), "dims"):
        return source
    if "posterior" in groups:
        source = source["posterior"]
    elif not is_tree or (groups and not source.data_vars):
        raise InputError(f"{label} has no posterior group, only {listing(groups) or 'nothing'}. Give one that has.")
    return source.to_dataset() if is_tree else source


def _from_data_array(array: Any, label: str) -> Table:
    """One with no name is a bare array, whose columns its last dimension may name."""
    if array.name is not None:
        return from_xarray(array.to_dataset(), label)
    if len(array.dims) - len(axes := _draw_axes(array)) > 1 or not axes:
        return from_xarray(array.to_dataset(name="x"), label)
    variable = _variable("", array, axes, math.prod(array.sizes[axis] for axis in axes))
    names = tuple(str(name) for name in variable.labels[0]) if variable.labels else None
    table = Table(label, as_points(variable.draws, label), names)
    return in_chains(table, array.sizes["chain"] if len(axes) == 2 else 1)


def _draw_axes(source: Any) -> tuple[str, ...]:
    for axes in (("chain", "draw"), ("sample",), ("draw",)):
        if set(axes) <= set(source.dims):
            return axes
    if members := [axis for axis in source.dims if _MEMBERS.fullmatch(str(axis))]:
        return tuple(members[:1])
    arrays = source.data_vars.values() if hasattr(source, "data_vars") else [source]
    return next((array.dims[:1] for array in arrays if array.dims), ())


def _variable(name: str, array: Any, axes: Sequence[str], rows: int) -> Variable:
    array = array.transpose(*axes, ...)
    labels = [[_label(item) for item in array[axis].values] for axis in array.dims[len(axes) :]]
    draws = array.values.reshape(rows, *array.shape[len(axes) :])
    return Variable(name.replace(SLASH_STAND_IN, "/"), draws, labels)


def _label(item: object) -> str:
    if isinstance(item, np.datetime64):
        return str(np.datetime_as_string(item, unit="auto"))
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def from_variables(variables: Sequence[Variable], chains: int, label: str) -> Table:
    rows = len(variables[0].draws)
    for variable in variables:
        if len(variable.draws) != rows:
            raise InputError(
                f"{label}: {variable.name!r} has {len(variable.draws):,} draws, but {variables[0].name!r} has "
                f"{rows:,}. Give every parameter the same draws along its first axis, and nothing else."
            )
    widths = [math.prod(variable.draws.shape[1:]) for variable in variables]
    limits.check_room(label, rows, sum(widths))
    values = np.full((rows, sum(widths)), np.nan)
    names: list[str] = []
    unreadable: dict[str | int, Unreadable] = {}
    for variable, width in zip(variables, widths, strict=True):
        if width == 0:
            continue
        elements = element_names(variable.name, variable.labels)
        draws = variable.draws.reshape(rows, width)
        if (stray := _first_word(draws)) is None:
            values[:, len(names) : len(names) + width] = as_floats(draws, f"{label}: {variable.name!r}")
        else:
            unreadable |= dict.fromkeys(elements, stray)
        names += elements
    return in_chains(Table(label, values, tuple(names), unreadable=unreadable), chains)


def _first_word(draws: np.ndarray) -> Unreadable | None:
    """Text in a variable is an error only if the variable is used."""
    if draws.dtype.kind not in "OSUT":
        return None
    words = ((row, item) for (row, _), item in np.ndenumerate(draws) if isinstance(item, str | bytes))
    return next((Unreadable.of(f"row {row}", _label(item)) for row, item in words), None)
