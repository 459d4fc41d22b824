"""pandas, polars and Arrow tables, and Parquet files."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybary.common import limits
from raybary.common.arrays import Floats
from raybary.measures import Table, Unreadable
from raybary.storage.formats.columns.elements import join_name
from raybary.storage.formats.columns.long import widened
from raybary.storage.formats.columns.masses import with_log_weights
from raybary.storage.formats.columns.roles import names_chain
from raybary.storage.formats.text.cells import is_word

FEATHER_MAGIC = rb"ARROW1\x00|FEA1\x00"
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null)
_STRINGS = (pa.types.is_string, pa.types.is_large_string)
_LISTS = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)


def from_pandas(source: Any, label: str) -> Table:
    """A DataFrame or Series. Its index only labels the rows, though it may say which chain each is from."""
    frame = source if source.ndim == 2 else source.to_frame()
    if list(frame.columns.names[1:]) == ["labels"]:  # anesthetic's LaTeX
        frame = frame.droplevel("labels", axis=1)
    items = list(frame.items())
    if any(isinstance(name, tuple) and name[0] == "posterior" for name, _ in items):  # ArviZ's groups, side by side
        posterior = [(name[1:], column) for name, column in items if name[:1] == ("posterior",)]
        logs = [("lp__", column) for name, column in items if name[:2] == ("sample_stats", "lp")]
        items = [item for item in items if isinstance(item[0], str)] + posterior + logs
    names = [_pandas_name(name) for name, _ in items]
    columns = [_arrow_column(column) for _, column in items]
    for level in frame.index.names:
        if isinstance(level, str) and names_chain(level) and level not in names:
            names.append(level)
            columns.append(_arrow_column(frame.index.get_level_values(level)))
    table = _from_columns(names, columns, len(frame), label)
    if type(source).__module__.startswith("anesthetic.") and "weights" in frame.index.names:
        with np.errstate(divide="ignore"):
            return with_log_weights(table, np.log(frame.index.get_level_values("weights").to_numpy(np.float64)))
    return table


def from_polars(source: Any, label: str) -> Table:
    frame = source.collect() if hasattr(source, "collect") else source
    return from_arrow((frame.to_frame(frame.name or "0") if hasattr(frame, "to_frame") else frame).to_arrow(), label)


def from_arrow(source: Any, label: str) -> Table:
    if isinstance(source, pa.Array | pa.ChunkedArray):
        source = pa.table({"0": source})
    index = (source.schema.pandas_metadata or {}).get("index_columns", [])
    kept = [position for position, name in enumerate(source.column_names) if name not in index or names_chain(name)]
    source = source.select(kept)
    return _from_columns(source.column_names, source.columns, source.num_rows, label)


def read_parquet(content: bytes, label: str) -> Table:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    limits.check_room(label, file.metadata.num_rows, file.metadata.num_columns)
    groups = (file.metadata.row_group(index) for index in range(file.num_row_groups))
    limits.check_memory(label, sum(group.total_byte_size for group in groups))
    table = file.read(use_threads=False)
    table.validate(full=True)
    return from_arrow(table, label)


def read_feather(content: bytes, label: str) -> Table:
    return from_arrow(feather_table(content, label), label)


def feather_table(content: bytes, label: str) -> pa.Table:
    from pyarrow import feather

    (table := feather.read_table(pa.BufferReader(content), use_threads=False)).validate(full=True)
    limits.check_room(label, table.num_rows, table.num_columns)
    return table


def chain_codes(column: pa.ChunkedArray) -> Floats:
    """A number for each distinct label, such as "chain:1"."""
    return pc.index_in(column, pc.unique(column)).to_numpy(zero_copy_only=False).astype(np.float64)


def _pandas_name(name: Any) -> str:
    """ArviZ's to_dataframe() titles a column ("theta[0]", "Choate")."""
    if isinstance(name, tuple) and len(name) > 1 and "[" in str(name[0]):
        return join_name(str(name[0]).partition("[")[0], name[1:])
    return str(name[0] if isinstance(name, tuple) and len(name) == 1 else name)


def _arrow_column(column: Any) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # sparse, byte-swapped, complex, or a mixture of objects
        items = column.tolist()
        strays = [None if item is None or isinstance(item, int | float) else str(item) for item in items]
        return pa.array(strays) if any(strays) else pa.array(np.array(items, dtype=np.float64))


def _from_columns(names: Sequence[str], columns: Sequence[Any], rows: int, label: str) -> Table:
    flat = [pair for name, column in zip(names, columns, strict=True) for pair in _flattened(name, column, label)]
    limits.check_room(label, rows, len(flat))
    values = np.empty((rows, len(flat)))
    unreadable: dict[str | int, Unreadable] = {}
    for index, (name, column) in enumerate(flat):
        if (numbers := _numbers(column)) is not None:
            values[:, index] = numbers
        elif names_chain(name):
            values[:, index] = chain_codes(column)
        else:
            values[:, index] = np.nan
            if column.null_count < rows:
                unreadable[name] = _first_unreadable(column)
    table = Table(label, values, tuple(name for name, _ in flat), unreadable=unreadable)
    return widened(table, [column for _, column in flat])


def _first_unreadable(column: Any) -> Unreadable:
    """One word makes a whole column text, so that word is the cell to show."""
    row = pc.index(column.is_valid(), True).as_py()
    if not any(test(column.type) for test in _STRINGS):
        return Unreadable.of(f"row {row}", str(column[row]), str(column.type))
    row = next((row for row, cell in enumerate(column) if cell.is_valid and is_word(cell.as_py())), row)
    return Unreadable.of(f"row {row}", column[row].as_py())


def _flattened(name: str, column: Any, label: str) -> list[tuple[str, Any]]:
    """A column whose cells are lists of one length is a vector: beta[0], beta[1] and so on."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if any(test(column.type) for test in _LISTS) and column.null_count == 0:
        lengths = pc.unique(pc.list_value_length(column)).to_pylist()
        if len(lengths) == 1 and lengths[0]:
            limits.check_shape(label, len(column), lengths[0])
            return [(join_name(name, [index]), pc.list_element(column, index)) for index in range(lengths[0])]
    return [(name, column)]


def _numbers(column: Any) -> Floats | None:
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # the direct cast is not correctly rounded
    elif not any(test(column.type) for test in _NUMERIC):
        return None
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
