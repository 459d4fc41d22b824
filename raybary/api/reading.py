"""The public functions that only read."""

import os
import warnings
from typing import Any

from raybary.api.inputs import read_here
from raybary.errors import RaybaryWarning
from raybary.measures.empirical import Empirical
from raybary.results import Barycenter, Posterior, from_stored
from raybary.storage import Location
from raybary.store import read_result


def read_draws(source: Any, *, storage_options: dict[str, Any] | None = None) -> Empirical:
    """Read draws as `combine` would: `points` is (n, D), with warm-up and the sampler's own columns left out.

    Args:
        source: The path or URI of a file or of a folder of chains, or an array, table, ArviZ or xarray object.
        storage_options: Options for fsspec.
    """
    table = read_here(source, "source", storage_options).checked()
    for note in table.notes:
        warnings.warn(note, RaybaryWarning, stacklevel=2)
    return Empirical.of(table)


def load(uri: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> Barycenter | Posterior:
    """Open the result that `out=` or `save` stored in a folder.

    Args:
        uri: The folder, or any fsspec URI.
        storage_options: Options for fsspec.
    """
    folder = Location.of(uri, storage_options)
    return from_stored(read_result(folder), folder.label)
