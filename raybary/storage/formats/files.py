"""Files and folders, on any file system."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from raybary.common import limits
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.filesystem import Location, redact
from raybary.storage.formats.columns.chains import join_chains
from raybary.storage.formats.columns.masses import LOG_WEIGHT
from raybary.storage.formats.columns.names import listing
from raybary.storage.formats.columns.roles import without_bookkeeping
from raybary.storage.formats.content import PictureFound, read_content, reading, unpacked
from raybary.storage.formats.folders import PACKED, chain_files, without_clutter
from raybary.storage.formats.readers import coda, dead_points, getdist, zarr_store
from raybary.storage.formats.text.lines import Text

_XYZ = rf"(?i:\.xyz(i|n|rgb)?)({PACKED})?$"
_START_BYTES = 2**20  # BEAST copies its whole model into the comments above its header


def read_location(location: Location, label: str) -> Table:
    with _reaching(label):
        is_folder = location.info()["type"] == "directory"
    return _read_folder(location, label) if is_folder else _read_file(location, label)


def read_bytes(location: Location, label: str) -> bytes:
    with _reaching(label):
        limits.check_memory(label, 2 * (location.info().get("size") or 0))
        return location.read()


@contextmanager
def _reaching(label: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{label}: no such file or folder. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{label} is a folder. Give a file.") from None
    except OSError as error:
        cause = error.strerror or redact(str(error))
        raise InputError(f"{label} cannot be read: {cause}. Check the path and your right to read it.") from None


def _read_file(location: Location, label: str) -> Table:
    if coda.may_be_index(location.name):
        with _reaching(label):
            chains = [file for file in location.parent.files() if coda.index_name(file.name) == location.name]
        if chains:
            return read_chains(chains, [file.label for file in chains], label)
    content = read_bytes(location, label)
    if index := _coda_index(location, label):
        texts = ((content, label), (read_bytes(index, index.label), index.label))
        return without_bookkeeping(coda.read_coda(*(Text.of(unpacked(*text), text[1]) for text in texts)))
    try:
        table = read_content(content, label)
    except PictureFound as picture:
        picture.files = {location.path: content}
        raise
    if re.search(_XYZ, location.name):
        return table.saying(is_xyz=True)
    return table if table.names is not None else _with_companions(table, location)


def _with_companions(table: Table, location: Location) -> Table:
    """A table with no names may be a cosmologist's chain or nested-sampling run, which the files beside it explain."""
    names = _beside(location, getdist.names_files(location.name))
    if re.fullmatch(dead_points.DEAD_POINTS, location.name):
        table = dead_points.weighted_points(table, _live_points(location))
        if names is None:
            return table
        return getdist.with_names(table, read_bytes(names, names.label), names.label, after=(LOG_WEIGHT,))
    if (whole := dead_points.whole_run(location.name)) and ("-birth" in location.name or _beside(location, [whole])):
        raise InputError(f"{table.label} is only a part of a nested-sampling run, and has no masses. Give {whole}.")
    if names is None:
        return table
    nested = _beside(location, getdist.nested_files(location.name)) is not None
    return without_bookkeeping(getdist.named_chain(table, read_bytes(names, names.label), names.label, nested=nested))


def _live_points(dead: Location) -> Table | None:
    """The file is empty once PolyChord has moved its last live points to the dead ones."""
    if (live := _beside(dead, dead_points.live_files(dead.name))) is None:
        return None
    content = unpacked(read_bytes(live, live.label), live.label)
    return read_content(content, live.label) if content.strip() else None


def _beside(location: Location, names: Sequence[str]) -> Location | None:
    return next(filter(_is_there, (location.parent / name for name in names)), None)


def _is_there(location: Location) -> bool:
    """A server may answer with an error for a missing file, or for one that a signed URL does not cover."""
    try:
        return location.exists()
    except OSError:
        return False


def _coda_index(chain: Location, label: str) -> Location | None:
    if (name := coda.index_name(chain.name)) is None:
        return None
    for index in (chain.parent / name, chain.parent / re.sub(f"{PACKED}$", "", name)):
        with _reaching(index.label):
            if index.exists():
                return index
    if "coda" in chain.name.lower():
        raise InputError(f"{label} is a CODA chain, which needs its index. Put {name} in the same folder.")
    return None


def _read_folder(folder: Location, label: str) -> Table:
    with _reaching(label):
        files = {file.name: file for file in folder.files()}
    if zarr_store.is_zarr(files):
        return _read_zarr(folder, label)
    if {"run.json", "points.parquet"} <= files.keys():  # a stored result
        return _read_file(files["points.parquet"], label)
    names = without_clutter(files)
    with _reaching(label):
        chosen = chain_files(names, lambda name: files[name].read(_START_BYTES))
    if not chosen:
        detail = f"only {listing(names)}" if names else "and folders inside it are not searched"
        raise InputError(
            f"{label} holds no files of draws (.csv, .parquet, .nc and the like), {detail}. Check the path."
        )
    table = read_chains([files[name] for name in chosen], [f"{label.rstrip('/')}/{name}" for name in chosen], label)
    others = sorted(set(names) - set(chosen))
    return table.noting(f"{label}: left out {listing(others)}, as not being draws.") if others else table


def _read_zarr(folder: Location, label: str) -> Table:
    with _reaching(label):
        is_tree = (folder / "posterior").exists()
        files = folder.tree(lambda inner: not is_tree or bool(zarr_store.WANTED.fullmatch(inner)))
    with ThreadPoolExecutor(8 if folder.filesystem.async_impl else 1) as pool:  # a store is many small files
        contents = dict(zip(files, pool.map(lambda file: read_bytes(file, file.label), files.values()), strict=True))
    with reading(label, "a zarr store"):
        return without_bookkeeping(zarr_store.read_zarr(contents, label))


def read_chains(files: Sequence[Location], labels: Sequence[str], label: str) -> Table:
    tables = [_read_file(file, file_label) for file, file_label in zip(files, labels, strict=True)]
    return join_chains(tables, [file.name for file in files], label)
