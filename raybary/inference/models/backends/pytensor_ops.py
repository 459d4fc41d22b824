"""JAX forms of PyTensor's operations, where its own are missing, have NaN gradients, or mix the rows."""

import importlib
import operator
import sys
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from pytensor.tensor.subtensor import indices_from_subtensor

_DISPATCH = "pytensor.link.jax.dispatch"
_ASYMPTOTIC = 20.0  # beyond it, erfcx's series is exact in double precision; erfc underflows at 26.5


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.Array)


def has_form(op: Any) -> bool:
    return type(op).__module__.startswith("pytensor.") and type(op).__name__ in _FORMS


def apply(node: Any, inputs: list[Any]) -> Any:
    """Some of the inputs are traced, and the others are NumPy's. Classes are known by name, since they move."""
    kind = type(node.op)
    if kind.__name__ == "Elemwise":
        return _elementwise(node, inputs)
    if has_form(node.op):
        return _FORMS[kind.__name__](node.op, *inputs)
    inputs = [jnp.asarray(one) if isinstance(one, np.ndarray) and one.dtype.kind == "f" else one for one in inputs]
    return _funcify()(node.op, node=node)(*inputs)


def _funcify() -> Callable[..., Any]:
    """The user may have registered operations with it."""
    return sys.modules[_DISPATCH].jax_funcify if _DISPATCH in sys.modules else _private_funcify()


@cache
def _private_funcify() -> Callable[..., Any]:
    """Importing it turns on double precision in all of JAX. Undo that, and let the user's own import do it again."""
    before = jax.enable_x64.get_global()
    try:
        return importlib.import_module(_DISPATCH).jax_funcify
    finally:
        jax.config.update("jax_enable_x64", before)
        for name in [name for name in sys.modules if name.startswith(_DISPATCH)]:
            del sys.modules[name]
        vars(sys.modules["pytensor.link.jax"]).pop("dispatch", None)


def _elementwise(node: Any, inputs: list[Any]) -> Any:
    name, dtype = type(scalar := node.op.scalar_op).__name__, np.dtype(node.outputs[0].dtype)
    dtype = np.dtype(float) if dtype.kind == "f" else dtype
    if name == "Switch":
        condition, *branches = inputs
        return _switch(condition, *(one.astype(dtype) for one in branches))
    if dtype.kind != "b":  # JAX promotes integers and Booleans otherwise than PyTensor
        inputs = [one.astype(dtype) if np.can_cast(one.dtype, dtype) else one for one in inputs]
    if name == "Cast":
        return inputs[0].astype(dtype)
    if name in _SCALAR_FORMS and type(scalar).__module__.startswith("pytensor."):
        return _SCALAR_FORMS[name](*inputs)
    return _funcify()(scalar, node=node)(*map(jnp.asarray, inputs))


def _switch(condition: Any, yes: Any, no: Any) -> Any:
    """Most conditions are on the data, and hold in every row."""
    if is_traced(condition) or condition.any() != condition.all():
        return jnp.where(condition, yes, no)
    return _broadcast(yes if condition.all() else no, np.broadcast_shapes(condition.shape, yes.shape, no.shape))


def _broadcast(array: Any, shape: Any) -> Any:
    return (jnp if is_traced(array) else np).broadcast_to(array, tuple(map(int, shape)))


def _second(like: Any, value: Any) -> Any:
    return _broadcast(value, np.broadcast_shapes(like.shape, value.shape))


def _erfcinv(x: Any) -> Any:
    return -special.ndtri(x / 2) / np.sqrt(2)


def _polygamma(order: Any, x: Any) -> Any:
    return special.polygamma(order.astype(int), x)


def _erfcx(x: Any) -> Any:
    far = x > _ASYMPTOTIC
    small, large = jnp.where(far, 0.0, x), jnp.where(far, x, _ASYMPTOTIC)
    series: Any = 1.0
    for odd in range(15, 0, -2):
        series = 1 - odd / (2 * large**2) * series
    return jnp.where(far, series / (large * np.sqrt(np.pi)), jnp.exp(small**2) * special.erfc(small))


def _log1mexp(x: Any) -> Any:
    far = x < -np.log(2)
    return jnp.where(far, jnp.log1p(-jnp.exp(jnp.where(far, x, -1.0))), jnp.log(-jnp.expm1(jnp.where(far, -1.0, x))))


def _power(base: Any, exponent: Any) -> Any:
    """A whole power is far faster as a product."""
    if not is_traced(exponent) and exponent.size == 1 and exponent.item() in range(1, 9):
        return base ** int(exponent.item())
    return jnp.power(base, exponent)


