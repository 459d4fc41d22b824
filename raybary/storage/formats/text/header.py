"""Finding a text table's header among titles, comments and rows."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

from raybary.errors import InputError
from raybary.storage.formats.columns.names import listing
from raybary.storage.formats.columns.roles import unguarded
from raybary.storage.formats.text.cells import is_number, is_word
from raybary.storage.formats.text.dialect import Dialect, split, trimmed
from raybary.storage.formats.text.lines import Lines, Text

_INTEGER = re.compile(r"\s*[0-9]{1,18}\s*")
_SETTING = re.compile(r"#\w+=")


@dataclass(frozen=True)
class Header:
    start: int
    """The first record that is a row."""
    names: tuple[str, ...] | None = None
    """One for each cell of a row."""
    row_names: bool = False
    """Whether a row's first cell only names it."""
    notes: tuple[str, ...] = ()


def find_header(text: Text, dialect: Dialect) -> Header:
    rows = dialect.rows
    first_row = next((index for index, row in enumerate(rows) if _is_data(row, dialect)), len(rows) - 1)
    above = {index: _names_in(dialect.lines[index], dialect) for index in range(first_row)}
    wordy = [index for index, names in above.items() if _is_wordy(names, dialect)]
    if fitting := [index for index in wordy if dialect.filled <= len(above[index]) <= dialect.width]:
        # The first one wins, so that a damaged row after it is reported, unless it reads like a title.
        index = next((index for index in fitting[:-1] if not _reads_like_title(index, text, dialect)), fitting[-1])
        header = _header(index + 1, above[index], text.records[index : index + 1], text, dialect)
        if index == fitting[0]:
            return header
        title, chosen = text.records.numbers[[fitting[0], index]]
        return _noting(header, f"{text.label}: line {chosen} was read as the header, and line {title} as a title.")
    for index in range(max(first_row - 1, 0), first_row + 1):
        if numbered := _header_of_numbers(index, text, dialect):
            return numbered
    if wordy and (short := _short_header(wordy[-1], above[wordy[-1]], text, dialect)):
        return short
    if wordy and len(above[wordy[-1]]) > 1:
        raise InputError(
            f"{text.label}, line {text.records.numbers[wordy[-1]]}: the header has {len(above[wordy[-1]]):,} names, "
            f"but line {text.records.numbers[first_row]} has {dialect.filled:,} values. Give each column one name, and "
            "if numbers have decimal commas, put semicolons between them."
        )
    return _no_header(next(index for index in range(first_row + 1) if index not in wordy), text, dialect)


def _is_data(row: list[str], dialect: Dialect) -> bool:
    cells = [row[index] for index in dialect.numeric if index < len(row)]
    if len(cells) < len(dialect.numeric) or not any(cell.strip() for cell in cells):
        return False
    return (is_number(cells[0]) and len(row) == dialect.width) or not any(map(is_word, cells))


def _is_wordy(names: list[str], dialect: Dialect) -> bool:
    numbers = any(is_number(names[index]) for index in dialect.numeric if index < len(names))
    return any(map(is_word, names)) and not (numbers and dialect.filled - 1 <= len(names) <= dialect.width)


def _reads_like_title(index: int, text: Text, dialect: Dialect) -> bool:
    """A sentence can have as many parts as a narrow table has columns."""
    if dialect.lines[index].startswith("sep="):  # a hint to Excel
        return True
    if text.records.numbers[index + 1] > text.records.numbers[index] + 1:  # set apart by an empty line
        return True
    line, next_line = dialect.lines[index].strip(), dialect.lines[index + 1]
    if line.count(", ") == dialect.width - 1 > 0 and ", " not in next_line:
        return True
    if (dialect.delimiter == " " or dialect.width == 1) and re.match("[A-Z][A-Za-z]{2}", line):
        return True
    has_phrase = any(" " in cell.strip() for cell in dialect.rows[index])
    return dialect.width <= 2 and has_phrase


def _names_in(line: str, dialect: Dialect) -> list[str]:
    cells = trimmed(split(line, dialect.delimiter))
    if len(cells) > dialect.width and dialect.delimiter == ",":  # theta[1,2] may have been written without quotes
        return trimmed(re.split(r",(?![^\[\]]{1,40}\])", line.replace('"', "")))
    if len(cells) > dialect.width and dialect.delimiter == " ":  # aligned columns, with spaces in their names
        aligned = re.split(r"\s{2,}|\t", line.strip())
        return aligned if len(aligned) == dialect.width else cells
    return cells


