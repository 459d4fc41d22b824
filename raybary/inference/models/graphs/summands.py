"""A site that sums its own terms, as `factor("y", logs.sum())` does, is taken apart so that they can be shared out."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from raybary.inference.models.graphs.nodes import Node
from raybary.inference.models.graphs.tracing import trace

_SAME_SUM = ("reshape", "squeeze", "broadcast_in_dim", "convert_element_type")  # of one number
_DEEPEST = 12  # a chain of additions may be as long as the user's loop


def summands(node: Node) -> list[Node]:
    """Arrays whose elements add up to what the node's do."""
    return _apart(node, _DEEPEST) or [node]


def _apart(node: Node, depth: int) -> list[Node]:
    """Nothing if it is no sum of an array's elements, or is linear in none."""
    if node.op == "reduce_sum" and max(node.inputs[0].shape, default=0) > max(node.shape, default=0):
        return _apart(node.inputs[0], depth) or [node.inputs[0]]
    if node.size != 1 or not node.parameters or not depth or not jnp.issubdtype(node.dtype or int, jnp.floating):
        return []
    apart = [_apart(one, depth - 1) for one in node.inputs]
    arrays = [some or [one] for some, one in zip(apart, node.inputs, strict=True)]
    match node.op, node.inputs:
        case "dot_general", (first, second) if 1 < first.size == second.size == max(first.shape):
            return trace(lambda x, y: x.ravel() * y.ravel(), first, second)
        case _ if not any(apart):
            return []
        case op, _ if op in (*_SAME_SUM, "add"):
            return [one for some in arrays for one in some]
        case "sub", _:
            return arrays[0] + _mapped(jnp.negative, arrays[1])
        case "neg", _:
            return _mapped(jnp.negative, arrays[0])
        case "mul", (first, second):
            return _mapped(jnp.multiply, apart[0], second) or _mapped(jnp.multiply, apart[1], first)
        case "div", (_, second):
            return _mapped(jnp.divide, apart[0], second)
        case "select_n", (condition, _, _) if condition.dtype == bool:
            chosen = _mapped(lambda x, holds: jnp.where(holds, x, 0), arrays[2], condition)
            return chosen + _mapped(lambda x, holds: jnp.where(holds, 0, x), arrays[1], condition)
    return []


def _mapped(function: Callable[..., Any], arrays: list[Node], *scalars: Node) -> list[Node]:
    return [trace(lambda x, *others: function(x, *map(jnp.squeeze, others)), one, *scalars)[0] for one in arrays]
