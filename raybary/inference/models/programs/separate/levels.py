"""A model may count or number the levels of a column, so that a part with fewer levels would mean another model.

Every part then starts with the same *padding*: rows that show all the levels in order. Their terms are cut away again.
"""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.programs.traced import Traced
from raybary.inference.models.rows import Rows

Padding = Mapping[Any, Sequence[Any]]
"""Some columns' values in the first rows."""
_PROBED = 6  # rows


class Levels(NamedTuple):
    """Of one column in one part."""

    values: list[Any]
    places: list[int]
    """Of their first rows, in all the data."""
    attributes: dict[Any, list[Any]]
    """The columns that are constant within each level, such as a county's uranium."""
    nested: bool
    """Whether each level lies in one group."""

    @classmethod
    def of(cls, rows: Rows, column: Any, positions: Integers | int, by: str | None) -> "Levels":
        codes, values = rows.levels(column)
        firsts, known = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :], codes >= 0

        def is_constant(key: Any) -> bool:
            other = rows.levels(key)[0]
            return bool(np.all(other[firsts[codes[known]]] == other[known]))

        # With one row for each level every column would be constant, and the rows would leave their owner.
        others = [
            key for key, one in rows.columns.items() if key != column and one.ndim == 1 and len(values) < len(rows)
        ]
        attributes = {key: list(rows.take(firsts).columns[key]) for key in others if is_constant(key)}
        places = positions + firsts if isinstance(positions, int) else positions[firsts]
        return cls(values, places.tolist(), attributes, by is not None and is_constant(by))


def padding_of(levels: Mapping[Any, Sequence[Levels]]) -> Padding:
    """From each part's levels of each column. They are in the order of their first rows, as in a full run."""
    ordered = {}
    for column, parts in levels.items():
        placed = sorted((pair for one in parts for pair in zip(one.places, one.values, strict=True)), key=itemgetter(0))
        if distinct := list(dict.fromkeys(value for _, value in placed)):
            ordered[column] = distinct
    padding: dict[Any, list[Any]] = {}
    for column in sorted(ordered, key=lambda column: -len(ordered[column])):
        if column not in padding:  # or it is an attribute of a finer column, and then in order already
            attributes = _attributes(levels[column])
            shown = {key: [known[value] for value in ordered[column]] for key, known in attributes.items()}
            finer = {key: values for key, values in shown.items() if key not in padding}
            padding |= finer | {column: ordered[column]}
    count = max(map(len, padding.values()), default=0)
    return {key: [*values, *[values[0]] * (count - len(values))] for key, values in padding.items()}


def padded(rows: Rows, padding: Padding, chosen: Integers, filler: int = 0) -> Rows:
    """The padding, and then the chosen rows. In its other columns the padding repeats the row `filler`."""
    rows = rows.take(np.append(np.full(len(next(iter(padding.values()), ())), filler), chosen).astype(np.int64))
    for column, values in padding.items():
        rows = rows.starting_with(column, values) if column in rows.columns else rows
    return rows


def counted_columns(
    build: Callable[[Any], Traced], rows: Rows, numbers: Mapping[str, Floats], columns: Sequence[Any]
) -> list[Any]:
    """Those for which a row's meaning depends on the levels in the other rows."""
    if not columns or _stand_alone(build, rows, numbers, columns):
        return []
    halves = (columns[: len(columns) // 2], columns[len(columns) // 2 :])
    return [key for half in halves for key in counted_columns(build, rows, numbers, half)] if halves[0] else [*columns]


def other_level(levels: Sequence[Any]) -> Any:
    """A value like these, which is none of them."""
    if not levels or isinstance(last := levels[-1], bool | np.bool_):
        return not (levels and levels[0])
    if isinstance(last, str):
        return max(levels, key=len) + "_"
    try:
        return min(levels) - 1 if min(levels) > 0 else max(levels) + 1
    except TypeError:
        return last + pandas.Timedelta(days=1) if isinstance(last, pandas.Timestamp) else last


def _attributes(parts: Sequence[Levels]) -> dict[Any, dict[Any, Any]]:
    """Those on which all the parts agree, by level."""
    agreed = {}
    for key in parts[0].attributes:
        if all(key in one.attributes for one in parts):
            pairs = [pair for one in parts for pair in zip(one.values, one.attributes[key], strict=True)]
            if len(known := dict(pairs)) == len(set(pairs)):
                agreed[key] = known
    return agreed


def _stand_alone(build: Callable[[Any], Traced], rows: Rows, numbers: Mapping[str, Floats], columns: Sequence) -> bool:
    """Some rows are taken twice, with these columns at a first or a second level: (1, 1), (2, 2), (1, 2) and (2, 1)."""
    spaced, logs, shapes = np.linspace(0, len(rows) - 1, _PROBED).astype(np.int64), [], set()
    levels = {column: rows.levels(column)[1] for column in columns}
    pairs = {column: [*known[:2], other_level(known[:2]), other_level(known[:2])] for column, known in levels.items()}
    for choices in ((0, 0), (1, 1), (0, 1), (1, 0)):
        probe = rows.take(np.tile(spaced, 2))
        for column, pair in pairs.items():
            probe = probe.starting_with(column, [pair[choice] for choice in choices for _ in spaced])
        try:
            traced = build(probe.data)
        except InputError:  # a made-up level, or too few of them
            return False
        arrays = zip(traced.terms, traced.terms_at(traced.coordinates.join(numbers)), strict=True)
        logs.append(sum(array.sum() for terms, array in arrays if terms.observed))
        shapes.add((*((name, at.shape) for name, at in traced.coordinates.items()),))
    gap = abs(logs[0] + logs[1] - logs[2] - logs[3]) if np.isfinite(logs).all() else np.nan
    return len(shapes) == 1 and bool(gap <= 1e-9 * np.abs(logs).max())
