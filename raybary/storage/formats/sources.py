"""From anything that holds points to a table."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from raybary.common import limits
from raybary.errors import InputError
from raybary.measures import Empirical, Table
from raybary.storage.filesystem import Location
from raybary.storage.formats.columns.masses import with_marked_masses
from raybary.storage.formats.columns.roles import without_bookkeeping, without_numbers_as_names
from raybary.storage.formats.files import read_chains, read_location
from raybary.storage.formats.readers import frames
from raybary.storage.formats.readers.numpy_files import from_array
from raybary.storage.formats.readers.variables import from_mapping, from_xarray

# Classes are known by package and name, so that none of these has to be installed or imported.
_CONVERTERS: dict[str, tuple[tuple[str, ...], Callable[[Any, str], Table]]] = {
    "pandas": (("DataFrame", "Series"), frames.from_pandas),
    "polars": (("DataFrame", "LazyFrame", "Series"), frames.from_polars),
    "pyarrow": (("Table", "RecordBatch", "Array", "ChunkedArray"), frames.from_arrow),
    "xarray": (("DataTree", "Dataset", "DataArray"), from_xarray),
    "arviz": (("InferenceData",), from_xarray),
}


@dataclass(frozen=True)
class Chains:
    """Files that are the chains of one measure, though they have no folder of their own."""

    paths: tuple[str, ...]


def read_table(source: Any, *, label: str, weight_column: bool, storage_options: dict[str, Any] | None = None) -> Table:
    """The columns of an array, a data frame, a dict of draws, an ArviZ object, a file or a folder of chains, unchecked.

    Messages call it `label`. With `weight_column`, a column named `weight` holds the masses and is no coordinate.
    """
    if isinstance(source, Empirical):
        return source.to_table(label)
    with limits.within_memory(label):
        if isinstance(source, str | os.PathLike):
            table = read_location(_location(os.fspath(source), storage_options), label)
        elif isinstance(source, Chains):
            files = [_location(path, storage_options) for path in source.paths]
            table = read_chains(files, [file.label for file in files], label)
        else:
            table = without_bookkeeping(_from_object(source, label))
        return without_numbers_as_names(with_marked_masses(table, weight_column))


def _location(uri: str, storage_options: dict[str, Any] | None) -> Location:
    if not uri or "\0" in uri:  # the empty path would be the working folder
        raise InputError(f"{uri!r} is not a path. Give a file or a folder.")
    return Location.of(uri, storage_options)


def _from_object(source: Any, label: str) -> Table:
    for kind in type(source).__mro__:
        classes, convert = _CONVERTERS.get(kind.__module__.partition(".")[0], ((), None))
        if convert and kind.__name__ in classes:
            return convert(source, label)
    if isinstance(source, Mapping) and not sparse.issparse(source):  # one sparse format is a dict
        return from_mapping(source, label)
    if isinstance(source, list | tuple) and source and all(isinstance(item, str | os.PathLike) for item in source):
        raise InputError(f"{label} is a list of paths or words. To read files as one measure, give their folder.")
    return from_array(source, label)
