"""How a text table is written, judged from its first lines: its delimiter, and which columns hold numbers."""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from raybary.common import limits
from raybary.errors import InputError
from raybary.storage.formats.text.cells import is_comma_number, is_number, is_word
from raybary.storage.formats.text.lines import Text

_DELIMITERS = ",;\t|"
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*+)"|((?:\[[^\[\]]{1,40}\]|[^ \t])+)')
_SAMPLE_LINES, _SAMPLE_BYTES = 200, 2**18


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    """A space stands for any run of spaces and tabs."""
    width: int
    """The cells in a row."""
    filled: int
    """The same, less the empty ones at the end."""
    numeric: tuple[int, ...]
    """The columns that mostly hold numbers."""
    lines: list[str]
    """The first records, which it was judged from."""
    rows: list[list[str]]
    """Their cells."""
    notes: tuple[str, ...]


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted.replace('""', '"') or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: next((index + 1 for index in reversed(range(len(cells))) if cells[index].strip()), 0)]


def find_dialect(text: Text) -> Dialect:
    sizes = np.cumsum((text.records.ends - text.records.starts)[:_SAMPLE_LINES])
    lines = list(text.records[: max(4, int(np.searchsorted(sizes, _SAMPLE_BYTES)))])
    delimiter, notes = _find_delimiter(lines, text.label)
    rows = [split(line, delimiter) for line in lines]
    limits.check_shape(text.label, 0, max(map(len, rows), default=0))
    numbers = [[index for index, cell in enumerate(row) if is_number(cell)] for row in rows]
    votes: Counter[int] = Counter()  # each number votes for the width of its row, so titles count for little
    for row, columns in zip(rows, numbers, strict=True):
        votes[len(row)] += len(columns)
    if not votes.total():
        raise InputError(_why_no_numbers(text, lines))
    width = votes.most_common(1)[0][0]
    typical = [index for index, row in enumerate(rows) if len(row) == width and numbers[index]]
    counts = Counter(column for index in typical for column in numbers[index])
    most = max(counts.values())
    numeric = tuple(sorted(column for column, count in counts.items() if 2 * count >= most))
    return Dialect(delimiter, width, max(len(trimmed(rows[index])) for index in typical), numeric, lines, rows, notes)


def _find_delimiter(lines: list[str], label: str) -> tuple[str, tuple[str, ...]]:
    starts = [line[:1000] for line in lines]
    present = [mark for mark in _DELIMITERS if mark == "," or any(mark in line for line in starts)]
    delimiter = max(present, key=lambda mark: _score(starts, mark))
    if not _explains(starts, delimiter) and _score(starts, " ") > _score(starts, delimiter):
        return " ", ()
    # One column with decimal commas looks like two columns of integers.
    first = next((index for index, line in enumerate(starts) if is_comma_number(line)), len(starts))
    body = "\n".join(starts[first:])
    if delimiter == "," and "," in body and all(is_comma_number(line) or _is_gap(line) for line in starts[first:]):
        one_name = first > 0 and all(len(split(line, ",")) == 1 for line in starts[:first])
        unlike_integers = re.search(r"(?m)^-0,|,0[0-9]", body) is not None
        if one_name and unlike_integers:
            return ";", ()
        if one_name or (unlike_integers and first == 0):
            return ";", (f"{label} was read as one column with decimal commas. If it has two, name both in a header.",)
    return delimiter, ()


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    """The digits that it leaves in well-formed numbers and, to break ties, how many numbers they make."""
    numbers = [cell for line in lines for cell in split(line, delimiter) if is_number(cell)]
    return sum(map(len, re.findall("[0-9]+", "".join(numbers)))), len(numbers)


def _explains(lines: list[str], delimiter: str) -> bool:
    """Whether the delimiter splits both header and rows, and leaves no cell of numbers separated by spaces."""
    rows = [split(line, delimiter) for line in lines]
    first = next((index for index, row in enumerate(rows) if any(map(is_number, row))), None)
    if first is None or any(len(row) == 1 for row in rows[max(first - 1, 0) : first + 1]):
        return False
    words = (cell.split() for row in rows[first:] for cell in row if is_word(cell))
    return not any(all(map(is_number, parts)) for parts in words)


def _is_gap(line: str) -> bool:
    return not is_word(line) and not is_number(line)


def _why_no_numbers(text: Text, lines: list[str]) -> str:
    if not lines:
        return f"{text.label} is empty: it has no rows. Check that the program that wrote it finished."
    if len(lines) == 1:
        return (
            f"{text.label} has no draws or points, only a header ({lines[0][:40]!r}). "
            "Check that the program that wrote it finished."
        )
    return (
        f"{text.label} has no numbers: line {text.records.numbers[1]}, for one, is {lines[1][:60]!r}. "
        "Give a table of numbers, with one row per point or draw."
    )