def _header(start: int, cells: list[str], line: Lines, text: Text, dialect: Dialect) -> Header:
    names = [unguarded(cell) for cell in cells] + [""] * (dialect.width - len(cells))
    header = Header(start, tuple(names), not names[0].strip() and _quotes_first_cell(dialect.lines[start:]))
    if line.is_utf8():
        return header
    return _noting(
        header,
        f"{text.label} is not UTF-8, so its names were read as Windows-1252 (Western European): "
        f"{listing([name for name in names if not name.isascii()] or names)}. If that is wrong, save it as UTF-8.",
    )


def _noting(header: Header, note: str) -> Header:
    return replace(header, notes=(*header.notes, note))


def _quotes_first_cell(lines: list[str]) -> bool:
    """R quotes its row names and leaves its numbers bare."""
    return all(line.startswith('"') for line in lines) and not all(line.rstrip().endswith('"') for line in lines)


def _counts_up(cells: list[str]) -> bool:
    return all(map(_INTEGER.fullmatch, cells)) and all(int(b) == int(a) + 1 for a, b in pairwise(cells))


def _header_of_numbers(index: int, text: Text, dialect: Dialect) -> Header | None:
    """Names that look like values: quoted above bare rows, or the 0, 1, 2 of a frame made from a bare array."""
    cells, later = dialect.rows[index], dialect.lines[index + 1 :]
    if len(cells) != dialect.width or not later:
        return None
    header = _header(index + 1, cells, text.records[index : index + 1], text, dialect)
    if dialect.lines[index].count('"') >= 2 * len(cells) and not any('"' in line for line in later):
        return header
    numbered = [column for column, cell in enumerate(cells) if is_number(cell)]
    if not numbered or not _counts_up([cells[column] for column in numbered]):
        return None
    from_zero = int(cells[numbered[0]]) == 0
    if from_zero and numbered == list(range(1, len(cells))) and not cells[0].strip():
        return header
    below = [row[column] for row in dialect.rows[index + 1 :] for column in numbered if column < len(row)]
    unlike_rows = not any(map(_INTEGER.fullmatch, below))
    if unlike_rows and any(is_word(cells[column]) for column in dialect.numeric):
        return header
    if not from_zero or len(numbered) < len(cells):
        return None
    line = f"{text.label}, line {text.records.numbers[index]}: {dialect.lines[index][:20]!r}"
    if unlike_rows and len(later) > 2:
        return _noting(header, f"{line} was read as pandas' column numbers. If it is a point, add a header above it.")
    if len(cells) > 2:
        return Header(index, notes=(f"{line} was read as a point. If it numbers the columns, remove it.",))
    return None


def _short_header(index: int, cells: list[str], text: Text, dialect: Dialect) -> Header | None:
    """R's write.table gives its column of row names no cell in the header."""
    if len(cells) != dialect.filled - 1:
        return None
    header = replace(_header(index + 1, ["", *cells], text.records[index : index + 1], text, dialect), row_names=True)
    firsts = [row[0] for row in dialect.rows[index + 1 :] if row]
    if _quotes_first_cell(dialect.lines[index + 1 :]) or all(map(is_word, firsts)):
        return header
    blank = dialect.lines[index].startswith(" ") and firsts == ["0", "1"][: len(firsts)]  # pandas, with spaces between
    if blank or (len(firsts) > 2 and _counts_up(firsts)):
        return _noting(header, f"{text.label}: the header is one name short, so column 1 was read as row numbers.")
    return None


def _no_header(start: int, text: Text, dialect: Dialect) -> Header:
    """NumPy's savetxt puts the names in the last comment above the rows, and CosmoSIS in the first."""
    comments = text.comments[text.comments.numbers < text.records.numbers[start]]
    # Between spaces, a title's words would pass for names, so there the first comment counts only above settings.
    first_counts = dialect.width > 1 and (dialect.delimiter != " " or any(map(_SETTING.match, comments[1:2])))
    for comment, is_last in [(comments[-1:], True), (comments[:1], False)][: min(len(comments), 1 + first_counts)]:
        names = _names_in(next(iter(comment)).strip().lstrip("#"), dialect)
        one_word_each = all(re.fullmatch(r"\s*[^\s:=]*\s*", name) for name in names)
        listed = is_last and len(names) > 1 and dialect.delimiter != " "
        if dialect.filled <= len(names) <= dialect.width and _is_wordy(names, dialect) and (one_word_each or listed):
            return _header(start, names, comment, text, dialect)
    if start == 0:
        return Header(0)
    title = f"line {text.records.numbers[start - 1]} ({dialect.lines[start - 1][:40]!r})"
    return Header(start, notes=(f"{text.label}: {title} was read as a title, so the columns have no names.",))
