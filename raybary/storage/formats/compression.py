"""Unpacking gzip, bzip2, xz and zip, a piece at a time so that the limits hold."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import Any

from raybary.common import limits
from raybary.errors import InputError

_OPENERS: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]": bz2.open, rb"\xfd7zXZ": lzma.open}
_PIECE = 2**24


def decompressed(content: bytes, label: str) -> bytes:
    """The content itself if it is not compressed."""
    for magic, opener in _OPENERS.items():
        if re.match(magic, content):
            with opener(io.BytesIO(content)) as stream:
                return _drain(stream, label)
    return content


def unzipped(content: bytes, label: str) -> dict[str, bytes]:
    """The files in a zip archive, less what a file manager hides there."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            info for info in archive.infolist() if not re.search(r"(^|/)(__MACOSX/|\.DS_Store$|$)", info.filename)
        ]
        if any(info.filename in ("[Content_Types].xml", "mimetype") for info in members):
            raise InputError(f"{label} is a spreadsheet or other office document. Save the sheet as CSV.")
        limits.check_unpacked(label, sum(info.file_size for info in members))
        return {info.filename: _drain(archive.open(info), label) for info in members}


def _drain(stream: Any, label: str) -> bytes:
    unpacked = io.BytesIO()
    while piece := stream.read(_PIECE):
        unpacked.write(piece)
        limits.check_unpacked(label, unpacked.tell())
    return unpacked.getvalue()
