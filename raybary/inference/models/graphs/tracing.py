"""From a function to its graph, with every call inlined and all that does not depend on a parameter computed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from raybary.inference.models.graphs.nodes import FUNCTIONS, Node, ancestors, constant, double
from raybary.inference.models.graphs.tape import evaluated, plain

_CALLS = ("jit", "pjit", "call", "closed_call", "remat2", "checkpoint")
_IDENTITIES = ("copy", "device_put", "name", "stage")


def trace(function: Callable[..., Any], *inputs: Node, custom_derivatives: bool = True) -> list[Node]:
    """The nodes of the function's results, in the order of their tree."""
    with double():
        closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in inputs))
    return _inline(closed, inputs, custom_derivatives)


def folded(outputs: Sequence[Node]) -> list[Node]:
    """The same values, from a graph whose constants are the data as the parameters meet them."""
    nodes = ancestors(outputs)
    needed = {*outputs, *(one for node in nodes if node.parameters for one in node.inputs)}
    for node in reversed(nodes):
        if node in needed and _expands(node):  # it would only take memory
            needed.update(node.inputs)
    fixed = [node for node in nodes if node in needed and _is_foldable(node)]
    new = dict(zip(fixed, map(constant, evaluated(fixed)), strict=True))
    for node in nodes:
        if node not in new:
            new[node] = replace(node, inputs=tuple(new[one] for one in node.inputs))
    return [new[node] for node in outputs]


def _expands(node: Node) -> bool:
    return node.op == "broadcast_in_dim" and node.size > node.inputs[0].size


def _is_foldable(node: Node) -> bool:
    """Arithmetic on literals is left to the compiler, which can then simplify with the result."""
    of_data = bool(node.shape or node.lengths)
    return of_data and not (node.parameters or node.op == "constant" or _expands(node))


def _inline(closed: Any, inputs: Sequence[Node], custom_derivatives: bool) -> list[Node]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [constant(plain(value)) for value in getattr(closed, "consts", ())]
    nodes = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(atom: Any) -> Node:
        if not isinstance(atom, core.Literal):
            return nodes[atom]
        aval: Any = atom.aval
        value = np.asarray(atom.val, aval.dtype)
        return constant(value) if value.ndim else Node("literal", (), {"value": value.item()}, (), value.dtype)

    for equation in jaxpr.eqns:
        results = _results(equation, tuple(map(read, equation.invars)), custom_derivatives)
        nodes.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: Any, inputs: tuple[Node, ...], custom_derivatives: bool) -> Sequence[Node]:
    op, params = equation.primitive.name, dict(equation.params)
    if op in _IDENTITIES:
        return inputs
    if op in _CALLS or (op == "custom_jvp_call" and not custom_derivatives):
        return _inline(params.get("jaxpr") or params["call_jaxpr"], inputs, custom_derivatives)
    if op == "custom_jvp_call" and (results := _with_tangents(equation, inputs)):
        return results
    if op == "cond" and (platforms := params.get("branches_platforms")):  # as in jnp.diagonal; None is the default
        branch = next(j for j, names in enumerate(platforms) if names is None or "cpu" in names)
        return _inline(params["branches"][branch], inputs[1:], custom_derivatives)
    if op in ("split", "unstack"):  # as slices, each of which can be cut
        return trace(partial(_slices, **params), *inputs)
    if op == "scatter-add":
        params = {name: value for name, value in params.items() if not name.startswith("update_")}
    nested = any(isinstance(value, core.Jaxpr | core.ClosedJaxpr) for value in jax.tree.leaves(list(params.values())))
    known = op in FUNCTIONS and "callback" not in op and not nested
    function = None if known and op != "custom_linear_solve" else partial(_bind, equation)
    avals = [variable.aval for variable in equation.outvars]
    if not equation.primitive.multiple_results:
        return [Node(op, inputs, params, avals[0].shape, avals[0].dtype, function)]
    whole = Node(op, inputs, params, (), None, function)
    return [Node("result", (whole,), {"index": index}, aval.shape, aval.dtype) for index, aval in enumerate(avals)]


def _with_tangents(equation: Any, inputs: tuple[Node, ...]) -> Sequence[Node]:
    """Functions such as softplus have derivatives of their own, which are right where their formulas' are not.

    Nothing if it has a loop or a callback, which is then left whole.
    """
    varying = [j for j, one in enumerate(inputs) if one.parameters and np.issubdtype(one.dtype, np.floating)]
    fixed = [Node("stop_gradient", (x,), {}, x.shape, x.dtype) if j in varying else x for j, x in enumerate(inputs)]
    values = _inline(equation.params["call_jaxpr"], fixed, custom_derivatives=False)
    if any(node.function for node in ancestors(values, known=inputs)):
        return []
    floats = [j for j, one in enumerate(values) if np.issubdtype(one.dtype, np.floating)]

    def linearisations(*arguments: Any) -> Any:
        def function(*moved: Any) -> list[Any]:
            results = _bind(equation, *(dict(enumerate(arguments)) | dict(zip(varying, moved, strict=True))).values())
            return [results[j] for j in floats]

        tangents = [arguments[j] for j in varying]
        return jax.jvp(function, jax.lax.stop_gradient(tangents), tangents)[1]

    for j, linear in zip(
        floats, trace(linearisations, *inputs, custom_derivatives=False) if varying else (), strict=False
    ):
        values[j] = Node("with_tangent", (values[j], linear), {}, linear.shape, linear.dtype)
    return values


def _slices(operand: Any, axis: int, sizes: Sequence[int] | None = None) -> list[Any]:
    if sizes is None:
        return [jax.lax.index_in_dim(operand, index, axis, keepdims=False) for index in range(operand.shape[axis])]
    ends = np.cumsum(sizes).tolist()
    return [jax.lax.slice_in_dim(operand, end - size, end, axis=axis) for end, size in zip(ends, sizes, strict=True)]


def _bind(equation: Any, *arguments: Any) -> Any:
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # older releases of JAX give a pair
    return equation.primitive.bind(*functions, *arguments, **params)
