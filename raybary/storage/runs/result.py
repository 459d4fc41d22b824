"""A finished result in a folder: points.parquet, report.html, and run.json, which is written last.

Object storage has no rename, so a result cannot be swapped for another in one step. Instead run.json names the hash of
each file, and until it is replaced, the old files have copies under checkpoints/ for a reader to fall back on.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raybary import __version__
from raybary.common.arrays import Floats
from raybary.errors import InputError, advice_on_rights
from raybary.storage.filesystem import Location
from raybary.storage.formats import write_table

FORMAT_VERSION = 2  # a result whose masses are equal is still written as version 1
RECORD, POINTS, REPORT, CHECKPOINTS = "run.json", "points.parquet", "report.html", "checkpoints"
MASSES, CENTROIDS = "masses.parquet", "centroids.parquet"
KEPT = DENSITIES, SAMPLER, FITTED, COVARIANCES = "densities.parquet", "sampler.npz", "fitted.json", "covariances.npz"
FILES = (POINTS, REPORT, MASSES, CENTROIDS, *KEPT)
SAVING = "saving"  # under checkpoints/: says that files with no run.json are ours, from a save that was cut off
PART = "draws-of-part-"
_COLUMNS_AT_ONCE = 1000  # so that Arrow never holds a second copy of a wide result


@dataclass(frozen=True, eq=False)
class Stored:
    record: dict[str, Any]
    points: Floats
    page: str | None
    masses: Floats | None = None
    """Unless they are equal."""
    centroids: Floats | None = None
    """Those of each input in turn, with a row for each point."""
    kept: Mapping[str, bytes] = field(default_factory=dict)
    """What a result keeps for later calls, by the file's name."""


def write_result(folder: Location, stored: Stored) -> None:
    files = {POINTS: write_table(stored.points, stored.record["names"], ".parquet"), **stored.kept}
    if stored.page is not None:
        files[REPORT] = stored.page.encode()
    if stored.masses is not None:
        files[MASSES] = write_table(stored.masses[:, None], ["mass"], ".parquet")
    if stored.centroids is not None:
        files[CENTROIDS] = write_table(stored.centroids, stored.record["names"], ".parquet")
    record = {
        "format_version": FORMAT_VERSION if MASSES in files else 1,
        "raybary_version": __version__,
        **stored.record,
    }
    record["files"] = {name: _digest(content) for name, content in files.items()}
    files[RECORD] = json.dumps(record, indent=1, allow_nan=False).encode()

    (folder / CHECKPOINTS / SAVING).write(b"saving\n")
    earlier = _keep_copies(folder)
    for name in {REPORT, *earlier}.intersection(FILES).difference(files):
        (folder / name).remove()
    for name, content in files.items():
        (folder / name).write(content)
    _clear_checkpoints(folder)


def tidy_up(folder: Location) -> None:
    """Undo a save that was cut off. The copies may be all that is left of the result, so they go back first."""
    if not (folder / CHECKPOINTS).exists() or (record := read_record(folder)) is None:
        return
    for name in record["files"]:
        if (content := _verified(folder, record, name)) is not None and content != read_if_there(folder / name):
            (folder / name).write(content)
    _clear_checkpoints(folder)


def read_result(folder: Location) -> Stored:
    record = read_record(folder)
    while record is not None:
        files = {name: _verified(folder, record, name) for name in FILES if name in record["files"]}
        needed = (POINTS, MASSES) if record["format_version"] > 1 else (POINTS,)
        if not (lost := [name for name in needed if files.get(name) is None]):
            points, masses, centroids = (_array(files.get(name)) for name in (POINTS, MASSES, CENTROIDS))
            page, kept = files.get(REPORT), {name: content for name in KEPT if (content := files.get(name))}
            masses = None if masses is None else masses[:, 0]
            return Stored(record, points, page.decode() if page else None, masses, centroids, kept)
        record, before = read_record(folder), record  # a writer may have finished in the meantime
        if record == before:
            raise InputError(
                f"{(folder / lost[0]).label} is missing, or is not the file that {RECORD} describes. "
                "Restore it, or run again with overwrite (--overwrite)."
            )
    unfinished = (folder / CHECKPOINTS).exists()
    advice = "Its run is unfinished: run the same command again." if unfinished else "Check the path."
    raise InputError(f"{folder.label} holds no result, as it has no {RECORD}. {advice}")


def _array(content: bytes | None) -> Any:
    import pyarrow.parquet

    if content is None:
        return None
    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
    values = np.empty((file.metadata.num_rows, width := file.metadata.num_columns))
    for start in range(0, width, _COLUMNS_AT_ONCE):
        stop = min(start + _COLUMNS_AT_ONCE, width)
        table = file.reader.read_all(column_indices=range(start, stop), use_threads=False)
        values[:, start:stop] = np.array([column.to_numpy() for column in table.columns]).T
    return values


def read_record(folder: Location) -> dict[str, Any] | None:
    """What run.json holds, or None if there is none."""
    file = folder / RECORD
    if (content := read_if_there(file)) is None:
        return None
    try:
        record = json.loads(content)
        newer = record["format_version"] > FORMAT_VERSION
        whole = newer or (POINTS in record["files"] and {"kind", "settings", "inputs", "names"} <= record.keys())
    except (ValueError, KeyError, TypeError):
        whole = False
    if not whole:
        raise DamagedRecord(f"{file.label} is damaged, or is not raybary's. Check the path, or use another folder.")
    if newer:
        raise InputError(
            f"{folder.label} holds a result in format version {record['format_version']}, and raybary {__version__} "
            f"reads up to version {FORMAT_VERSION}. Upgrade raybary to open it."
        )
    return dict(record)


class DamagedRecord(InputError):
    """A run.json that no version of raybary would write."""


def read_if_there(file: Location) -> bytes | None:
    try:
        return file.read()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(
            f"{file.label} cannot be read: {error.strerror or error}. Check the permissions."
            + advice_on_rights() * file.local
        ) from None


def _clear_checkpoints(folder: Location) -> None:
    """Delete our own files under checkpoints/, and the folder if that empties it."""
    checkpoints = folder / CHECKPOINTS
    with suppress(FileNotFoundError):
        for file in checkpoints.files():
            if file.name.startswith((SAVING, PART, "round.", "previous-")) or file.name.endswith(".part"):
                file.remove()
    with suppress(OSError):
        if folder.local:
            os.rmdir(checkpoints.path)


def _keep_copies(folder: Location) -> list[str]:
    """Returns the names of the earlier result's files."""
    try:
        record = read_record(folder)
    except DamagedRecord:
        return []
    for name, digest in (record["files"] if record else {}).items():
        if record and (content := _verified(folder, record, name)) is not None:
            (folder / CHECKPOINTS / f"previous-{digest}").write(content)
    return list(record["files"]) if record else []


def _verified(folder: Location, record: dict[str, Any], name: str) -> bytes | None:
    """The content that the record names, from its own place or from its copy."""
    digest = str(record["files"].get(name))
    if name in FILES and digest.isalnum():
        for file in (folder / name, folder / CHECKPOINTS / f"previous-{digest}"):
            if (content := read_if_there(file)) is not None and _digest(content) == digest:
                return content
    return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
