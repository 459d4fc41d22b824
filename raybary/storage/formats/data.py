"""A subset's data, as the data frame that a model is given."""

import io
import os
from typing import Any

import numpy as np

from raybary.errors import InputError
from raybary.storage.filesystem import Location
from raybary.storage.formats.content import reading, unpacked
from raybary.storage.formats.files import read_bytes
from raybary.storage.formats.readers.delimited import read_cells
from raybary.storage.formats.text.lines import Text, narrowed


def read_data(source: Any, label: str, storage_options: dict[str, Any] | None) -> Any:
    """A path or URI names a Parquet file or a text table. Any other object is the data as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    import pandas

    content = unpacked(read_bytes(Location.of(source, storage_options), label), label)
    if content.startswith(b"PAR1"):
        with reading(label, "Parquet"):
            return pandas.read_parquet(io.BytesIO(content))
    if content.startswith((b"\x93NUMPY", b"\x89HDF", b"PK\x03\x04", b"{")):
        raise InputError(f"{label} is not a table in Parquet or CSV. Save it as one, or load it in a Deferred.")
    table, _, cells = read_cells(Text.of(narrowed(content, label), label))
    columns: dict[str | int, Any] = {}
    for index, (numbers, written) in enumerate(zip(table.values.T, cells, strict=True)):
        name = table.names[index] if table.names else index
        if name == "" and np.isnan(numbers).all() and name not in table.unreadable:  # a spreadsheet's margin
            continue
        columns[name.strip() if isinstance(name, str) else name] = _typed(numbers, written, name in table.unreadable)
    return pandas.DataFrame(columns)


def _typed(numbers: np.ndarray, written: Any, has_words: bool) -> Any:
    """Text stays text. Whole numbers become integers, so that they can index an array."""
    if has_words:
        words = written.to_pandas().str.strip()
        folded = words.str.casefold()
        return folded == "true" if folded.isin(["true", "false"]).all() else words
    return numbers.astype(np.int64) if np.all((numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)) else numbers
