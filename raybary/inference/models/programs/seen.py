"""From the fitted rows to what the result keeps of them: each column's levels, and two typical values."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from raybary.inference.models.data import PartData, rows_of
from raybary.inference.models.fitted import ByColumn, Fitted
from raybary.inference.models.programs.separate.levels import Levels, padding_of
from raybary.inference.models.programs.traced import Traced
from raybary.inference.models.rows import Rows

_FEW_LEVELS = 50  # a column with so few may be coded as a number, whatever the parameters' lengths
_SAMPLED = 10_000  # rows that give the typical values


class Seen(NamedTuple):
    """Of one part."""

    fingerprint: str
    levels: dict[Any, Levels]
    categories: dict[Any, list[Any]]
    typical: dict[Any, list[Any]]

    @classmethod
    def of(cls, data: PartData, traced: Traced) -> Self:
        return cls.within(data, max((length for at in traced.coordinates.values() for length in at.shape), default=1))

    @classmethod
    def within(cls, data: PartData, longest: int) -> Self:
        """`longest` is that of the parameters' axes. A column with more levels cannot number their elements."""
        rows = rows_of(data.value, data.label)
        most = max(longest + 1, min(_FEW_LEVELS, len(rows) // 2))
        some = rows.take(np.unique(np.linspace(0, len(rows) - 1, _SAMPLED).astype(np.int64)))
        keys = [key for key in some.discrete() if len(some.levels(key)[1]) <= most and len(rows.levels(key)[1]) <= most]
        if longest > len(some) / 2:  # a number that is constant within many small groups is not seen to repeat
            keys += [key for key in rows.discrete() if key not in keys and len(rows.levels(key)[1]) <= most]
        coded = replace(rows, columns={key: rows.columns[key] for key in keys})
        levels = {key: Levels.of(coded, key, data.positions, None) for key in keys}
        categories = {key: list(x.cat.categories) for key, x in rows.columns.items() if hasattr(x, "cat")}
        typical = {key: levels[key].values[:2] if key in levels else _quartiles(some, key) for key in rows.columns}
        return cls(data.fingerprint(), levels, categories, typical)


def fitted_rows(
    parts: Sequence[Seen], padding: ByColumn | None = None, categories: ByColumn | None = None
) -> Fitted | None:
    """Parts that never meet have agreed on their `padding` and on some `categories` already."""
    if not parts:
        return None
    first = parts[0]
    levels = {key: [one.levels[key] for one in parts] for key in first.levels if all(key in x.levels for x in parts)}
    distinct = _as_json({key: list(dict.fromkeys(x for one in levels[key] for x in one.values)) for key in levels})
    typical = first.typical | {key: values[:2] for key, values in distinct.items()}
    return Fitted(
        first.fingerprint if len(parts) == 1 else "",
        distinct,
        _as_json(padding_of({key: levels[key] for key in distinct}) if padding is None else padding),
        _as_json({**first.categories, **(categories or {})}),
        _as_json(typical),
    )


def _quartiles(rows: Rows, key: Any) -> list[Any]:
    """Nothing, unless the column holds numbers."""
    with suppress(TypeError, ValueError, IndexError):
        if (column := np.asarray(rows.columns[key])).dtype.kind in "iuf":
            known = column[np.isfinite(column).reshape(len(column), -1).all(axis=1)]
            return np.quantile(known, [0.25, 0.75], axis=0, method="nearest").tolist()
    return []


def _as_json(columns: ByColumn) -> dict[Any, list[Any]]:
    """Without those that JSON would change, such as dates."""
    plain = {key: [x.item() if isinstance(x, np.generic) else x for x in values] for key, values in columns.items()}
    return {
        key: values
        for key, values in plain.items()
        if isinstance(key, str | int) and values and all(isinstance(x, str | int | float | list) for x in values)
    }
