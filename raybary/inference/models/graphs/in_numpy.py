"""The common primitives in NumPy. What is evaluated only a few times then needs no compiling."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from raybary.inference.models.graphs.nodes import FUNCTIONS

_SAME_NAMES = "abs add ceil cos exp expm1 floor log log1p sign sin sqrt square tanh"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_NAMES.split()} | {
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "logistic": special.expit,
    "lgamma": special.gammaln,
    "erf": special.erf,
    "erfc": special.erfc,
    "stop_gradient": np.asarray,
    "with_tangent": lambda value, linearisation: value,
}
_REDUCTIONS: dict[str, Any] = {
    "sum": np.sum,
    "prod": np.prod,
    "max": np.max,
    "min": np.min,
    "and": np.all,
    "or": np.any,
}


def apply(op: str, *inputs: Any, **params: Any) -> Any:
    """Whatever has no form here is left to JAX."""
    if all(isinstance(one, np.ndarray | np.generic) and one.size for one in inputs):
        with np.errstate(all="ignore"):
            if op in _ELEMENTWISE and not params.get("out_dtype"):
                return _ELEMENTWISE[op](*inputs)
            if op in _OTHERS and (result := _OTHERS[op](*inputs, **params)) is not None:
                return result
    result = FUNCTIONS[op](*inputs, **params)
    return np.asarray(result) if isinstance(getattr(result, "dtype", None), np.dtype) else result


def _broadcast_in_dim(operand: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    lengths = dict(zip(broadcast_dimensions, operand.shape, strict=True))
    return np.broadcast_to(operand.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _dot_general(first: Any, second: Any, dimension_numbers: Any, **_: Any) -> Any:
    summed, batch = dimension_numbers
    return np.tensordot(first, second, summed) if not batch[0] and first.dtype == second.dtype == float else None


def _gather(operand: Any, indices: Any, dimension_numbers: Any, slice_sizes: Any, **_: Any) -> Any:
    """Plain indexing along some axes, within their bounds."""
    offsets, collapsed, indexed, batching = dimension_numbers[:4]
    plain = tuple(1 if axis in indexed else length for axis, length in enumerate(operand.shape)) == tuple(slice_sizes)
    if batching or not plain or tuple(collapsed) != tuple(indexed):
        return None
    if indices.min() < 0 or np.any(indices >= np.take(operand.shape, indexed)):
        return None
    result = np.moveaxis(operand, indexed, range(len(indexed)))[tuple(np.moveaxis(indices, -1, 0))]
    return np.moveaxis(result, range(indices.ndim - 1, np.ndim(result)), offsets)


def _reduce(function: Any, operand: Any, axes: Any, **_: Any) -> Any:
    return function(operand, axis=tuple(axes)).astype(operand.dtype)


def _select_n(which: Any, *cases: Any) -> Any:
    return reduce(lambda chosen, pair: np.where(which == pair[0], pair[1], chosen), enumerate(cases[1:], 1), cases[0])


_OTHERS: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "div": lambda x, y: x / y if x.dtype.kind == "f" else None,
    "dot_general": _dot_general,
    "gather": _gather,
    "integer_pow": lambda x, y: x**y,
    "iota": lambda dtype, shape, dimension, **_: np.indices(shape, dtype)[dimension],
    "pow": lambda x, y: np.power(x, y).astype(x.dtype),
    "reshape": lambda x, new_sizes, dimensions, **_: x.reshape(new_sizes) if dimensions is None else None,
    "select_n": _select_n,
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
}
