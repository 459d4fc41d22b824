"""A user's data as the data frame that a model is given. No column is bookkeeping, and no cell is changed unsaid."""

import io
import json
import re
from collections import Counter
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.filesystem import Location
from raybary.storage.formats.content import reading, unpacked
from raybary.storage.formats.files import read_bytes
from raybary.storage.formats.readers.delimited import layout_of, read_delimited
from raybary.storage.formats.readers.frames import FEATHER_MAGIC, feather_table
from raybary.storage.formats.readers.spreadsheets import is_spreadsheet, sheet_as_text
from raybary.storage.formats.text.cells import is_word
from raybary.storage.formats.text.lines import Text, narrowed

if TYPE_CHECKING:
    import pandas

_IDENTIFIER = re.compile(r"(?i:(.*[._ ])?(id|code|key|zip|postcode|no|nr|number|group|label))|.*[a-z](ID|Id)")
_SUMMARY = re.compile(r"(?i)\W*(grand |overall )?(totals?|totale?|totaal|sum|summe|suma|somme|gesamt|mean|average)\W*")
_ROUNDED = 1e-3  # of a total, as a spreadsheet shows it
_MOST_SUMMARIES = 3
_FEWEST_ROWS = 5  # among which a last row that is their sum is no accident


class DataFile(NamedTuple):
    value: Any
    lines: Integers | None = None
    """Of the rows, if it is text."""
    notes: tuple[str, ...] = ()


def read_data(uri: Any, label: str, storage_options: dict[str, Any] | None, by: str | None = None) -> DataFile:
    """A table in Parquet, Feather, a spreadsheet or text. Or a JSON object, as Stan's."""
    import pandas

    content, notes = unpacked(read_bytes(Location.of(uri, storage_options), label), label), tuple[str, ...]()
    if content.startswith(b"PAR1"):
        with reading(label, "Parquet"):
            return DataFile(pandas.read_parquet(io.BytesIO(content)))
    if re.match(FEATHER_MAGIC, content):
        with reading(label, "Feather"):
            frame = feather_table(content, label).to_pandas()
        _refuse_repeated(list(frame), label)
        return DataFile(frame)
    if content.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        with reading(label, "JSON"):
            return DataFile({name: _json_array(value) for name, value in json.loads(content).items()})
    if is_spreadsheet(content):
        with reading(label, "a spreadsheet"):
            content, notes = sheet_as_text(content, label)
    if content.startswith((b"\x93NUMPY", b"\x89HDF", b"PK\x03\x04")):
        raise InputError(f"{label} is not in Parquet, Feather, Excel, CSV or JSON. Save it as one, or use a Deferred.")
    read = _from_text(Text.of(narrowed(content, label), label), by)
    return read._replace(notes=(*notes, *read.notes))


def _from_text(text: Text, by: str | None) -> DataFile:
    import pandas

    table, lines, cells = read_delimited(text, chains=False)
    names = [name.strip() for name in table.names] if table.names else list(range(len(cells)))
    _refuse_repeated([name for name in names if name != ""], text.label)
    notes, count = list(table.notes), len(lines)
    if layout := layout_of(text, lines, len(cells)):
        notes.append(f"{text.label}: left out {layout.total - count:,} of its rows, for being empty or commented out.")
    for start in range(max(count - _MOST_SUMMARIES, 2), count):
        below = ((table.values[row], [column[row].as_py() for column in cells]) for row in range(start, count))
        if all(_is_summary(*row, table.values[:start]) for row in below):
            notes += [
                f"{text.label}, line {line}: this row sums up the others, so it was left out." for line in lines[start:]
            ]
            count = start
            break
    columns: dict[Any, Any] = {}
    for index, (name, numbers, written) in enumerate(zip(names, table.values.T, cells, strict=True)):
        has_words = _has_words(table, index, written[:count])
        if name == "" and not has_words and np.isnan(numbers[:count]).all():  # a spreadsheet's margin
            continue
        named = name == by or bool(_IDENTIFIER.fullmatch(str(name)))
        words = written[:count].to_pandas().str.strip()
        columns[index if name in columns else name] = _typed(numbers[:count], words, has_words, named)
    return DataFile(pandas.DataFrame(columns), lines[:count], tuple(notes))


def _refuse_repeated(names: list[Any], label: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{label} has {count} columns named {name!r}. Give each column its own name.")


def _has_words(table: Table, index: int, written: Any) -> bool:
    """A row of totals may have held the only word."""
    if (table.names[index] if table.names else index) not in table.unreadable:
        return False
    return any(
        is_word(cell) for cell in written.filter(np.isnan(table.values[: len(written), index])).unique().to_pylist()
    )


def _is_summary(numbers: Floats, cells: list[str], others: Floats) -> bool:
    """Whether a row holds the others' sums or means: in some column if it says so, and otherwise in all."""
    last, others = numbers[np.isfinite(numbers)], np.nan_to_num(others[:, np.isfinite(numbers)], posinf=0, neginf=0)
    sums, slack = others.sum(axis=0), _ROUNDED * np.abs(others).sum(axis=0)
    is_sum = (np.abs(last - sums) <= slack) & (slack > 0)
    if any(map(_SUMMARY.fullmatch, cells)):
        return bool(np.any(is_sum | (np.abs(last * len(others) - sums) <= 10 * slack)))
    return bool(len(others) >= _FEWEST_ROWS and is_sum.all() and np.any(np.abs(last) > 2 * np.abs(others).max(axis=0)))


def _typed(numbers: Floats, words: "pandas.Series", has_words: bool, named_as_identifier: bool) -> Any:
    """Text and identifiers stay as they were typed. Whole numbers become integers, so that they can index an array."""
    if has_words:
        folded = words.str.casefold()
        return folded == "true" if folded.isin(["true", "false"]).all() else words
    present = words[~np.isnan(numbers)]
    digits = len(present) > 0 and present.str.fullmatch(r"[+-]?[0-9]+").all()
    if digits and present.str.match(r"0[0-9]{2}").any():  # a postal code, but not a month
        return words
    if digits and np.nanmax(np.abs(numbers)) >= 2**53:
        exact = len(present) == len(words) and np.nanmax(np.abs(numbers)) < 2**63
        return np.array(list(map(int, words)), np.int64) if exact else words
    numbered = len(present) > 0 and present.str.fullmatch(r"[0-9]+[.,][1-9][0-9]*").all()  # as sections are: 1.9, 1.10
    if (named_as_identifier or numbered) and present.nunique() > len(np.unique(numbers[~np.isnan(numbers)])):
        return words
    return numbers.astype(np.int64) if np.all((numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)) else numbers


def _json_array(value: Any) -> Any:
    """A list that is not rectangular stays a list."""
    with suppress(ValueError):
        return np.array(value) if isinstance(value, list) else value
    return value
