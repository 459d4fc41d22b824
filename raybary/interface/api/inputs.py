"""From the user's list of measures to one assignment for each owner, and from their columns to common ones."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.checks import whole_number
from raybary.common.options import RunOptions
from raybary.errors import InputError
from raybary.inference.models.data import Share
from raybary.interface.results import Barycenter
from raybary.measures import Deferred, Table, made_up_names
from raybary.owners.cluster import cluster_available
from raybary.owners.protocol import Assignment, Description, Transform
from raybary.storage.filesystem import Location, absolute, expanded, has_pattern, is_local, redact
from raybary.storage.formats import AsDraws, AsPoints, Chains, find_parameters, match_columns, read_table
from raybary.storage.formats.columns.names import listing
from raybary.storage.formats.readers.getdist import COMPANION

_MOST_PARTS = 10_000


def labelled(measures: Any, argument: str, storage_options: dict[str, Any] | None) -> list[tuple[str, Any]]:
    """Each measure with what messages call it. A pattern stands for every file that it matches."""
    if _is_path(measures):
        measures = [measures]
    one_table = hasattr(measures, "columns") or hasattr(measures, "data_vars") or getattr(measures, "ndim", 3) < 3
    if one_table or isinstance(measures, Mapping) or not isinstance(measures, Iterable):
        raise InputError(f"{argument} must be a list, not one {type(measures).__name__}. Put it in brackets: [a, b].")
    sources: list[tuple[str, Any]] = []
    for index, source in enumerate(measures):
        if _is_path(source):
            sources += [(redact(path), path) for path in _expanded(os.fspath(source), storage_options)]
        else:
            sources.append((label_of(source, f"{argument}[{index}]"), source))
    if not sources:
        raise InputError(f"{argument} is empty. Give at least one.")
    return sources


def label_of(source: Any, place: str) -> str:
    if _is_path(source):
        return redact(os.fspath(source))
    name = getattr(source.function if isinstance(source, Deferred) else source, "__name__", None)
    return f"{place} ({name})" if isinstance(name, str) and name.isidentifier() else place


def assign(measures: Sequence[tuple[str, Any]], run: RunOptions, use: AsDraws | AsPoints) -> list[Assignment]:
    on_cluster, options = run["backend"] != "threads" and cluster_available(run["address"]), run["storage_options"]

    def assignment(index: int) -> Assignment:
        label, source = measures[index]
        footprint = getattr(getattr(source, "points", source), "nbytes", 0)
        if paths := _paths(source):
            footprint = sum(_file_size(Location.of(path, options), maybe_elsewhere=on_cluster) for path in paths)
            source = Chains(tuple(map(_for_owner, paths))) if isinstance(source, Chains) else _for_owner(paths[0])
        footprint = footprint if isinstance(footprint, int) else 0
        return Assignment(source, label, index, run["seed"], footprint, use, options)

    if all(is_local(path) for _, source in measures for path in _paths(source)):
        return [assignment(index) for index in range(len(measures))]
    with ThreadPoolExecutor(16) as pool:  # each look at object storage is a round trip
        return list(pool.map(assignment, range(len(measures))))


def data_parts(data: Any, has_model: bool, subsets: int, run: RunOptions) -> list[Share]:
    """Each subset's data, for its owner to load."""
    if (data is not None) != has_model:
        raise InputError("model and data go together: the model is evaluated on each subset's data. Give both.")
    if data is None:
        return []
    sources = labelled(
        list(data) if isinstance(data, np.ndarray) and data.ndim > 1 else data, "data", run["storage_options"]
    )
    if len(sources) != subsets:
        raise InputError(
            f"There are {subsets} subsets, but data for {len(sources)}. Give each its own, in the same order."
        )
    return [Share(one.label, one.source, one.storage_options) for one in assign(sources, run, AsPoints())]


def data_shares(
    data: Any, parts: int | None, by: str | None, run: RunOptions, default_parts: int | None = None
) -> tuple[list[Assignment], list[Share]]:
    """One table is not split yet, since a library's model is first built on all of it."""
    count = None if parts is None else whole_number("parts", parts, 1, _MOST_PARTS)
    listed = isinstance(data, list | str | os.PathLike) or (
        isinstance(data, tuple) and _are_parts(data, count or default_parts)
    )
    if not listed and (count := count or default_parts) is None:
        raise InputError("data is one table, so say how many parts to split it into: parts=8. Or give a list of parts.")
    given = labelled(data, "data", run["storage_options"]) if listed else [(label_of(data, "data"), data)]
    if len(given) > 1 and count not in (None, len(given)):
        raise InputError(f"parts is {count:,}, but the data are in {len(given):,} parts already. Leave parts out.")
    count = count or (default_parts if len(given) == 1 else None)
    assigned = assign(given, run, AsDraws())
    shares = [Share(one.label, one.source, one.storage_options, by, j << 40) for j, one in enumerate(assigned)]
    if count and count != len(given):
        whole, cut = shares[0], (shares[0].label, run["seed"])
        labels = (f"part {j + 1}" + f" of {whole.label}" * whole.remote for j in range(count))
        shares = [whole._replace(label=label, cut=cut) for label in labels]
    first = (assigned[index % len(assigned)] for index in range(len(shares)))
    return [replace(one, source=None, label=shares[j].label, index=j) for j, one in enumerate(first)], shares


