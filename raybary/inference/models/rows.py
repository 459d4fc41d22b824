"""The rows of a table of any kind. What is made from them is of the kind that the user gave."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas

from raybary.common.arrays import Integers


@dataclass(frozen=True, eq=False)
class Rows:
    columns: dict[Any, Any]
    """pandas series, or arrays with the rows along their first axis."""
    assemble: Callable[[dict[Any, Any]], Any]

    @classmethod
    def of(cls, data: Any, length: int | None = None) -> Self | None:
        """None if the data have no rows that we can find. Of a dict's arrays, the longest or those of this `length`."""
        package, kind = type(data).__module__.partition(".")[0], type(data).__name__
        if isinstance(data, pandas.DataFrame):
            columns = dict(data.reset_index(drop=True).items())
            return cls(columns, pandas.DataFrame) if 0 < len(columns) == data.shape[1] else None
        if (package, kind) in (("polars", "DataFrame"), ("pyarrow", "Table")):
            convert = type(data) if package == "polars" else type(data).from_pandas
            return cls(dict(data.to_pandas().items()), lambda columns: convert(pandas.DataFrame(columns)))
        if isinstance(data, np.ndarray) and data.dtype.names and not np.ma.isMaskedArray(data):
            arrays = {name: data[name] for name in data.dtype.names}
            return cls(arrays, lambda columns: np.rec.fromarrays(list(columns.values()), dtype=data.dtype))
        if isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1]:
            stack = np.ma.column_stack if np.ma.isMaskedArray(data) else np.column_stack
            return cls(dict(enumerate(data.T)), lambda columns: stack(list(columns.values())))
        if _is_array(data):
            return cls({0: _plain(data)}, lambda columns: columns[0])
        if not isinstance(data, Mapping | tuple):
            return None
        entries = dict(data if isinstance(data, Mapping) else enumerate(data))
        if (length := length or max(_lengths(data), default=None)) is None:
            return None
        columns = {key: _plain(one) for key, one in entries.items() if _is_array(one) and len(one) == length}
        if isinstance(data, Mapping):  # shorter entries, such as a number of levels, go to every part whole
            return cls(columns, lambda columns: entries | columns)
        pack = getattr(type(data), "_make", tuple)
        return cls(columns, lambda columns: pack((entries | columns).values()))

    @classmethod
    def by_length(cls, data: Any) -> list[Self]:
        """One table for each length that the arrays have, the longest first."""
        tables = (cls.of(data, length) for length in sorted(_lengths(data), reverse=True) or [0])
        return [table for table in tables if table]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def data(self) -> Any:
        return self.assemble(self.columns)

    def take(self, rows: Integers | Sequence[int]) -> Self:
        def taken(column: Any) -> Any:
            return column[np.asarray(rows)] if isinstance(column, np.ndarray) else _plain(column.iloc[rows])

        return replace(self, columns={key: taken(column) for key, column in self.columns.items()})

    def only(self, key: Any) -> Self:
        return replace(self, columns={key: self.columns[key]})

    def with_categories(self, categories: Mapping[Any, Sequence[Any]]) -> Self:
        known = {key: column for key, column in self.columns.items() if key in categories and hasattr(column, "cat")}
        return replace(
            self, columns=self.columns | {key: known[key].cat.set_categories(categories[key]) for key in known}
        )

    def starting_with(self, key: Any, values: Sequence[Any]) -> Self:
        """With these values in the first rows of one column."""
        old, new = self.columns[key], [*values, *self.columns[key][len(values) :]]
        widens = old.dtype.kind in "iub" and any(isinstance(value, float | np.floating) for value in values)
        if isinstance(old, np.ndarray):
            column: Any = np.array(new, None if old.dtype.kind in "SU" or widens else old.dtype)
        elif isinstance(old.dtype, pandas.CategoricalDtype) and not set(values) <= set(old.cat.categories):
            column = pandas.Series(new, dtype="category", name=old.name)
        else:
            column = pandas.Series(new, dtype=float if widens else old.dtype, name=old.name)
        return replace(self, columns=self.columns | {key: column})

    def levels(self, key: Any) -> tuple[Integers, list[Any]]:
        """A column's distinct values in the order of their first rows, and each row's number among them."""
        codes, levels = pandas.factorize(self.columns[key])
        return codes, list(levels)

    def discrete(self) -> list[Any]:
        """The columns that could number or name something."""
        return [key for key, column in self.columns.items() if column.ndim == 1 and _is_discrete(column)]

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for key, column in self.columns.items():
            flat = pandas.Series(column.ravel()) if isinstance(column, np.ndarray) else column
            flat = flat.astype(str) if flat.dtype == object else flat
            digest.update(repr(key).encode() + pandas.util.hash_pandas_object(flat, index=False).to_numpy().tobytes())
        return digest.hexdigest()


def _lengths(data: Any) -> set[int]:
    entries = data.values() if isinstance(data, Mapping) else data if isinstance(data, tuple) else ()
    return {len(one) for one in entries if _is_array(one)}


def _is_array(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0 or isinstance(value, list)


def _plain(column: Any) -> Any:
    return column.reset_index(drop=True) if isinstance(column, pandas.Series | pandas.DataFrame) else _as_array(column)


def _as_array(column: Any) -> np.ndarray:
    return column if np.ma.isMaskedArray(column) else np.asarray(column)


def _is_discrete(column: Any) -> bool:
    if column.dtype.kind == "f":
        values = np.asarray(column, float)
        return bool(np.all(values == np.rint(values))) or len(pandas.unique(values)) <= len(values) / 2
    return column.dtype.kind in "iubSUM" or (column.dtype.kind == "O" and all(map(np.isscalar, column[:100])))
