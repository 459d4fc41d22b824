"""The columns that are never data, whatever the table is for: row names, chains, and names that end in `__`."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.elements import bracketed

_CHAIN = (".chain", "chain__", "chain")
_DRAW = (".draw", "draw__", "draw")
_ROW_NAMES = re.compile(r"|Unnamed: 0(\.[0-9]+)?|\.\.\.1")  # as written, and after a trip through pandas or readr
# A spreadsheet runs a cell that starts with one of = + - @, and a reader skips a line that starts with #.
_NEEDS_GUARD = r"'*\s*[=+\-@#]|'*[\t\r]"


def guarded(name: str) -> str:
    """The name as a CSV cell that stays text: with an apostrophe first, if it needs one."""
    return f"'{name}" if re.match(_NEEDS_GUARD, name) else name


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and re.match(_NEEDS_GUARD, cell) else cell


def names_chain(name: str) -> bool:
    return name.strip().casefold() in _CHAIN


def without_bookkeeping(table: Table) -> Table:
    """The table with tidy names, its rows in order of chain, and no row names, counters or sampler diagnostics."""
    if table.names is None:
        return table
    table = _tidy_names(table)
    columns = dict(zip(table.names or (), table.values.T, strict=True))
    revbayes = ["Replicate_ID"] if list(columns)[:2] == ["Iteration", "Replicate_ID"] else []
    chain = next((name for name in (*filter(names_chain, columns), *revbayes) if all_integers(columns[name])), None)
    kept = [name for name in columns if name != chain and not _is_bookkeeping(name, columns[name], chain is not None)]
    if "" in kept or "" in list(columns)[1:]:
        raise InputError(
            f"{table.label}: column {list(columns).index('') + 1} holds values but has no name. Name it or remove it."
        )
    table = table.select(kept).saying(left_out=tuple(name for name in columns if name.endswith("__")))
    table = table.saying(divergences=int(np.nansum(columns.get("divergent__", 0))))
    if stored := next((name for name in ("lp__", "log_p__") if name in columns and np.any(columns[name])), None):
        table = table.with_log_densities(columns[stored], stored)
    if chain is None:
        return table
    draw = next((name for name in columns if name.casefold() in _DRAW and name not in kept), None)
    if draw and len(np.unique(np.column_stack([columns[chain], columns[draw]]), axis=0)) < len(table.values):
        table = table.noting(
            f"{table.label} has more than one row for the same chain and draw, and each was read as a draw. If it is "
            "in long form, give each element its own column. If it holds several subsets, give them separately."
        )
    return _by_chain(table, columns[chain])


def without_numbers_as_names(table: Table) -> Table:
    """A frame that was made from a bare array only numbers its columns, and is as nameless as the array."""
    names = table.names or ()
    if not any(all(name == f"{stem}{index}" for index, name in enumerate(names)) for stem in ("", "column_")):
        return table
    unreadable = {index: table.unreadable[name] for index, name in enumerate(names) if name in table.unreadable}
    return replace(table, names=None, unreadable=dict(unreadable.items())) if names else table


def _tidy_names(table: Table) -> Table:
    given = table.names or ()
    names = bracketed([name.strip() for name in given])
    # A spreadsheet's margins come as columns with neither a name nor a value.
    used = [index for index, name in enumerate(names) if name or not np.isnan(table.values[:, index]).all()]
    if len(used) < len(names):
        table = replace(table, values=table.values.take(used, axis=1))
    for name, count in Counter(names[index] for index in used).items():
        if count > 1:
            named = f"named {name!r}" if name else "with no name"
            raise InputError(f"{table.label} has {count} columns {named}. Give each column its own name.")
    unreadable = {names[index]: table.unreadable[given[index]] for index in used if given[index] in table.unreadable}
    return replace(table, names=tuple(names[index] for index in used), unreadable=dict(unreadable.items()))


def _is_bookkeeping(name: str, column: Floats, has_chains: bool) -> bool:
    folded = name.casefold()
    if name.endswith("__") or folded in (".draw", ".iteration", ".chain"):
        return True
    if _ROW_NAMES.fullmatch(name):
        return all_integers(column[~np.isnan(column)])
    # A model may well have a parameter named `draw`, so these must also look like counters.
    if folded == "draw" or (has_chains and folded in ("iteration", "iter")):
        return all_integers(column) and (has_chains or bool((np.diff(column) > 0).sum() >= 0.9 * (len(column) - 1)))
    return False


def all_integers(column: Floats) -> bool:
    return bool(np.isfinite(column).all() and (column == np.round(column)).all())


def _by_chain(table: Table, chain: Floats) -> Table:
    _, first_rows, codes, lengths = np.unique(chain, return_index=True, return_inverse=True, return_counts=True)
    if len(lengths) < 2:
        return table
    starts = first_rows[codes]  # so that chains keep the order in which they first appear
    if (np.diff(starts) < 0).any():
        table = table.reordered(np.argsort(starts, kind="stable"))
    return replace(table, chains=tuple(lengths[np.argsort(first_rows)].tolist()))
