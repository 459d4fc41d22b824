"""Points and draws as files and ArviZ objects."""

import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from raybary.common.arrays import Floats
from raybary.errors import InputError, require
from raybary.storage.formats.columns.elements import SLASH_STAND_IN, are_integers, variables_of
from raybary.storage.formats.columns.roles import guarded
from raybary.storage.formats.text.cells import is_word

TABLE_EXTENSIONS = (".csv", ".parquet", ".npy", ".nc")
_WIDE = 1000  # columns
_CSV_BATCH = 2**22  # values that are turned into text at once


class Metadata(NamedTuple):
    """What ArviZ's formats can hold beside the values."""

    dimensions: Mapping[str, Sequence[str]] = {}
    """The names of each variable's axes, as the inputs or the model had them. Their labels keep their order."""
    attributes: Mapping[str, Any] = {}
    chains: int = 0
    """If the rows are Markov chains, one after another. Any rows that do not divide evenly are then left out."""
    divergent: Sequence[int] = ()


def write_table(values: Floats, names: Sequence[str], extension: str, metadata: Metadata | None = None) -> bytes:
    """The content of a file of this kind, which holds every bit of the (n, D) values."""
    writers: list[Callable[..., None]] = [_csv, _parquet, _npy, partial(_netcdf, metadata or Metadata())]
    if (write := dict(zip(TABLE_EXTENSIONS, writers, strict=True)).get(extension.lower())) is None:
        raise InputError(f"A table cannot be saved as {extension!r}. Use {', '.join(TABLE_EXTENSIONS)}.")
    stream = io.BytesIO()
    write(values, list(names), stream)
    return stream.getvalue()


def to_arviz(values: Floats, names: Sequence[str], metadata: Metadata | None = None) -> Any:
    """An InferenceData, or a DataTree from ArviZ 1.0 on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")  # 0.23 announces 1.0 when it is imported
        arviz = require("arviz", extra="arviz", purpose="to_arviz()")
    tree = _tree(values, list(names), metadata or Metadata())
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=tree.attrs, **{name: group.to_dataset() for name, group in tree.items()})
    return tree


def _arrow(values: Floats, names: list[str]) -> pa.Table:
    return pa.table(list(np.ascontiguousarray(values.T)), names=names)


def _csv(values: Floats, names: list[str], stream: io.BytesIO) -> None:
    import pyarrow.csv

    # Quotes keep a name whole whichever delimiter a spreadsheet expects, and tell a name like 2020 from a value.
    simple = all(re.fullmatch(r"[\w.\[\]]+", name) and is_word(name) for name in names)
    cells = names if simple else ['"' + guarded(name).replace('"', '""') + '"' for name in names]
    stream.write(f"{','.join(cells)}\n".encode())
    options = pyarrow.csv.WriteOptions(include_header=False, batch_size=_CSV_BATCH // max(len(names), 4 * _WIDE) + 1)
    pyarrow.csv.write_csv(_arrow(values, names), stream, options)


def _parquet(values: Floats, names: list[str], stream: io.BytesIO) -> None:
    import pyarrow.parquet

    # Draws seldom repeat, and a dictionary for each of many columns more than doubles the time.
    pyarrow.parquet.write_table(_arrow(values, names), stream, use_dictionary=len(names) <= _WIDE)


def _npy(values: Floats, names: list[str], stream: io.BytesIO) -> None:
    np.save(stream, values, allow_pickle=False)


def _netcdf(metadata: Metadata, values: Floats, names: list[str], stream: io.BytesIO) -> None:
    for module in ("h5netcdf", "h5py"):
        require(module, extra="netcdf", purpose="Writing NetCDF")
    _tree(values, names, metadata).to_netcdf(stream, engine="h5netcdf")


def _tree(values: Floats, names: list[str], metadata: Metadata) -> Any:
    """Indices become coordinates, so ArviZ prints each element under the name that it has here."""
    xarray = require("xarray", extra="netcdf", purpose="Writing NetCDF")
    count = metadata.chains if 0 < metadata.chains <= len(values) else 1
    length, given = len(values) // count, metadata.dimensions
    rows = {"chain": list(range(count)), "draw": list(range(length))}
    coordinates: dict[str, Any] = dict(rows)
    variables, layout, taken = {}, variables_of(names, given), set(names)
    for name, (columns, axes) in layout.items():
        title = name.replace("/", SLASH_STAND_IN)
        while title in coordinates or title in variables or title in ("", "."):
            title += "_"
        dimensions = [f"{title}_dim_{axis}" for axis in range(len(axes))]
        dimensions = [f"{dimension}_" if dimension in taken else dimension for dimension in dimensions]
        preferred = given[name] if name in given and len(given[name]) == len(axes) else dimensions.copy()
        for axis, (dimension, labels) in enumerate(zip(preferred, map(_coordinate, axes), strict=True)):
            # Two variables can share a name only if both kept the same labels.
            is_free = "/" not in dimension and dimension not in layout and dimension not in dimensions[:axis]
            if is_free and coordinates.get(dimension, labels) == labels:
                dimensions[axis] = dimension
            coordinates[dimensions[axis]] = labels
        draws = values[: count * length].take(columns, axis=1).reshape(count, length, *map(len, axes))
        variables[title] = (("chain", "draw", *dimensions), draws)
    attributes = {"inference_library": "raybary", **metadata.attributes}
    groups = {"/": xarray.Dataset(attrs=attributes), "posterior": xarray.Dataset(variables, coordinates, attributes)}
    if metadata.chains:
        diverging = np.isin(np.arange(count * length), metadata.divergent).reshape(count, length)
        groups["sample_stats"] = xarray.Dataset({"diverging": (tuple(rows), diverging)}, rows)
    return xarray.DataTree.from_dict(groups)


def _coordinate(labels: list[str]) -> list[int] | list[str]:
    return [int(label) for label in labels] if are_integers(labels) else labels
