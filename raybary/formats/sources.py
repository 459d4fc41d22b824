"""From anything that holds points to a table."""

import io
import os
from typing import Any

import numpy as np

from raybary.errors import InputError
from raybary.formats import frames
from raybary.formats.columns import with_masses, without_bookkeeping
from raybary.measures.empirical import Empirical
from raybary.measures.numbers import as_points
from raybary.measures.table import Table
from raybary.storage import Location


def read_table(source: Any, *, label: str, weight_column: bool, storage_options: dict[str, Any] | None = None) -> Table:
    """The source's columns, unchecked."""
    if isinstance(source, Empirical):
        return source.to_table(label)
    if isinstance(source, str | os.PathLike):
        table = _read_file(Location.of(source, storage_options), label)
    elif hasattr(source, "iloc"):
        table = frames.from_pandas(source, label)
    else:
        table = Table(label, as_points(source, label))
    return with_masses(without_bookkeeping(table), weight_column)


def _read_file(location: Location, label: str) -> Table:
    import pyarrow.csv

    try:
        content = location.read()
    except OSError as error:
        raise InputError(f"{label} cannot be read: {error.strerror}. Check the path.") from None
    if content.startswith(b"PAR1"):
        return frames.read_parquet(content, label)
    if content.startswith(b"\x93NUMPY"):
        return Table(label, as_points(np.load(io.BytesIO(content)), label))
    lines = [line for line in content.splitlines() if not line.startswith(b"#")]
    return frames.from_arrow(pyarrow.csv.read_csv(io.BytesIO(b"\n".join(lines))), label)
