"""NetCDF as ArviZ and xarray write it, and emcee's HDF5."""

import io
import math
import re
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from raybary.common import limits
from raybary.common.arrays import Floats
from raybary.errors import InputError, require
from raybary.measures import Table, as_floats
from raybary.storage.formats.columns.chains import BURN_IN
from raybary.storage.formats.columns.conventions import names_log_prior
from raybary.storage.formats.columns.names import listing
from raybary.storage.formats.readers.variables import STORED_GROUPS, from_xarray, in_chains

_HEAP_OBJECT = struct.Struct("<H6xQ")  # its index and its size


def read_hdf5(content: bytes, label: str) -> Table:
    h5py = require("h5py", extra="netcdf", purpose=f"Reading {label}")
    _refuse_broken_heaps(content, label)
    with h5py.File(io.BytesIO(content), "r") as file:
        _refuse_other_files(file, label)
        groups = {name: item for name, item in file.items() if isinstance(item, h5py.Group)}
        runs = [name for name, group in groups.items() if "chain" in group and "nwalkers" in group.attrs]
        if len(runs) > 1:
            raise InputError(f"{label} holds several emcee runs: {listing(runs)}. Give each run its own file.")
        if runs:
            return _from_emcee(groups[runs[0]], label)
        group = groups.get("posterior", file)
        arrays = [item for item in group.values() if isinstance(item, h5py.Dataset)]
        if groups and not arrays:
            raise InputError(f"{label} has no posterior draws. Its groups are {listing(list(groups))}.")
        limits.check_memory(label, sum(math.prod(array.shape or ()) * array.dtype.itemsize for array in arrays))
        path, stored = group.name, [name for name in STORED_GROUPS if name in groups and "posterior" in groups]
    require("h5netcdf", extra="netcdf", purpose=f"Reading {label}")
    return read_netcdf(content, label, path, stored, engine="h5netcdf", phony_dims="sort")


def read_netcdf(
    content: bytes, label: str, group: str | None = None, stored: Sequence[str] = (), **options: Any
) -> Table:
    xarray = require("xarray", extra="netcdf", purpose=f"Reading {label}")
    with ExitStack() as stack:

        def opened(name: str | None) -> Any:
            dataset = xarray.open_dataset(io.BytesIO(content), group=name, decode_timedelta=False, **options)
            return stack.enter_context(dataset)

        return from_xarray(opened(group), label, {name: opened(name) for name in stored})


def _refuse_broken_heaps(content: bytes, label: str) -> None:
    """The HDF5 library loops for ever on a global heap whose objects' sizes do not add up, so walk each one first."""
    for heap in re.finditer(rb"(?s)GCOL\x01...(.{8})", content):
        position, end = heap.end(), heap.start() + int.from_bytes(heap[1], "little")
        while position + _HEAP_OBJECT.size <= end <= len(content):
            index, size = _HEAP_OBJECT.unpack_from(content, position)
            # Object 0 is the free space, and its size includes its header. The others are padded to 8 bytes.
            step = size if index == 0 else _HEAP_OBJECT.size + -(-size // 8) * 8
            if not _HEAP_OBJECT.size <= step <= end - position:
                raise InputError(f"{label} is damaged near byte {position:,}. Write it again.")
            position += step


def _refuse_other_files(file: Any, label: str) -> None:
    """HDF5 can point at any file on the reader's machine, and would read it."""
    import h5py

    def points_outside(name: str, link: Any) -> str | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        stored_outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return name if stored_outside or isinstance(link, h5py.ExternalLink) else None

    if name := file.visititems_links(points_outside):
        raise InputError(f"{label} keeps {name!r} in another file. Save it as one file that holds all its data.")


def _from_emcee(run: Any, label: str) -> Table:
    """emcee makes room for every step at the start, so a run that was stopped ends in rows of zeros."""
    planned, walkers, dimension = run["chain"].shape
    steps = min(int(run.attrs["iteration"]), planned)
    if steps <= 0:
        raise InputError(f"{label} has no draws: emcee stopped before its first step. Run it again.")
    limits.check_room(label, steps * walkers, dimension)
    values = run["chain"][:steps].swapaxes(0, 1).reshape(steps * walkers, dimension)
    table = in_chains(Table(label, as_floats(values, label)), walkers)
    if steps < planned:
        table = table.noting(f"{label} has {steps:,} of {planned:,} steps. It was cut off before its sampler finished.")
    table = _with_prior_blob(table, run.get("blobs"), steps, walkers)
    densities = run.get("log_prob")
    if densities is None or densities.shape != (planned, walkers):
        return table
    table = table.with_log_densities(as_floats(densities[:steps].T, label).ravel(), "log_prob")
    if _includes_burn_in(densities[:steps]):
        table = table.noting(
            f"{label} seems to include emcee's burn-in, which the file does not mark, so it was read as draws. "
            f"Drop it with {BURN_IN}, or call sampler.reset() after the burn-in."
        )
    return table


def _with_prior_blob(table: Table, blobs: Any, steps: int, walkers: int) -> Table:
    """Blobs have names only if the sampler was given a `blobs_dtype`."""
    for name in filter(names_log_prior, () if blobs is None else blobs.dtype.names or ()):
        if (logs := blobs[:steps][name]).shape == (steps, walkers):
            return table.with_log_priors(as_floats(logs.T, table.label).ravel(), name)
    return table


def _includes_burn_in(log_densities: Floats) -> bool:
    """Whether the walkers' first mean log density is more than four standard errors from that of the second half."""
    settled = log_densities[len(log_densities) // 2 :]
    with np.errstate(all="ignore"):
        return bool(abs(log_densities[0].mean() - settled.mean()) > 4 * settled.std() / np.sqrt(settled.shape[1]))
