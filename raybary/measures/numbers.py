"""Any array of real numbers as float64, and a clear refusal of anything else."""

import math
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from raybary.common import limits
from raybary.common.arrays import Floats
from raybary.errors import InputError

_REFUSALS = {
    "c": "complex numbers. Give the real and imaginary parts as separate columns",
    "M": "dates. Convert them to numbers in the unit that you mean",
    "m": "durations. Convert them to numbers in the unit that you mean",
    "V": "records. Give a plain array of numbers",
    **dict.fromkeys("SUT", "text. Convert it to numbers"),
}


def as_array(source: Any, label: str) -> np.ndarray:
    """The source as an array of whatever it holds, with its mask if it has one."""
    if sparse.issparse(source):
        limits.check_room(label, source.shape[0], math.prod(source.shape[1:]))
        return source.toarray()
    try:
        return source if np.ma.isMaskedArray(source) else np.asarray(source)
    except (ValueError, TypeError, RuntimeError) as error:  # tensors that cannot leave their device raise the last two
        raise InputError(_why_no_array(source, label, error)) from None


def as_floats(source: Any, label: str) -> Floats:
    """C-ordered and writable, so that kernels see one type. It may be the source itself. Masked entries become NaN."""
    array = as_array(source, label)
    if np.ma.isMaskedArray(array):
        return np.where(np.ma.getmaskarray(array), np.nan, as_floats(np.ma.getdata(array), label))
    if array.dtype.kind == "O":
        return _from_objects(array, label)
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise InputError(f"{label} holds {_REFUSALS.get(array.dtype.kind, f'{array.dtype}. Convert it to float')}.")
    with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is reported later, with its row
        return np.require(array, np.float64, ["C", "W", "A", "E"])


def as_points(source: Any, label: str) -> Floats:
    """(n, D), from that shape or from (n,)."""
    array = as_array(source, label)
    if array.ndim == 0:
        raise InputError(
            f"{label} is a single {type(source).__name__}, not a set of points. Give an array with one row per point, "
            "a table or a file's path. One point is written [[x, y]]."
        )
    if array.ndim > 2:
        raise InputError(
            f"{label} has shape {array.shape}, but points have shape (n, D) or (n,). If the last axis runs over the "
            f"parameters, use .reshape(-1, {array.shape[-1]})."
        )
    points = array[:, np.newaxis] if array.ndim == 1 else array
    if points.dtype != np.float64 or not points.flags.carray:  # a copy is coming
        limits.check_room(label, *points.shape)
    return as_floats(points, label)


def _from_objects(array: np.ndarray, label: str) -> Floats:
    values = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        where = f"{label}, row {index[0]}" if index else label
        if item is not None and not isinstance(item, Real | Decimal | np.bool_):
            raise InputError(f"{where}: {item!r:.40} is not a real number. Give one number for each coordinate.")
        try:
            values[index] = np.nan if item is None else float(item)
        except (OverflowError, ValueError):
            raise InputError(f"{where}: a number does not fit in float64. Rescale the values.") from None
    return values


def _why_no_array(source: Any, label: str, error: Exception) -> str:
    if isinstance(source, list | tuple):
        lengths = [len(row) if isinstance(row, list | tuple) else getattr(row, "size", 1) for row in source]
        for row, length in enumerate(lengths):
            if length != lengths[0]:
                return f"{label}, row {row}: its length is {length}, but row 0's is {lengths[0]}. Make them equal."
    return f"{label} cannot be made an array ({error}). Give a NumPy array of shape (n, D)."
