"""Several chains of one measure as one table."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from raybary.common import limits
from raybary.errors import InputError
from raybary.measures.table import Table, Unreadable
from raybary.storage.formats.columns.names import listing, match_columns


def join_chains(tables: Sequence[Table], titles: Sequence[str], label: str) -> Table:
    """Columns are matched by name. A title is what messages call a chain, after the label."""
    tables = _aligned(tables, label)
    lengths = [len(table.values) for table in tables]
    limits.check_room(label, sum(lengths), tables[0].values.shape[1])
    unreadable: dict[str | int, Unreadable] = {}
    for title, table in zip(titles, tables, strict=True):
        spelling: dict[str | int, str] = dict(zip(table.names or (), tables[0].names or (), strict=True))
        for key, cell in table.unreadable.items():
            unreadable.setdefault(spelling.get(key, key), Unreadable(f"{title}, {cell.place}", cell.content))
    chains = tuple(length for table in tables for length in table.chains or (len(table.values),) if length)
    logs = [table.log_densities for table in tables if table.log_densities is not None]
    return Table(
        label,
        np.concatenate([table.values for table in tables]),
        tables[0].names,
        chains=chains if len(chains) > 1 else (),
        notes=(
            *(note for table in tables for note in table.notes),
            *_duplicate_warnings(tables),
            *_data_file_warnings(tables, label),
        ),
        locate=partial(_locate, [0, *accumulate(lengths)], list(titles), [table.locate for table in tables]),
        unreadable=unreadable,
        log_densities=np.concatenate(logs) if len(logs) == len(tables) else None,
        about=replace(tables[0].about, divergences=sum(table.about.divergences for table in tables)),
    )


def _locate(starts: list[int], titles: list[str], locators: list[Callable[[int], str]], row: int) -> str:
    chain = bisect_right(starts, row) - 1
    return f"{titles[chain]}, {locators[chain](row - starts[chain])}"


def _aligned(tables: Sequence[Table], label: str) -> Sequence[Table]:
    remedy = f"The parts of {label} are read as chains of one run, so they need the same columns."
    named = [table for table in tables if table.names is not None]
    if len(named) == len(tables):
        matching = match_columns([table.label for table in tables], [table.names or () for table in tables])
        if matching.left_out:
            lacking = next(iter(matching.left_out.values()))[0]
            absent = [name for name, labels in matching.left_out.items() if lacking in labels]
            raise InputError(f"{lacking} lacks {listing(absent)}. {remedy}")
        return [table.select(columns) for table, columns in zip(tables, matching.columns, strict=True)]
    for table in tables:
        if named and table.names is None:
            raise InputError(f"{table.label} has no column names, but {named[0].label} has. {remedy}")
        if (width := table.values.shape[1]) != (first := tables[0].values.shape[1]):
            raise InputError(f"{table.label} has {width} columns, but {tables[0].label} has {first}. {remedy}")
    return tables


def _duplicate_warnings(tables: Sequence[Table]) -> list[str]:
    alike: dict[bytes, list[Table]] = {}
    for table in tables:
        if len(table.values) > 1:
            alike.setdefault(table.values[[0, -1]].tobytes(), []).append(table)
    return [
        f"{group[0].label} and {other.label} hold the same draws: a file given twice, or chains run with one seed."
        for group in alike.values()
        for other in group[1:]
        if np.array_equal(group[0].values, other.values, equal_nan=True)
    ]


def _data_file_warnings(tables: Sequence[Table], label: str) -> list[str]:
    files = sorted({table.about.data_file for table in tables} - {""})
    return [
        f"The files of {label} were read as chains of one run, but Stan made them from different data: "
        f"{listing(files, 3)}. If they are different subsets, give them separately, as with a pattern."
    ] * (len(files) > 1)
