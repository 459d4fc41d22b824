"""A text file as lines, whatever its encoding and line ends, with comments and empty rows set apart."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np

from raybary.common import limits
from raybary.common.arrays import Integers, Mask
from raybary.errors import InputError
from raybary.storage.formats.text.cells import is_number

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, which it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FILLER = b' \t\f\v,;|"\xc2\xa0'  # all that an empty row of a spreadsheet holds
# A spreadsheet's #N/A or #DIV/0! is a value gone wrong, and to skip it as a comment would lose a row.
_COMMENT = re.compile(rb'[ \t]*"?#(?!N/A|NV\b|[A-Z/0]{3,8}[!?]|#{3,}"?[,;\t]"?[-0-9#])')
_OPEN_QUOTE = re.compile(rb'(?:^|[,;\t| ])"(?:[^"]|"")*+$')
_MOST_LINES_IN_A_CELL = 20
_JUDGED = 200  # records


@dataclass(frozen=True, eq=False)
class Lines:
    """Some lines of a file, held as offsets so that millions of them cost little."""

    content: bytes
    starts: Integers
    ends: Integers
    numbers: Integers
    """As an editor counts them."""

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[str]:
        return (decode(self.content[start:end]) for start, end in zip(self.starts, self.ends, strict=True))

    def __getitem__(self, which: slice | Mask | Integers) -> Self:
        return replace(self, starts=self.starts[which], ends=self.ends[which], numbers=self.numbers[which])

    def is_utf8(self) -> bool:
        lines = (self.content[start:end] for start, end in zip(self.starts, self.ends, strict=True))
        return all(decode(line).encode() == line for line in lines)

    def equal_to(self, other: Self) -> Mask:
        """Which are the same as the first line of `other`."""
        line = other.content[other.starts[0] : other.ends[0]]
        same = (self.ends - self.starts == len(line)) & (np.frombuffer(self.content, np.uint8)[self.starts] == line[0])
        same[same] = [self.content.startswith(line, start) for start in self.starts[same].tolist()]
        return same

    def joined(self) -> bytes:
        """As UTF-8, with a newline after each."""
        gaps = np.flatnonzero(self.starts[1:] != self.ends[:-1] + 1)
        runs = zip(self.starts[np.r_[0, gaps + 1]], self.ends[np.r_[gaps, -1]], strict=True)
        view = memoryview(self.content)
        content = b"\n".join([*(view[start:end] for start, end in runs), b""])
        return content if content.isascii() else decode(content).encode()


@dataclass(frozen=True, eq=False)
class Text:
    label: str
    records: Lines
    """The lines that are neither empty nor comments."""
    comments: Lines
    open_ended: bool
    """Whether the file stops in its last record, with no newline after it."""

    @classmethod
    def of(cls, content: bytes, label: str) -> Self:
        content = narrowed(content, label).rstrip(b"\0\x1a")  # what a crash, or DOS, leaves at the end
        if b"\0" in content:
            raise InputError(
                f"{label} is neither text nor a binary format that raybary reads (it has a zero byte at offset "
                f"{content.index(0):,}). Save it as CSV, Parquet, NetCDF or .npy."
            )
        if b"\r" in content:
            content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        lines = _lines(content, label)
        is_record, is_comment = _sort_lines(lines)
        is_row = _rows_among_comments(lines, is_record, is_comment)
        is_record, is_comment = is_record | is_row, is_comment & ~is_row
        records = _join_quoted(lines[is_record])
        return cls(label, records, lines[is_comment], len(records) > 0 and records.ends[-1] == len(content))


def narrowed(content: bytes, label: str) -> bytes:
    """UTF-16 and UTF-32 as UTF-8, and no byte-order mark. Other encodings agree on digits, so they can wait."""
    if encoding := _wide_encoding(content):
        try:
            content = codecs.getincrementaldecoder(encoding)().decode(content).encode()  # a cut may halve a character
        except UnicodeError:
            raise InputError(f"{label} starts as {encoding.upper()} text but is damaged. Save it as UTF-8.") from None
    return content.replace(b"\n" + codecs.BOM_UTF8, b"\n").removeprefix(codecs.BOM_UTF8)  # joined files have several


def decode(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="backslashreplace")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:4096:2], content[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def _lines(content: bytes, label: str) -> Lines:
    limits.check_memory(label, 4 * len(content) + 64 * content.count(b"\n"))
    ends = np.append(np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")), len(content))
    starts = np.append(0, ends[:-1] + 1)
    longest = int((ends - starts).argmax())
    if (length := int(ends[longest] - starts[longest])) > limits.MAX_LINE_BYTES:
        raise InputError(
            f"{label}, line {longest + 1}: it is {limits.in_units(length)} long, and the limit is "
            f"{limits.in_units(limits.MAX_LINE_BYTES)}. Put each point or draw on its own line, or use Parquet."
        )
    return Lines(content, starts, ends, np.arange(1, len(ends) + 1))[ends > starts]


def _sort_lines(lines: Lines) -> tuple[Mask, Mask]:
    """Which are records and which are comments. Only those that do not start like a number need a closer look."""
    is_record = np.isin(np.frombuffer(lines.content, np.uint8)[lines.starts], list(b"0123456789-"))
    is_comment = np.zeros_like(is_record)
    unclear = np.flatnonzero(~is_record)
    for index, start, end in zip(unclear, lines.starts[unclear].tolist(), lines.ends[unclear].tolist(), strict=True):
        line = lines.content[start:end]
        if _COMMENT.match(line):
            is_comment[index] = True
        elif line.strip(_FILLER) or line == b'""':  # the last is how pandas writes a NaN in a lone column
            is_record[index] = True
    return is_record, is_comment


def _rows_among_comments(lines: Lines, is_record: Mask, is_comment: Mask) -> Mask:
    """In a first column of text, such as addresses or colours, a cell may start with #. Its line fits the table."""
    is_row = np.zeros_like(is_comment)
    below = np.flatnonzero(is_comment & (np.cumsum(is_record) > 0))
    if not len(below):
        return is_row
    records = [_unquoted(line) for line in lines[is_record][:_JUDGED]]
    delimiter = max(";\t|,", key=lambda mark: sum(mark in line for line in records))
    cells = partial(str.split, sep=delimiter if delimiter in records[-1] else None)
    if any(is_number(start) for start, *_ in filter(None, map(cells, records))):
        return is_row
    for index, line in zip(below, lines[below], strict=True):
        start, *others = cells(_unquoted(line))
        fits = len(others) == len(cells(records[-1])) - 1 and any(map(is_number, others))
        is_row[index] = fits and start[:2] not in ("# ", "#")
    return is_row


def _unquoted(line: str) -> str:
    """Without the delimiters inside quotes."""
    return re.sub(r'"[^"]*"', lambda cell: re.sub("[,;\t| ]", "", cell[0]), line.strip(" "))


def _join_quoted(lines: Lines) -> Lines:
    """A quoted cell may hold line breaks. Such a record runs to the next line with an odd number of quotes."""
    if b'"' not in lines.content:
        return lines
    quotes = np.flatnonzero(np.frombuffer(lines.content, np.uint8) == ord('"'))
    odd = np.flatnonzero((np.searchsorted(quotes, lines.ends) - np.searchsorted(quotes, lines.starts)) % 2)
    ends, kept = lines.ends.copy(), np.ones(len(lines), bool)
    for first, last in pairwise(odd):
        opens = kept[first] and _OPEN_QUOTE.search(lines.content[lines.starts[first] : lines.ends[first]])
        if opens and last - first <= _MOST_LINES_IN_A_CELL:
            ends[first], kept[first + 1 : last + 1] = ends[last], False
    return replace(lines, ends=ends)[kept]
