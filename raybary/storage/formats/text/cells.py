"""Numbers as people write them: quoted, padded, with a decimal comma, with separators between thousands."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybary.common.arrays import Floats
from raybary.errors import InputError

_GAPS = " '’\u00a0\u202f\u2009"  # between thousands, whichever the decimal mark is
_PADDING = " \t\n\f\v\"'\u00a0\u202f\u200b\ufeff"
_OTHER = {".": ",", ",": "."}
_MISSING = r"(?i:|\.|na|n/a|#n/a|<na>|null|none|missing|[+-]?nan(\(ind\))?)"
_INFINITE = r"(?i:[+-]?inf(inity)?)"


def _pattern(mark: str) -> str:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{_OTHER[mark]}{_GAPS}][0-9]{{3}})+)"
    return rf"[+\-−]?({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eEdD][+\-−]?[0-9]+)?"  # Fortran writes 1.0D+00


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}
_EITHER = re.compile(f"{_NUMBER['.']}|{_NUMBER[',']}")
_NO_VALUE = re.compile(f"{_MISSING}|{_INFINITE}")


def is_number(cell: str) -> bool:
    cell = cell.strip(_PADDING)
    return not cell.endswith(",") and _EITHER.fullmatch(cell) is not None


def is_comma_number(cell: str) -> bool:
    return re.fullmatch(_NUMBER[","], cell.strip()) is not None and not cell.rstrip().endswith(",")


def is_word(cell: str) -> bool:
    """Neither a number nor something that stands in for one, such as NA."""
    return not is_number(cell) and not _NO_VALUE.fullmatch(cell.strip(_PADDING))


def to_numbers(
    columns: Sequence[pa.ChunkedArray], delimiter: str, place: Callable[[int], str]
) -> tuple[Floats, dict[int, int], list[str]]:
    """The cells as numbers or NaN, the row of each column's first word if any, and notes. `place` names a row."""
    values, first_words, notes = np.empty((len(columns[0]), len(columns))), dict[int, int](), list[str]()
    awkward = []
    for index, column in enumerate(columns):
        if (plain := _plain(column)) is None:
            awkward.append(index)
        else:
            values[:, index] = plain
    mark = "."
    if delimiter == ";" or any(pc.any(pc.match_substring(columns[index], ",")).as_py() for index in awkward):
        mark = _decimal_mark(columns, delimiter, place, notes)
    for index in awkward if mark == "." else range(len(columns)):
        values[:, index], first_word = _careful(columns[index], mark)
        if first_word >= 0:
            first_words[index] = first_word
    return values, first_words, notes


def _plain(column: pa.ChunkedArray) -> Floats | None:
    try:
        column[:8].cast(pa.float64())  # Arrow is slow to fail on a long column
        return column.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _matches(cells: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(cells, f"^({pattern})$")


def _careful(column: pa.ChunkedArray, mark: str) -> tuple[Floats, int]:
    """The column's numbers, and the row of its first word or -1."""
    cells = pc.utf8_trim(column, _PADDING)
    if mark == "." and (plain := _plain(cells)) is not None:
        return plain, -1
    readable = _matches(cells, f"{_NUMBER[mark]}|{_INFINITE}")
    all_readable = pc.all(readable).as_py()
    first_word = -1 if all_readable else pc.index(pc.or_(readable, _matches(cells, _MISSING)), False).as_py()
    cells = pc.if_else(readable, cells, "nan")
    for old, new in ((f"[{_OTHER[mark]}{_GAPS}]", ""), (",", "."), ("−", "-"), ("[dD]", "e")):
        if pc.any(pc.match_substring_regex(cells, old)).as_py():
            replace = pc.replace_substring if len(old) == 1 else pc.replace_substring_regex
            cells = replace(cells, old, new)
    return cells.cast(pa.float64()).to_numpy(), first_word


def _decimal_mark(
    columns: Sequence[pa.ChunkedArray], delimiter: str, place: Callable[[int], str], notes: list[str]
) -> str:
    """The mark that the file's numbers show. 1,234 could be either, but 0,5 or 1.234,5 anywhere settles it."""
    cells = pc.utf8_trim(pa.chunked_array([chunk for column in columns for chunk in column.chunks]), _PADDING)
    fits = {mark: _matches(cells, _NUMBER[mark]) for mark in _OTHER}

    def first(mask: pa.ChunkedArray) -> tuple[str, str] | None:
        index = pc.index(mask, True).as_py()
        return None if index < 0 else (place(index % len(columns[0])), cells[index].as_py()[:40])

    point, comma = (first(pc.and_not(fits[mark], fits[_OTHER[mark]])) for mark in ".,")
    if point and comma:
        raise InputError(
            f"{comma[0]}: {comma[1]!r} has a decimal comma, but {point[1]!r} ({point[0].rpartition(', ')[2]}) has a "
            "decimal point. Use one of them throughout."
        )
    if point or comma:
        return "." if point else ","
    with_point, with_comma = (first(pc.and_(fits["."], pc.match_substring(cells, mark))) for mark in ".,")
    if with_comma and (with_point or delimiter != ";"):
        raise InputError(
            f"{with_comma[0]}: {with_comma[1]!r} may have a decimal comma or a comma between thousands, and no other "
            "number settles it. Save the file with decimal points and nothing between thousands."
        )
    if ambiguous := with_comma or with_point:
        notes.append(
            f"{ambiguous[0]}: the mark in {ambiguous[1]!r} was read as a decimal mark, not as one between thousands."
        )
    return "," if with_comma else "."
