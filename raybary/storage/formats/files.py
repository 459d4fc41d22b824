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
from raybary.storage.formats.columns.names import listing
from raybary.storage.formats.columns.roles import without_bookkeeping
from raybary.storage.formats.content import PictureFound, read_content, reading, unpacked
from raybary.storage.formats.readers import coda, getdist, zarr_store
from raybary.storage.formats.text.lines import Text

_PACKED = r"(\.(gz|bz2|xz|zip))?"
# In a folder, the second kind is read only if there is none of the first: beside tables, it is logs and data.
_KINDS = (
    rf"(?i).*\.(csv|tsv|parquet|pq|feather|arrow|npy|npz|nc|nc4|h5|hdf5){_PACKED}",
    rf"(?i).*\.(txt|dat|out|json|jsonl){_PACKED}|.*\.(gz|bz2|xz|zip)",
)
# What file managers, Spark and Stan's interfaces leave beside the draws.
_CLUTTER = (
    r"(?i)\..*|~\$.*|_SUCCESS|_(common_)?metadata|thumbs\.db|desktop\.ini|(readme|licen[cs]e)\b.*"
    r"|.*[-_](stdout|stderr)(_[0-9]+)?\.txt|.*_(config|metric)(_[0-9]+)?\.json|(.*-)?(profile|diagnostic)([-_].*)?\.csv"
    rf"|{getdist.COMPANION}"
)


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
    for names in (location.parent / name for name in getdist.names_files(location.name) if table.names is None):
        if _is_there(names):
            return without_bookkeeping(getdist.with_names(table, read_bytes(names, names.label), names.label))
    return table


def _is_there(location: Location) -> bool:
    """A server may answer with an error for a missing file, or for one that a signed URL does not cover."""
    try:
        return location.exists()
    except OSError:
        return False


def _coda_index(chain: Location, label: str) -> Location | None:
    if (name := coda.index_name(chain.name)) is None:
        return None
    for index in (chain.parent / name, chain.parent / re.sub(f"{_PACKED}$", "", name)):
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
    files = {name: file for name, file in files.items() if not re.fullmatch(_CLUTTER, name)}
    if {"run.json", "points.parquet"} <= files.keys():  # a stored result
        return _read_file(files["points.parquet"], label)
    indexes = {coda.index_name(name) for name in files}
    names = [name for name in files if name not in indexes]
    kinds = ([name for name in names if re.fullmatch(kind, name)] for kind in _KINDS)
    if not (chosen := next(filter(None, kinds), [])):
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
