"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from raybary.common import limits
from raybary.errors import InputError
from raybary.measures import Empirical, Table, as_points
from raybary.storage.formats.readers.variables import from_mapping


def from_array(array: Any, label: str) -> Table:
    """A structured array's fields are its columns."""
    if fields := getattr(getattr(array, "dtype", None), "names", None):
        return from_mapping({name: array[name] for name in fields}, label)
    return Table(label, as_points(array, label))


def read_npy(content: bytes, label: str) -> Table:
    return from_array(_load(content, label), label)


def read_npz(members: Mapping[str, bytes], label: str) -> Table:
    """One array of points, maybe with `names` and `weights`, or else each parameter's draws under its name."""
    arrays = {name.removesuffix(".npy"): _load(content, f"{label}: {name}") for name, content in members.items()}
    if {"format", "shape", "data"} <= arrays.keys() and arrays["format"].dtype.kind in "SU":
        return from_array(_sparse(arrays), label)
    others = [name for name in arrays if name not in ("names", "weights")]
    if len(others) != 1 or not ("names" in arrays or others[0] in ("arr_0", "points", "draws", "samples")):
        return from_mapping(arrays, label)
    measure = Empirical(as_points(arrays[others[0]], label))
    measure.weights = arrays.get("weights")
    if "names" in arrays:
        measure.names = arrays["names"].astype(str).ravel().tolist()
    return measure.to_table(label)


def _sparse(arrays: Mapping[str, Any]) -> Any:
    """As `scipy.sparse.save_npz` wrote it."""
    np.savez(content := io.BytesIO(), **arrays)
    matrix = sparse.load_npz(io.BytesIO(content.getvalue()))
    if hasattr(matrix, "check_format"):  # SciPy trusts the indices, and would write out of bounds
        matrix.check_format()
    return matrix


def _load(content: bytes, label: str) -> np.ndarray:
    """The header is checked against the file first, since NumPy allocates whatever a header claims."""
    stream = io.BytesIO(content)
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{label} holds pickled Python objects, and raybary never unpickles a file, because that can run any code. "
            "Save it as an array of floats."
        )
    claimed, held = math.prod(shape) * dtype.itemsize, len(content) - stream.tell()
    if claimed > held:
        raise InputError(
            f"{label} is cut off or damaged: its header promises an array of shape {shape} "
            f"({limits.in_units(claimed)}), but it holds {limits.in_units(held)}. Write it again."
        )
    if content.startswith(npy.MAGIC_PREFIX, stream.tell() + claimed):
        raise InputError(f"{label} holds several arrays, one after another. Save them as one, or in a folder.")
    limits.check_memory(label, claimed)
    return np.load(io.BytesIO(content), allow_pickle=False)
