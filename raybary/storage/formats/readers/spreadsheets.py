"""Excel's and OpenDocument's workbooks, by calamine, which runs no formula or macro. A sheet is read as text is."""

import csv
import io
import re
from typing import Any

from raybary.errors import InputError, require
from raybary.storage.formats.columns.names import listing

_MEMBERS = rb"xl/workbook\.(xml|bin)|opendocument\.spreadsheet"


def is_spreadsheet(content: bytes) -> bool:
    """Excel's old format, or a zip archive that names a workbook at its start or in its directory."""
    ends = content[:4096] + content[-(2**16) :]
    return content.startswith(b"\xd0\xcf\x11\xe0") or (content.startswith(b"PK") and bool(re.search(_MEMBERS, ends)))


def sheet_as_text(content: bytes, label: str) -> tuple[bytes, tuple[str, ...]]:
    """The first sheet that has cells, with a line for each of its rows. And a note if there are others."""
    calamine = require("python_calamine", extra="excel", purpose=f"Reading {label}, a spreadsheet,")
    workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    if not (filled := [name for name in workbook.sheet_names if workbook.get_sheet_by_name(name).height]):
        raise InputError(f"{label} is empty: none of its sheets has a cell. Check that it was saved.")
    rows = workbook.get_sheet_by_name(filled[0]).to_python(skip_empty_area=False)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(_written, row) for row in rows)
    note = f"{label}: only its first sheet, {filled[0]!r}, was read, and not {listing(filled[1:])}."
    return text.getvalue().encode(), (note,) * (len(filled) > 1)


def _written(cell: Any) -> str:
    """A sheet holds every number as a float."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell)