_SCALAR_FORMS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(jnp.add, terms),
    "Mul": lambda *factors: reduce(jnp.multiply, factors),
    "AND": lambda *conditions: reduce(operator.and_, conditions),
    "OR": lambda *conditions: reduce(operator.or_, conditions),
    "Second": _second,
    "Pow": _power,
    "Softplus": jax.nn.softplus,
    "Log1mexp": _log1mexp,
    "Erfcx": _erfcx,
    "Erfcinv": _erfcinv,
    "PolyGamma": _polygamma,
}


def _dimshuffle(op: Any, array: Any) -> Any:
    """With no reshape, which would hide which axis is which."""
    array = jnp.squeeze(jnp.transpose(array, (*op.shuffle, *op.drop)), tuple(range(len(op.shuffle), array.ndim)))
    return jnp.expand_dims(array, tuple(op.augment))


def _indices(op: Any, array: Any, given: tuple[Any, ...]) -> tuple[Any, ...]:
    layout = None if type(op).__name__.endswith("1") else getattr(op, "idx_list", None)
    indices: Any = tuple(indices_from_subtensor(given, layout)) if layout else given
    if not any(map(is_traced, given)):
        np.broadcast_to(False, array.shape)[indices]  # NumPy raises for an index out of range, which JAX would clip
    return indices


def _index(op: Any, array: Any, *given: Any) -> Any:
    array, indices = jnp.asarray(array), _indices(op, array, given)
    if len(indices) == array.ndim > 1 and all(isinstance(one, np.ndarray) for one in indices):
        *leading, last = indices
        grid = np.indices(array.shape[:-1], sparse=True)
        each_row = all(np.array_equal(one.reshape(-1), axis.ravel()) for one, axis in zip(leading, grid, strict=True))
        shapes = {one.shape[: len(grid)] == axis.shape for one, axis in zip(leading, grid, strict=True)}
        if each_row and shapes == {True} and last.dtype != bool and len({one.ndim for one in indices}) == 1:
            # p[arange(n), y], as in a categorical likelihood: row i of the result needs only row i of p
            if last.ndim == array.ndim:
                return jnp.take_along_axis(array, last, -1)
            if last.ndim == array.ndim - 1:
                return jnp.take_along_axis(array, last[..., None], -1).squeeze(-1)
    return array[indices]


def _update(op: Any, array: Any, values: Any, *given: Any) -> Any:
    indices = _indices(op, array, given)
    if not op.set_instead_of_inc:
        if getattr(op, "ignore_duplicates", False):
            return jnp.asarray(array).at[indices].set(jnp.asarray(array)[indices] + values)
        return jnp.asarray(array).at[indices].add(values)
    if values.ndim != 1 or not values.size or any(map(is_traced, given)):
        return jnp.asarray(array).at[indices].set(values)
    sources = np.full(array.shape, -1)  # imputed values are placed so: a gather can be cut into rows
    sources[indices] = np.arange(len(values))
    return jnp.where(sources >= 0, values[np.maximum(sources, 0)], array)


def _split(op: Any, array: Any, *rest: Any) -> Any:
    axis = rest[0] if len(rest) > 1 else op.axis
    return jnp.split(array, np.cumsum(rest[-1])[:-1], int(axis))


_FORMS: dict[str, Callable[..., Any]] = {
    "Shape": lambda op, array: np.array(array.shape, np.int64),
    "Shape_i": lambda op, array: np.array(array.shape[op.i], np.int64),
    "SpecifyShape": lambda op, array, *shape: array,
    "Reshape": lambda op, array, shape: jnp.reshape(array, tuple(map(int, shape))),
    "Alloc": lambda op, array, *shape: _broadcast(array, shape),
    "ScalarFromTensor": lambda op, array: array,
    "DimShuffle": _dimshuffle,
    "Split": _split,
    "Softmax": lambda op, x: jax.nn.softmax(x, op.axis),
    "LogSoftmax": lambda op, x: jax.nn.log_softmax(x, op.axis),
    "LogSumExp": lambda op, x: special.logsumexp(x, op.axis),
    "LogAddExp": lambda op, *terms: reduce(jnp.logaddexp, terms),
    "XLogY": lambda op, x, y: x * jnp.log(jnp.where((x == 0) & (y <= 0), 1.0, y)),
    "XLog1PY": lambda op, x, y: x * jnp.log1p(jnp.where((x == 0) & (y <= -1), 0.0, y)),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], _index),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], _update),
}
