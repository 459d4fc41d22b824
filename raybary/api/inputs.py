"""From the user's list of measures to one assignment for each owner, and from their columns to common ones."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from raybary.errors import InputError
from raybary.filesystem import Location, is_local, redact
from raybary.formats import match_columns, read_table
from raybary.formats.columns.names import listing
from raybary.measures.deferred import Deferred
from raybary.measures.table import Table
from raybary.options import RunOptions
from raybary.owners.cluster import cluster_available
from raybary.owners.protocol import Assignment, Description, Transform
from raybary.posterior import Part
from raybary.results import Barycenter


def labelled(measures: Any, argument: str, storage_options: dict[str, Any] | None) -> list[tuple[str, Any]]:
    """Each measure with what messages call it. A pattern stands for every file that it matches."""
    if _is_path(measures):
        measures = [measures]
    one_table = hasattr(measures, "columns") or hasattr(measures, "data_vars") or getattr(measures, "ndim", 3) < 3
    if one_table or isinstance(measures, Mapping) or not isinstance(measures, Iterable):
        raise InputError(f"{argument} must be a list, not one {type(measures).__name__}. Put it in brackets: [a, b].")
    found: list[tuple[str, Any]] = []
    for index, source in enumerate(measures):
        if _is_path(source):
            found += [(redact(path), path) for path in _expanded(os.fspath(source), storage_options)]
        else:
            found.append((label_of(source, f"{argument}[{index}]"), source))
    if not found:
        raise InputError(f"{argument} is empty. Give at least one.")
    return found


def label_of(source: Any, place: str) -> str:
    if _is_path(source):
        return redact(os.fspath(source))
    name = getattr(source.function if isinstance(source, Deferred) else source, "__name__", None)
    return f"{place} ({name})" if isinstance(name, str) and name.isidentifier() else place


def assign(measures: Sequence[tuple[str, Any]], run: RunOptions, *, weight_column: bool) -> list[Assignment]:
    on_cluster = run["backend"] != "threads" and cluster_available(run["address"])

    def assignment(index: int) -> Assignment:
        label, source = measures[index]
        footprint = getattr(getattr(source, "points", source), "nbytes", 0)
        if _is_path(source):
            source = os.fspath(source)
            footprint = _file_size(Location.of(source, run["storage_options"]), maybe_elsewhere=on_cluster)
            if is_local(source) and not os.environ.get("RAYBARY_JOB"):  # a job's files are in each node's own folder
                source = Location.of(source).path
        footprint = footprint if isinstance(footprint, int) else 0
        return Assignment(source, label, index, run["seed"], footprint, weight_column, run["storage_options"])

    if all(not _is_path(source) or is_local(os.fspath(source)) for _, source in measures):
        return [assignment(index) for index in range(len(measures))]
    with ThreadPoolExecutor(16) as pool:  # each look at object storage is a round trip
        return list(pool.map(assignment, range(len(measures))))


def data_parts(data: Any, has_model: bool, subsets: int, run: RunOptions) -> list[Part]:
    """Each subset's data, for its owner to load."""
    if (data is not None) != has_model:
        raise InputError("model and data go together: the model is evaluated on each subset's data. Give both.")
    if data is None:
        return []
    found = labelled(
        list(data) if isinstance(data, np.ndarray) and data.ndim > 1 else data, "data", run["storage_options"]
    )
    if len(found) != subsets:
        raise InputError(
            f"There are {subsets} subsets, but data for {len(found)}. Give each its own, in the same order."
        )
    return [Part(one.label, one.source, one.storage_options) for one in assign(found, run, weight_column=False)]


def read_here(source: Any, place: str, storage_options: dict[str, Any] | None, *, weight_column: bool = False) -> Table:
    """A table that the driver itself needs, such as the starting points."""
    label = label_of(source, place)
    if isinstance(source, Barycenter):
        return Table(label, source.points, own_names(source))
    return read_table(source, label=label, weight_column=weight_column, storage_options=storage_options)


def own_names(result: Barycenter) -> tuple[str, ...] | None:
    """None if its inputs had no names."""
    return None if result.names == _default_names(len(result.names)) else tuple(result.names)


def outline(table: Table) -> Description:
    return Description(table.label, table.names, table.values.shape[1], len(table.values), "", table.notes)


def common_columns(measures: Sequence[Description]) -> tuple[list[str], list[Transform]]:
    """The coordinates' names, and what puts each measure's columns in that order. Unnamed ones go by position."""
    named = [one for one in measures if one.names is not None]
    matching = match_columns([one.label for one in named], [one.names or () for one in named]) if named else None
    for name, lacking in (matching.left_out if matching else {}).items():
        having, without = (next(one for one in named if (one.label in lacking) == side) for side in (False, True))
        raise InputError(
            f"{having.label} has a column {name!r}, and {without.label} has not: its columns are "
            f"{listing(without.names or ())}. Columns are matched by name, so give every measure the same ones."
        )
    for one in measures:
        if one.dimension != measures[0].dimension:
            raise InputError(
                f"{one.label} has dimension {one.dimension}, but {measures[0].label} has dimension "
                f"{measures[0].dimension}. Give every measure the same number of columns, with one point to a row."
            )
    if matching is None:
        return _default_names(measures[0].dimension), [None] * len(measures)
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


def _default_names(dimension: int) -> list[str]:
    return [f"x{axis + 1}" for axis in range(dimension)]


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _expanded(path: str, storage_options: dict[str, Any] | None) -> list[str]:
    if not glob.has_magic(path) or path.startswith(("http://", "https://")):
        return [path]
    location = Location.of(path, storage_options)
    try:
        if location.local:  # spelled as a shell would have
            matches = [path] if location.exists() else sorted(glob.glob(os.path.expanduser(path), recursive=True))
        else:
            matches = []
        matches = matches or location.matches()
    except OSError as error:
        raise InputError(f"{location.label} cannot be listed: {error.strerror or error}. Check the path.") from None
    if not matches:
        raise InputError(f"No file matches {location.label}. Check the pattern, and the folder that you run from.")
    return matches


def _file_size(location: Location, *, maybe_elsewhere: bool) -> int:
    try:
        info = location.info()
        files = [file.info() for file in location.files()] if info["type"] == "directory" else [info]
    except OSError as error:
        if maybe_elsewhere and location.local:  # the cluster's nodes may have it, and its owner will say if not
            return 0
        reason = "does not exist" if isinstance(error, FileNotFoundError) else f"cannot be read ({error})"
        raise InputError(redact(f"{location.label} {reason}. Check the path.")) from None
    return int(np.sum([file.get("size") or 0 for file in files]))
