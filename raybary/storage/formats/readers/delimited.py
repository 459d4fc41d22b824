"""Tables in text files: CSV and its relatives."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from raybary.common import limits
from raybary.common.arrays import Integers
from raybary.errors import InputError
from raybary.measures import Layout, Table, Unreadable
from raybary.storage.formats.columns.roles import names_chain
from raybary.storage.formats.readers.frames import chain_codes
from raybary.storage.formats.text.cells import is_number, to_numbers
from raybary.storage.formats.text.dialect import Dialect, find_dialect, split, trimmed
from raybary.storage.formats.text.header import Header, find_header
from raybary.storage.formats.text.lines import Lines, Text


def read_delimited(text: Text, *, chains: bool = True) -> tuple[Table, Integers, list[pa.ChunkedArray]]:
    """The table, each row's line, and each column as it was written. A header that comes again starts a new chain.

    With `chains`, the labels in a column of chains become numbers.
    """
    dialect = find_dialect(text)
    header = find_header(text, dialect)
    rows, lengths, notes = _rows(text, dialect, header)
    limits.check_room(text.label, len(rows), dialect.width)
    columns = _split_regular(rows, dialect) or _split_ragged(rows, dialect, text.label)
    names = header.names
    if names is None:
        columns = [column for column in columns if not _is_blank(column)]
    elif header.row_names:
        names, columns = names[1:], columns[1:]
    if not columns:
        raise InputError(f"{text.label} has no named columns. Give it a header with a name for each column.")
    locate = partial(_line, rows.numbers)
    values, first_words, number_notes = to_numbers(
        columns, dialect.delimiter, lambda row: f"{text.label}, {locate(row)}"
    )
    unreadable: dict[str | int, Unreadable] = {}
    for index, row in first_words.items():
        if chains and names and names_chain(names[index]) and np.isnan(values[:, index]).all():
            values[:, index] = chain_codes(columns[index])
        else:
            unreadable[names[index] if names else index] = Unreadable.of(locate(row), columns[index][row].as_py())
    notes = (*dialect.notes, *header.notes, *number_notes, *notes)
    return Table(text.label, values, names, None, lengths, notes, locate, unreadable), rows.numbers, columns


def layout_of(text: Text, rows: Integers, width: int) -> Layout | None:
    """Empty lines among the `rows`, lines of bare delimiters, and rows that are commented out, all count as rows."""
    headers = text.records.numbers[text.records.numbers < rows[0]]
    content, first = text.records.content, int(headers[-1]) + 1 if len(headers) else int(rows[0])
    ends = np.append(np.flatnonzero(np.frombuffer(content.rstrip(b"\n "), np.uint8) == ord("\n")), len(content))
    skipped = np.ones(len(ends) + 1, bool)  # by line number
    skipped[:first] = False
    lasts = np.minimum(np.searchsorted(ends, text.records.ends) + 1, len(ends))  # a quoted cell may hold line breaks
    inside = np.bincount(text.records.numbers, minlength=len(ends) + 2) - np.bincount(
        lasts + 1, minlength=len(ends) + 2
    )
    skipped &= np.cumsum(inside)[:-1] == 0
    for number, line in zip(text.comments.numbers, text.comments, strict=True):
        skipped[number] &= _is_commented_row(line, width)
    if not skipped.any():
        return None
    return Layout(np.arange(len(rows)) + np.cumsum(skipped)[rows], len(rows) + int(skipped.sum()))


def _is_commented_row(line: str, width: int) -> bool:
    return any(
        len(cells := split(line.lstrip('"# '), mark)) == width and any(map(is_number, cells)) for mark in ",;\t| "
    )


def cut_off_note(text: Text) -> str:
    return (
        f"{text.label} is cut off in the middle of line {text.records.numbers[-1]}, which was left out. "
        "The program that wrote it may not have finished."
    )


def _line(numbers: Integers, row: int) -> str:
    return f"line {numbers[row]}"


def _rows(text: Text, dialect: Dialect, header: Header) -> tuple[Lines, tuple[int, ...], tuple[str, ...]]:
    """The records that are whole rows, the lengths of their chains, and a note if the last was cut off."""
    rows = text.records[header.start :]
    notes: tuple[str, ...] = ()
    may_be_cut = text.open_ended and len(rows) > 1
    if may_be_cut and len(split(next(iter(rows[-1:])), dialect.delimiter)) <= dialect.numeric[-1]:
        rows, notes = rows[:-1], (cut_off_note(text),)
    chains: tuple[int, ...] = ()
    if header.names and header.start and (repeats := rows.equal_to(text.records[header.start - 1 :])).any():
        chains = tuple(count for count in np.bincount(np.cumsum(repeats)[~repeats]).tolist() if count)
        rows = rows[~repeats]
    if len(rows) == 0:
        raise InputError(f"{text.label} has no draws or points below its header. Check the program that wrote it.")
    return rows, chains, notes


def _split_regular(rows: Lines, dialect: Dialect) -> list[pa.ChunkedArray] | None:
    """The columns as strings, if every row has the same number of cells."""
    content = rows.joined()
    if dialect.delimiter == " ":
        content = b"\n".join(b" ".join(line.split()) for line in content.split(b"\n"))
    titles = [str(index) for index in range(dialect.width)]
    block = max(2**22, 4 * int((rows.ends - rows.starts).max()), 4096 * dialect.width)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=titles, block_size=block, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=b'"' in content),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(titles, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns if table.num_rows == len(rows) else None  # a stray quote swallows rows


def _split_ragged(rows: Lines, dialect: Dialect, label: str) -> list[pa.ChunkedArray]:
    """The same where rows differ in empty cells or remarks at the end. Any other difference is an error."""
    batches, batch_rows = [], max(1, 2**18 // dialect.width)
    for start in range(0, len(rows), batch_rows):
        batch = rows[start : start + batch_rows]
        cells = [_cells(line, dialect, label, number) for line, number in zip(batch, batch.numbers, strict=True)]
        batches.append([pa.array(column, pa.string()) for column in zip(*cells, strict=True)])
    return [pa.chunked_array(chunks) for chunks in zip(*batches, strict=True)]


def _cells(line: str, dialect: Dialect, label: str, number: int) -> list[str]:
    cells = split(line, dialect.delimiter)
    if not trimmed(cells[dialect.width :]):
        cells = cells[: dialect.width]
    # Between spaces an empty cell leaves no trace, so a short row's cells could belong to any column.
    fewest = dialect.width if dialect.delimiter == " " else dialect.numeric[-1] + 1
    if not fewest <= len(cells) <= dialect.width:
        raise InputError(
            f"{label}, line {number}: it has {len(cells):,} value{'s' * (len(cells) != 1)} where other rows have "
            f"{dialect.width:,} ({line[:40]!r}). Correct that line, remove it, or start it with # if it is a remark."
        )
    return cells + [""] * (dialect.width - len(cells))


def _is_blank(column: pa.ChunkedArray) -> bool:
    return not column[0].as_py().strip() and pc.all(pc.equal(pc.utf8_trim_whitespace(column), "")).as_py()
