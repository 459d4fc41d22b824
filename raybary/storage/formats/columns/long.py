"""A long table, as tidybayes, ggmcmc and pandas' melt write it: one row for each draw of each parameter."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybary.common import limits
from raybary.common.arrays import Integers
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.elements import join_name
from raybary.storage.formats.columns.roles import names_chain

_VARIABLE = ("variable", "parameter", "param", "name", "term", "key", "var")
_COUNTERS = ("draw", "iteration", "iter", "sample")
_MISSING = ("", "NA", "nan", "NaN")


def widened(table: Table, cells: Sequence[Any]) -> Table:
    """A long table with a column for each parameter. Any other as it is. `cells` are its columns as Arrow arrays."""
    roles = {name.strip().lstrip(".").casefold(): name for name in table.names or ()}
    variable = next((roles[name] for name in _VARIABLE if name in roles and roles[name] in table.unreadable), None)
    if variable is None or "value" not in roles or np.isnan(table.column(roles["value"])).mean() > 0.5:
        return table
    written = dict(zip(table.names or (), cells, strict=True))
    written[variable] = pc.utf8_trim_whitespace(written[variable].cast(pa.string()))
    chain = [name for name in written if names_chain(name)][:1]
    counters = [roles[name] for name in _COUNTERS if name in roles]
    reserved = (variable, roles["value"], *chain, *counters)
    indices = [name for name in written if name not in reserved and _is_index(written, name)]
    columns, firsts = _groups([written[name] for name in (variable, *indices)])
    if len(firsts) > len(columns) / 2:  # names that hardly repeat are labels of rows
        return table
    names = [_name(written, variable, indices, row) for row in firsts]

    keys = [written[name] for name in (*chain, *counters)]
    if not counters:  # then the k-th value of a parameter in a chain belongs to draw k
        keys.append(pa.array(_occurrences(_groups([*keys, pa.array(columns)])[0])))
    rows, starts = _groups(keys)
    if (repeats := _occurrences(rows * len(names) + columns)).any():
        row = int(repeats.argmax())
        raise InputError(
            f"{table.label}, {table.locate(row)}: {names[columns[row]]!r} has a second value for the same draw. In a "
            "long table, a column named chain must tell the chains apart. Give each subset a table of its own."
        )
    locate = partial(_draw, table.take(starts).locate)
    limits.check_room(table.label, len(starts), len(names))
    values = np.full((len(starts), len(names)), np.nan)
    values[rows, columns] = table.column(roles["value"])
    if cell := table.unreadable.get(roles["value"]):
        raise InputError(f"{table.label}, {cell.place}: the value is {cell.content}, not a number. Make it one.")
    numbers = [table.column(name)[starts] for name in chain]
    return Table(table.label, np.column_stack((values, *numbers)), (*names, *chain), notes=table.notes, locate=locate)


def _draw(locate: Callable[[int], str], row: int) -> str:
    return f"the draw that starts on {locate(row)}"


def _is_index(written: Mapping[str, Any], name: str) -> bool:
    """Any further column tells a vector's elements apart, unless it names the rows or never changes."""
    return 1 < len(pc.unique(written[name].cast(pa.string()))) < len(written[name])


def _name(written: Mapping[str, Any], variable: str, indices: Sequence[str], row: int) -> str:
    cells = [(written[name][row : row + 1].cast(pa.string())[0].as_py() or "").strip() for name in (variable, *indices)]
    return join_name(cells[0], [cell for cell in cells[1:] if cell not in _MISSING])


def _groups(columns: Sequence[Any]) -> tuple[Integers, Integers]:
    """Each row's group among those with the same cells, numbered as they appear, and each group's first row."""
    texts = [column.cast(pa.string()) for column in columns]
    codes = np.column_stack([pc.index_in(text, pc.unique(text)).to_numpy(zero_copy_only=False) for text in texts])
    _, firsts, groups = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[groups.ravel()], np.sort(firsts)


def _occurrences(groups: Integers) -> Integers:
    """How many earlier rows are in the same group."""
    order = np.argsort(groups, kind="stable")
    earlier = np.empty_like(order)
    earlier[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return earlier
