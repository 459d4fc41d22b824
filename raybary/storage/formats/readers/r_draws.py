"""Draws as R holds them: posterior's and coda's objects, matrices, data frames, and lists of those."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from raybary.errors import InputError
from raybary.measures import Table, as_points
from raybary.storage.formats.columns.chains import join_chains
from raybary.storage.formats.columns.elements import element_names
from raybary.storage.formats.columns.names import listing
from raybary.storage.formats.columns.roles import without_bookkeeping
from raybary.storage.formats.readers.frames import from_arrow
from raybary.storage.formats.readers.r_objects import RValue, is_workspace, parse
from raybary.storage.formats.readers.variables import Variable, from_variables, in_chains

Named = tuple[str, RValue]
_SAVE_DRAWS = 'saveRDS(posterior::as_draws_df(fit), "draws.rds")'
_FITS = ("brmsfit", "stanreg", "CmdStanFit", "stanfit")  # the first two hold a stanfit
_DRAWS = {"draws", "mcmc", "mcmc.list"}
_PLAIN = {"matrix", "array", "list", "numeric", "AsIs"}
_HOLDERS = ("samples", "mcmc", "BUGSoutput", "sims.array")  # where NIMBLE, jagsUI, runjags and R2jags put the chains
_CHAIN_NAME = re.compile(r"(?i)chain[._: ]?[0-9]+")


def read_r(content: bytes, label: str) -> Table:
    """The table, without its bookkeeping."""
    try:
        saved = parse(content, label)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a fit holds compiled code, which rdata cannot parse
        if fit := next((name for name in _FITS if bytes([len(name)]) + name.encode() in content), None):
            raise _not_draws(label, fit) from error
        if isinstance(error, NotImplementedError):
            raise InputError(
                f"{label} holds an R object that is not plain data ({error}). In R, save only the draws: {_SAVE_DRAWS}"
            ) from error
        raise
    return _from_workspace(saved.items(), label) if is_workspace(content) else _from_value(saved, label)


def _not_draws(label: str, kind: str) -> InputError:
    what = f"a whole {kind}, with its model and data" if kind in _FITS else f"an R object of class {kind}"
    return InputError(f"{label} holds {what}. raybary reads only draws. In R, save them with: {_SAVE_DRAWS}")


def _from_workspace(objects: Sequence[Named], label: str) -> Table:
    """The one object that can be draws, or the only one whose class says so."""
    objects = [(name, value) for name, value in objects if not name.startswith(".")]  # such as .Random.seed
    if len(objects) > 1 and all(map(_is_variable, (value for _, value in objects))):
        return _from_variables(objects, label)
    possible = [(name, value) for name, value in objects if _is_large(value)]
    marked = [(name, value) for name, value in possible if _DRAWS.intersection(value.classes)]
    if len(candidates := marked or possible or objects) != 1:
        held = f"several objects that could be draws: {listing([name for name, _ in candidates])}"
        raise InputError(
            f"{label} holds {held if candidates else 'no objects'}. In R, save each subset's draws in a file of their "
            'own: saveRDS(draws, "draws.rds")'
        )
    name, value = candidates[0]
    table = _from_value(value, label)
    others = [other for other, _ in possible if other != name]
    return (
        table.noting(f"{label}: {name!r} was read as the draws, and {listing(others)} left out.") if others else table
    )


def _is_large(value: RValue) -> bool:
    """Not a function, a text or a single number."""
    return value.is_list or value.kind == "S4" or (value.is_numeric and len(value.node.value) > 1)


def _from_value(value: RValue, label: str) -> Table:
    if fit := next((name for name in _FITS if name in value.classes), None):
        raise _not_draws(label, fit)
    if "data.frame" in value.classes:
        return without_bookkeeping(_from_frame(value, label))
    for name, item in value.items() if value.is_list else ():
        if name in _HOLDERS and _is_table(item):
            return _from_value(item, label)
    if not _has_known_class(value):
        raise _not_draws(label, value.classes[0])
    if value.is_numeric:
        return without_bookkeeping(_from_array(value, label))
    if not value.is_list or not value.items():
        raise InputError(f"{label} holds no numbers. In R, save a matrix or a data frame of draws, or: {_SAVE_DRAWS}")
    return _from_list(value, label)


def _has_known_class(value: RValue) -> bool:
    """Other classes give their numbers another meaning or layout, as a factor and rjags's mcarray do."""
    return bool(_DRAWS.intersection(value.classes)) or _PLAIN.issuperset(value.classes)