def _are_parts(data: tuple[Any, ...], count: int | None) -> bool:
    """A tuple such as (x, y) is one table if it is to be split."""
    return count is None or not all(hasattr(one, "shape") and not hasattr(one, "columns") for one in data)


def read_here(source: Any, place: str, storage_options: dict[str, Any] | None, *, weight_column: bool = False) -> Table:
    """A table that the driver itself needs, such as the starting points."""
    label = label_of(source, place)
    if isinstance(source, Barycenter):
        return table_of(source, source.points, label)
    return read_table(source, label=label, weight_column=weight_column, storage_options=storage_options)


def table_of(result: Barycenter, points: Floats, label: str) -> Table:
    """With the result's names, unless they were made up. Release 0.1 did not record whether x1, x2 and so on were."""
    given = result._origin.named or tuple(result.names) != made_up_names(len(result.names))
    return Table(label, points, tuple(result.names) if given else None)


def outline(table: Table) -> Description:
    return Description(
        table.label, table.names, table.values.shape[1], len(table.values), "", table.notes, about=table.about
    )


def common_columns(measures: Sequence[Description]) -> tuple[list[str], list[Transform]]:
    """The coordinates' names, and what puts each measure's columns in that order. Unnamed ones go by position."""
    named = [one for one in measures if one.names is not None]
    matching = match_columns([one.label for one in named], [one.names or () for one in named]) if named else None
    for name, lacking in (matching.left_out if matching else {}).items():
        having, without = (next(one for one in named if (one.label in lacking) == side) for side in (False, True))
        raise InputError(
            f"{having.label} has a column {name!r}, and {without.label} has not: its columns are "
            f"{listing(without.names or ())}. Columns are matched by name, so give every measure the same ones, "
            "or choose them with columns (--columns)."
        )
    for one in measures:
        if one.dimension != measures[0].dimension:
            raise InputError(
                f"{one.label} has dimension {one.dimension}, but {measures[0].label} has dimension "
                f"{measures[0].dimension}. Give every measure the same number of columns, with one point to a row."
            )
    if matching is None:
        return list(made_up_names(measures[0].dimension)), [None] * len(measures)
    orders = iter(matching.columns)
    columns = [None if one.names is None else next(orders) for one in measures]
    transforms: list[Transform] = [
        None if order is None or order == one.names else partial(Table.select, names=order)
        for one, order in zip(measures, columns, strict=True)
    ]
    if any(transforms) and len(named) < len(measures):
        unnamed = next(one for one in measures if one.names is None)
        raise InputError(
            f"{unnamed.label} has no column names, and the others have theirs in different orders, so its order "
            "is unclear. Name its columns, or put the others' in one order."
        )
    return list(matching.names), transforms


def refuse_unused_weight_column(use: AsPoints, measures: Sequence[Description]) -> None:
    if use.weight_column is None:
        return
    for name in filter(None, (one.about.masses_name for one in measures)):
        with suppress(InputError):
            if find_parameters([name], [use.weight_column]):
                return
    raise InputError(
        f"No measure has a column {use.weight_column!r} for weight_column. {measures[0].label} has "
        f"{listing(measures[0].names or made_up_names(measures[0].dimension))}."
    )


def notes_of(measures: Sequence[Description]) -> list[str]:
    """Their own warnings, and one more if matching columns by position goes against names such as x2, x1."""
    notes, made_up = [note for one in measures for note in one.notes], made_up_names(measures[0].dimension)
    unnamed = [one for one in measures if one.names is None]
    shuffled = [one for one in measures if one.names != made_up and set(one.names or ()) == set(made_up)]
    if unnamed and shuffled:
        notes.append(
            f"{unnamed[0].label} has no column names of its own, so it was matched by position with "
            f"{shuffled[0].label}, whose columns are {listing(shuffled[0].names or ())}. If those are the names that "
            "raybary made up, put them in order."
        )
    return notes


def _paths(source: Any) -> tuple[str, ...]:
    return (os.fspath(source),) if _is_path(source) else source.paths if isinstance(source, Chains) else ()


def _for_owner(path: str) -> str:
    """An owner has another working folder, except in a job, whose files are in each node's own."""
    return path if os.environ.get("RAYBARY_JOB") else absolute(path)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _expanded(path: str, storage_options: dict[str, Any] | None) -> list[str]:
    if not has_pattern(path):
        return [path]
    if not (matches := expanded(path, storage_options)):
        raise InputError(f"No file matches {redact(path)}. Check the pattern, and the folder that you run from.")
    return [match for match in matches if not re.fullmatch(COMPANION, match)] or matches


def _file_size(location: Location, *, maybe_elsewhere: bool) -> int:
    try:
        info = location.info()
        files = [file.info() for file in location.files()] if info["type"] == "directory" else [info]
    except OSError as error:
        if maybe_elsewhere and location.local:  # the cluster's nodes may have it, and its owner will say if not
            return 0
        reason = (
            "does not exist" if isinstance(error, FileNotFoundError) else f"cannot be read: {error.strerror or error}"
        )
        raise InputError(redact(f"{location.label} {reason}. Check the path and your right to read it.")) from None
    return int(np.sum([file.get("size") or 0 for file in files]))
