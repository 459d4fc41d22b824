"""The graph's nodes, and how each is evaluated."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

Shape = tuple[int, ...]
double = partial(jax.enable_x64, True)  # for this thread only: the user's own JAX stays as it is


@dataclass(eq=False)
class Node:
    """`op` names one of JAX's primitives or of the `FUNCTIONS`, or it is "parameter", "constant" or "literal"."""

    op: str
    inputs: tuple["Node", ...]
    params: Mapping[str, Any]
    shape: Shape
    dtype: Any
    function: Callable[..., Any] | None = None
    """If the operation is not known by its name and `params`, as a loop is not."""
    parameters: frozenset[str] = field(init=False)
    """Those on which it depends."""
    lengths: frozenset[int] = field(init=False)
    """Of the axes of the constants on which it depends."""

    def __post_init__(self) -> None:
        names = [self.params["name"]] if self.op == "parameter" else []
        self.parameters = frozenset(names).union(*(one.parameters for one in self.inputs))
        self.lengths = frozenset(self.shape if self.op == "constant" else ()).union(*(x.lengths for x in self.inputs))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


def constant(*values: Any) -> Node:
    """One value for all the parts, or one for each."""
    return Node("constant", (), {"values": values}, values[0].shape, values[0].dtype)


def ancestors(outputs: Iterable[Node], known: Iterable[Node] = ()) -> list[Node]:
    """With the outputs themselves, and each after its inputs. The search stops short of the `known` ones."""
    ordered, seen, stack = [], set(known), [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((one, False) for one in reversed(node.inputs))]
    return ordered


@jax.custom_jvp
def _with_tangent(value: Any, linearisation: Any) -> Any:
    """The value, with the derivative of the linearisation. It keeps a custom derivative in plain primitives."""
    return value


_with_tangent.defjvp(lambda primals, tangents: (primals[0], tangents[1]))

FUNCTIONS: dict[str, Callable[..., Any]] = {
    primitive.name: primitive.bind
    for module in (core.primitives, jax.lax, jax.lax.linalg)
    for primitive in vars(module).values()
    if isinstance(primitive, core.Primitive)
} | {
    "with_tangent": _with_tangent,
    "scatter-add": jax.lax.scatter_add,  # the primitive holds a jaxpr for the addition
    "take": partial(jax.numpy.take, mode="clip"),
    "result": lambda results, index: results[index],
}