def _is_table(value: RValue) -> bool:
    """Whether it names its own parameters."""
    if value.is_list:
        return "rvar" not in value.classes
    return value.is_numeric and ("mcmc" in value.classes or (len(value.shape) > 1 and bool(value.labels(-1))))


def _is_variable(value: RValue) -> bool:
    return _is_large(value) and not _is_table(value)


def _chain_count(value: RValue) -> int:
    return int(value.attributes["nchains"].numbers()[0]) if "nchains" in value.attributes else 1


def _from_array(value: RValue, label: str) -> Table:
    values, chains = value.numbers(), _chain_count(value)
    names = tuple(value.labels(-1)) if values.ndim > 1 else ()
    if values.ndim == 3 and names and ("draws" in value.classes or len(values) >= values.shape[1]):
        values, chains = np.concatenate(values.swapaxes(0, 1)), values.shape[1]
    elif values.ndim > 2:
        raise InputError(
            f"{label} holds an array of shape {values.shape}, and its axes are unclear. If they are (draws, chains, "
            "parameters), name the parameters in its dimnames. If they are (parameters, draws, subsets), save each "
            'subset in a file of its own: saveRDS(t(x[, , 1]), "subset_1.rds")'
        )
    return in_chains(Table(label, as_points(values, label), names or None), chains)


def _from_list(value: RValue, label: str) -> Table:
    """A list of parameters, or of chains."""
    items = value.items()
    are_chains = bool({"mcmc.list", "draws_list"}.intersection(value.classes))
    are_chains |= all(_CHAIN_NAME.fullmatch(name) for name, _ in items)
    if not are_chains and all(name for name, _ in items) and not all(_is_table(item) for _, item in items):
        return _from_variables(items, label)
    titles = [
        f"chain {number}" if are_chains else name or f"element {number}" for number, (name, _) in enumerate(items, 1)
    ]
    chains = [_from_value(item, f"{label}, {title}") for title, (_, item) in zip(titles, items, strict=True)]
    table = join_chains(chains, titles, label)
    if are_chains or len(items) == 1:
        return table
    return table.noting(
        f"{label} holds a list of {len(items)} tables, which were read as the chains of one run. If they are different "
        "subsets, save each in a file of its own. If they are chains, name them chain1, chain2 and so on."
    )


def _from_variables(items: Sequence[Named], label: str) -> Table:
    """Arrays whose first axis runs over the draws, as in rstan's `extract` and in posterior's rvars."""
    variables = []
    for name, item in items:
        array = item.attributes["draws"] if "rvar" in item.classes else item
        if not array.is_numeric or not _has_known_class(array):
            raise InputError(f"{label}: {name!r} is not an array of draws. In R, save only the draws: {_SAVE_DRAWS}")
        draws = array.numbers()
        labels = [array.labels(axis) or range(1, draws.shape[axis] + 1) for axis in range(1, draws.ndim)]
        is_scalar = array is not item and labels == [range(1, 2)]  # an rvar has at least two axes
        variables.append(Variable(name, draws, [] if is_scalar else labels))
    return without_bookkeeping(from_variables(variables, _chain_count(items[0][1]), label))


def _from_frame(frame: RValue, label: str) -> Table:
    names, columns = [], []
    for name, column in frame.items():
        if column.is_numeric and len(column.shape) == 2:  # a matrix in one column
            names += element_names(name, [column.labels(1) or range(1, column.shape[1] + 1)])
            columns += list(column.numbers().T)
        else:
            names.append(name)
            columns.append(_cells(column, f"{label}: the column {name!r}"))
    return from_arrow(pa.table(columns, names=names), label)


def _cells(column: RValue, label: str) -> pa.Array:
    """What is not a plain number becomes text, which is an error only if the column is used."""
    if column.kind == "STR":
        return pa.array(column.strings(), pa.string())
    if "factor" in column.classes:
        codes = pa.array(column.numbers() - 1, from_pandas=True).cast(pa.int64())
        return pa.array(column.words("levels"), pa.string()).take(codes)
    if column.is_numeric and _has_known_class(column):
        return pa.array(column.numbers())
    if {"rvar", "data.frame"}.intersection(column.classes):
        raise InputError(f"{label} holds a table of its own. In R, save one row for each draw: {_SAVE_DRAWS}")
    return pa.array([f"<{(column.classes or ['R object'])[0]}>"] * column.shape[0], pa.string())
