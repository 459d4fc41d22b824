"""The public functions that only read."""

import os
from typing import Any

from raybary.errors import InputError, warn
from raybary.interface.api.inputs import read_here
from raybary.interface.results import Barycenter, Posterior, from_stored, write_file
from raybary.measures import Empirical
from raybary.storage.filesystem import Location, redact
from raybary.storage.formats import AsDraws, read_table, write_table
from raybary.storage.runs import read_result


def read_draws(source: Any, *, storage_options: dict[str, Any] | None = None) -> Empirical:
    """Read draws as `combine` would: `points` is (n, D), with warm-up and the sampler's own columns left out.

    Args:
        source: The path or URI of a file or of a folder of chains, or an array, table, ArviZ or xarray object.
        storage_options: Options for fsspec.

    Returns:
        An `Empirical`, with the parameters' names if the source has them.

    Raises:
        InputError: The source cannot be read, or holds a value that is not a finite number.
        RunError: Its storage stayed out of reach.

    Example:
        >>> raybary.read_draws({"lp__": [-3.1, -2.9], "mu": [0.4, 0.6]})
        <Empirical of 2 points in dimension 1: mu>
    """
    table = read_here(source, "source", storage_options)
    table = AsDraws(strict=False)(table, as_given=isinstance(source, Empirical)).checked()
    warn(*table.notes)
    return Empirical.of(table)


def load(uri: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> Barycenter | Posterior:
    """Open the result that `out=` or `save` stored in a folder.

    Args:
        uri: The folder, or any fsspec URI.
        storage_options: Options for fsspec.

    Returns:
        The `Barycenter` or `Posterior` that was stored.

    Raises:
        InputError: The folder holds no whole result, or one in a newer format.
        RunError: Its storage stayed out of reach.

    Example:
        >>> _ = raybary.barycenter([[0.0], [4.0]], size=1, out="average")
        >>> raybary.load("average").points
        array([[2.]])
    """
    folder = Location.of(uri, storage_options)
    return from_stored(read_result(folder), folder.label)


def map_file(uri: str, rows: str, measure: int, out: str, storage_options: dict[str, Any] | None) -> None:
    """What `raybary map` does."""
    if not isinstance(result := load(uri, storage_options=storage_options), Barycenter):
        raise InputError("That result is a posterior, and only a barycenter has maps. Give the folder of one.")
    table = read_table(rows, label=redact(rows), weight_column=False, storage_options=storage_options)
    file = Location.of(out, storage_options)
    write_file(file, write_table(result._mapped(table, measure), result.names, os.path.splitext(file.name)[1]))
