"""New rows as the model must see them: after the fitted levels, and with a stand-in for whatever they lack."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas

from raybary.common.arrays import Integers
from raybary.inference.models.fitted import Fitted
from raybary.inference.models.programs.separate.levels import padded
from raybary.inference.models.rows import Rows

_LAST = "\U0010ffff"  # before a text, it sorts that after all others
_STRANGERS = 7


@dataclass(frozen=True, eq=False)
class NewRows:
    rows: Rows
    fitted: Fitted

    @property
    def skipped(self) -> int:
        """The made-up rows that come first."""
        return len(next(iter(self.fitted.padding.values()), ()))

    @cached_property
    def lacking(self) -> list[Any]:
        """The fitted columns that are absent, or have missing values. Only outcomes may be."""
        columns, typical = self.rows.columns, self.fitted.typical
        return [key for key in typical if key not in columns or np.any(pandas.isna(columns[key]))]

    @cached_property
    def unseen(self) -> dict[Any, list[Any]]:
        """The levels that no fitted row had."""
        known = {key: set(levels) for key, levels in self.fitted.levels.items() if key in self.rows.columns}
        unseen = {key: [_plain(x) for x in self.rows.levels(key)[1] if x not in known[key]] for key in known}
        return {key: levels for key, levels in unseen.items() if levels}

    def table(self, *, swapped: Collection[Any] = ()) -> Rows:
        """The stand-ins of the `swapped` columns take turns in the other order."""
        return self._after_padding(self._filled(swapped), np.arange(len(self.rows)))

    def among_strangers(self, *, bold: bool) -> tuple[Rows, int]:
        """In the opposite order, after rows with other values, and where they start. `bold` ones leave their range."""
        rows, count = self._filled(), len(self.rows)
        table = rows.take(np.concatenate([np.arange(count), np.arange(_STRANGERS) % count]))
        for key, column in table.columns.items():
            others = self.fitted.levels.get(key, [])[:1] or _extremes(column) * bold or self.fitted.typical.get(key)
            table = _with(table, key, np.arange(count, len(table)), others) if others else table
        order = np.append(np.arange(count, len(table)), np.arange(count)[::-1])
        return self._after_padding(table, order), self.skipped + _STRANGERS

    def take(self, rows: Integers | Sequence[int]) -> Self:
        return replace(self, rows=self.rows.take(rows))

    def with_known_levels(self, keys: Collection[Any], choice: int = 0) -> Self:
        """A fitted level takes the place of those columns' new ones."""
        return self._replacing({key: dict.fromkeys(self.unseen[key], self._level(key, choice)) for key in keys})

    def sorting_last(self) -> Self:
        """A model that numbers the levels in sorted order then keeps the numbers of the fitted ones."""
        texts = {key: levels for key, levels in self.unseen.items() if all(isinstance(x, str) for x in levels)}
        return self._replacing({key: {level: _LAST + level for level in levels} for key, levels in texts.items()})

    def _level(self, key: Any, choice: int) -> Any:
        return self.fitted.levels[key][choice % len(self.fitted.levels[key])]

    def _replacing(self, levels: Mapping[Any, Mapping[Any, Any]]) -> Self:
        rows = self.rows
        for key, new in levels.items():
            values = pandas.Series(np.asarray(rows.columns[key], object))
            places = np.flatnonzero(values.isin(list(new)))
            rows = _with(rows, key, places, [new[value] for value in values[places]])
        return replace(self, rows=rows)

    def _filled(self, swapped: Collection[Any] = ()) -> Rows:
        """The stand-ins take turns, since the model may scale its outcome."""
        rows, count = self.rows, len(self.rows)
        for key in self.lacking:
            values = self.fitted.typical[key][:: -1 if key in swapped else 1]
            missing = pandas.isna(np.asarray(rows.columns.get(key, [None] * count))).reshape(count, -1).any(axis=1)
            if missing.all():
                rows = replace(rows, columns=rows.columns | {key: np.asarray(values)[np.arange(count) % len(values)]})
            else:
                rows = _with(rows, key, np.flatnonzero(missing), values)
        return rows

    def _after_padding(self, rows: Rows, order: Integers) -> Rows:
        """In the columns that have no levels, the padding repeats the first row."""
        table = padded(rows, self.fitted.padding, order)
        for key, known in ((key, known) for key, known in self.fitted.categories.items() if key in table.columns):
            values = np.asarray(table.columns[key], object)
            new = sorted({*pandas.unique(values[pandas.notna(values)])} - {*known}, key=str)
            ordered = getattr(table.columns[key].dtype, "ordered", False)
            column = pandas.Series(pandas.Categorical(values, [*known, *new], ordered), name=key)
            table = replace(table, columns=table.columns | {key: column})
        return table


def _with(rows: Rows, key: Any, places: Integers, values: Sequence[Any]) -> Rows:
    """These rows take the values in turn."""
    column = rows.columns[key]
    old, new = np.asarray(column), np.asarray(values)
    numeric = old.dtype.kind in "biuf" and new.dtype.kind in "biuf"
    array = old.astype(np.result_type(old, new) if numeric else object)
    array[places] = new[np.arange(len(places)) % len(new)]
    array = array.astype(str) if old.dtype.kind == "U" else array
    column = array if isinstance(column, np.ndarray) or array.ndim > 1 else pandas.Series(array, name=key)
    return replace(rows, columns=rows.columns | {key: column})


def _extremes(column: Any) -> list[Any]:
    """Numbers beyond both ends, which keep the signs and keep a probability one."""
    if (values := np.asarray(column)).dtype.kind not in "iuf":
        return []
    low, high = values.min(axis=0), values.max(axis=0)
    is_probability = (low > 0) & (high < 1)
    above = np.where(is_probability, (1 + high) / 2, high + 2 * abs(high) + 1)
    below = np.where(low >= 0, low / 2, 2 * low)
    return list(
        np.array([above, above, below if values.dtype.kind == "f" else np.ceil(below)], values.dtype.kind + "8")
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
