"""A zarr store, as xarray, ArviZ and nutpie write it. Its files are read first, so zarr itself touches no storage."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from raybary.errors import InputError, require
from raybary.measures import Table
from raybary.storage.formats.readers.variables import STORED_GROUPS, from_xarray

_METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")
# The folders of an ArviZ tree that are needed. The others, such as the log likelihood's, can be far larger.
WANTED = re.compile(r"(posterior|log_prior)(/.*)?|sample_stats(/(lp|logp|chain|draw)(/.*)?)?")


def is_zarr(names: Collection[str]) -> bool:
    """Whether a folder with these files is a store."""
    return any(name in names for name in _METADATA_FILES)


def read_zarr(files: Mapping[str, bytes], label: str) -> Table:
    """`files` holds each file's content under its path in the store."""
    zarr, xarray = (require(module, extra="zarr", purpose=f"Reading {label}") for module in ("zarr", "xarray"))
    metadata = (content for name, content in files.items() if name.endswith((*_METADATA_FILES, ".zmetadata")))
    if any(re.search(rb'"(numcodecs\.)?pickle"', content) for content in metadata):
        raise InputError(
            f"{label} holds pickled Python objects, and raybary never unpickles a file, because that can run any code. "
            "Save its labels as strings."
        )
    from zarr.buffer import default_buffer_prototype

    buffer = default_buffer_prototype().buffer
    buffers = {name: buffer.from_bytes(content) for name, content in files.items()}
    store = zarr.storage.MemoryStore(buffers, read_only=True)
    groups = {name.partition("/")[0] for name in files if "/" in name}

    def opened(group: str | None) -> Any:
        dataset = xarray.open_zarr(store, group=group, chunks=None, consolidated=False, decode_timedelta=False)
        return dataset[sorted(dataset.data_vars)]  # a store keeps no order, and lists them in any

    if "posterior" not in groups:
        return from_xarray(opened(None), label)
    return from_xarray(opened("posterior"), label, {name: opened(name) for name in STORED_GROUPS if name in groups})
