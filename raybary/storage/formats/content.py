"""From a file's bytes to a table. The format is detected from the content, not from the file's name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from raybary.common import limits
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.chains import join_chains
from raybary.storage.formats.columns.long import widened
from raybary.storage.formats.columns.roles import without_bookkeeping
from raybary.storage.formats.readers import frames, hdf5
from raybary.storage.formats.readers.cosmosis import is_cosmosis, read_cosmosis
from raybary.storage.formats.readers.delimited import layout_of, read_delimited
from raybary.storage.formats.readers.json_draws import is_json, read_json
from raybary.storage.formats.readers.meshes import mesh_format, read_vertices
from raybary.storage.formats.readers.numpy_files import read_npy, read_npz
from raybary.storage.formats.readers.r_draws import read_r
from raybary.storage.formats.readers.r_objects import R_MAGIC
from raybary.storage.formats.readers.spreadsheets import is_spreadsheet, sheet_as_text
from raybary.storage.formats.readers.stan import is_stan, read_stan
from raybary.storage.formats.readers.zarr_store import is_zarr, read_zarr
from raybary.storage.formats.text.lines import Text, narrowed

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_BINARY: tuple[tuple[bytes, str, Callable[[bytes, str], Table]], ...] = (
    (rb"PAR1[\x00-\x08\x15]", "Parquet", frames.read_parquet),
    (frames.FEATHER_MAGIC, "Feather", frames.read_feather),
    (rb"\x93NUMPY", ".npy", read_npy),
    (rb"\x89HDF", "NetCDF or HDF5", hdf5.read_hdf5),
    (rb"CDF[\x01\x02]", "NetCDF", partial(hdf5.read_netcdf, engine="scipy")),
)
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, and raybary never unpickles a file, because that can run any code. "
    "Load it yourself if you trust it, and save the draws as CSV, Parquet or NetCDF",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML, not a table. If it was downloaded, fetch the raw file",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run: git lfs pull",
    rb"(?s).{257}ustar": "a tar archive. Unpack it, and give the folder",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or use gzip",
}
_PICTURES = rb"(?s)\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*|RIFF....WEBP|BM....\x00{4}"
_OPENERS: dict[bytes, Callable[..., Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]": bz2.open, rb"\xfd7zXZ": lzma.open}
_HIDDEN = r"(^|/)(__MACOSX/|\.DS_Store$|$)"
_PIECE = 2**24


class PictureFound(InputError):
    """A picture was given in place of a table. `files` holds the bytes that were read, by path, for `read_image`."""

    files: dict[str, bytes] | None = None


@contextmanager
def reading(label: str, kind: str) -> Iterator[None]:
    """Other libraries' parsers raise all manner of errors on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{label} cannot be read as {kind} ({cause}). It may be cut off: write it again.") from error


def read_content(content: bytes, label: str) -> Table:
    """A file's parameters and masses, without its bookkeeping. A zip archive's files are chains."""
    content = unpacked(content, label)
    if is_spreadsheet(content):
        with reading(label, "a spreadsheet"):
            text, notes = sheet_as_text(content, label)
        return _read_plain(text, label).noting(*notes)
    if not content.startswith(_ZIP):
        return _read_plain(content, label)
    with reading(label, "a zip archive"):
        members = _unzipped(content, label)
    if not members:
        raise InputError(f"{label} is an empty archive. Check the program that wrote it.")
    if all(name.endswith(".npy") for name in members):
        with reading(label, ".npz"):
            return without_bookkeeping(read_npz(members, label))
    top = min(members, key=lambda name: name.count("/")).rpartition("/")[0]
    if is_zarr(inside := {name.removeprefix(top).lstrip("/"): content for name, content in members.items()}):
        with reading(label, "a zarr store"):
            return without_bookkeeping(read_zarr(inside, label))
    if len(members) == 1:
        return _read_plain(members.popitem()[1], label)
    if any(name.endswith(".txt") for name in members):
        raise InputError(f"{label} holds several files, and not all are tables. Unpack it, and give the folder.")
    names = sorted(members)
    return join_chains([_read_plain(members[name], f"{label}/{name}") for name in names], names, label)


def _read_plain(content: bytes, label: str) -> Table:
    for magic, kind, read in _BINARY:
        if re.match(magic, content):
            with reading(label, kind):
                table = read(content, label)
            return without_bookkeeping(table)
    if re.match(R_MAGIC, content):
        with reading(label, "a file of R's"):
            return read_r(content, label)
    if mesh := mesh_format(content):
        with reading(label, mesh.upper()):
            return read_vertices(content, mesh, label)
    if re.match(_PICTURES, content):
        raise PictureFound(
            f"{label} is a picture, not a table. Give it to barycenter or stipple, as a file of its own."
        )
    for magic, reason in _REFUSED.items():
        if re.match(magic, content):
            raise InputError(f"{label} is {reason}.")
    content = narrowed(content, label)
    if is_json(content):
        return without_bookkeeping(read_json(content, label))
    text = Text.of(content, label)
    if is_stan(text):
        return without_bookkeeping(read_stan(text))
    if is_cosmosis(text):
        return without_bookkeeping(read_cosmosis(text))
    table, lines, cells = read_delimited(text)
    table = replace(table, layout=layout_of(text, lines, len(cells)))
    return without_bookkeeping(widened(table, cells))


def unpacked(content: bytes, label: str) -> bytes:
    """The content itself if it is not compressed."""
    for magic, opener in _OPENERS.items():
        if re.match(magic, content):
            with reading(label, "a compressed file"), opener(io.BytesIO(content)) as stream:
                return _drain(stream, label)
    return content


def _unzipped(content: bytes, label: str) -> dict[str, bytes]:
    """The files in a zip archive, less what a file manager hides there."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [info for info in archive.infolist() if not re.search(_HIDDEN, info.filename)]
        if any(info.filename in ("[Content_Types].xml", "mimetype") for info in members):
            raise InputError(f"{label} is an office document, but no spreadsheet. Save its table as CSV.")
        limits.check_unpacked(label, sum(info.file_size for info in members))
        return {info.filename: _drain(archive.open(info), label) for info in members}


def _drain(stream: Any, label: str) -> bytes:
    """Read a piece at a time, so that the limits hold."""
    buffer = io.BytesIO()
    while piece := stream.read(_PIECE):
        buffer.write(piece)
        limits.check_unpacked(label, buffer.tell())
    return buffer.getvalue()
