"""Evaluates a PyTensor graph on JAX's tracers. What depends on none of them is computed at once, with NumPy."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph, rewrite_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import Elemwise

from raybary.inference.models.backends.pytensor_ops import apply, has_form, is_traced

# Only `specialize` makes log(1 - sigmoid(x)) stable.
_REWRITES = ("inline_ofg_expansion", "ShapeOpt", "canonicalize", "stabilize", "specialize")
_BINARY = ("XLogY", "XLog1PY", "LogAddExp")  # elementwise, though no Elemwise


def stabilised(inputs: Sequence[Any], outputs: Sequence[Any]) -> FunctionGraph:
    """A copy, in which log(sigmoid(x)) and the like do not overflow. Any `pm.Data` follow the inputs."""
    graph = FunctionGraph(None, list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    shared = [one for one in graph.inputs if one not in inputs]
    graph = FunctionGraph([*inputs, *shared], graph.outputs, clone=True)
    # To ask for a rewrite before it is registered would make its registration fail.
    rewrite_graph(graph, include=_REWRITES + (("lower_xtensor",) if "pytensor.xtensor" in sys.modules else ()))
    return graph


def _inner_graph(op: Any) -> FunctionGraph:
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph  # PyTensor 3 freezes it
    # PyTensor's own functions are stable already, and the rewrites would turn their bodies back into them.
    return graph if type(op).__module__.startswith("pytensor.tensor.") else stabilised(graph.inputs, graph.outputs)


def evaluate(graph: FunctionGraph, arguments: Sequence[Any], outputs: Sequence[Any] | None = None) -> list[Any]:
    """Of the given outputs, or of all."""
    outputs = graph.outputs if outputs is None else outputs
    walk = _Walk(graph, dict(zip(graph.inputs, arguments, strict=False)))
    needed, nodes = set(outputs), []
    for node in reversed(graph.toposort()):
        if not needed.isdisjoint(node.outputs):
            needed.update(node.inputs)
            nodes.append(node)
    walk.run(nodes[::-1])
    return [walk[one] for one in outputs]


class _Walk(dict):
    """Each variable's value."""

    def __init__(self, graph: FunctionGraph, arguments: dict[Any, Any]) -> None:
        super().__init__(arguments)
        self._graph = graph
        self._order: list[Any] = []

    def __missing__(self, variable: Any) -> Any:
        assert isinstance(variable, Constant | SharedVariable), variable
        return self.setdefault(variable, variable.data if isinstance(variable, Constant) else variable.get_value())

    def run(self, nodes: list[Any]) -> None:
        self._order = nodes
        for node in nodes:
            self.update(zip(node.outputs, self._outputs(node, [self[one] for one in node.inputs]), strict=True))

    def _outputs(self, node: Any, inputs: list[Any]) -> Sequence[Any]:
        op = node.op
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            return [_checked(inputs[0], [self[one] for check in node.inputs[1:] for one in _conditions(check)])]
        if isinstance(op, AllocEmpty):  # the same model must give the same constants
            return [np.zeros(tuple(map(int, inputs)), op.dtype)]
        if isinstance(op, OpFromGraph) and not (has_form(op) and any(map(is_traced, inputs))):
            return evaluate(_inner_graph(op), inputs)
        if not any(map(is_traced, inputs)):
            return _in_numpy(node, inputs)
        if isinstance(op, CheckAndRaise):
            if not all(is_traced(one) or one for one in inputs[1:]):
                raise op.exc_type(op.msg)
            return inputs[:1]
        if isinstance(getattr(op, "core_op", None), CheckParameterValue):  # PyTensor's own JAX form skips the check
            raise NotImplementedError(op)
        if isinstance(op, Scan):
            return _scan(op, inputs)
        if isinstance(op, Elemwise) and type(op.scalar_op).__name__ == "Switch":
            condition = inputs[0].astype(bool)
            if is_traced(condition) or condition.any() != condition.all():
                inputs = [condition, *map(self._branch, node.inputs[1:], (condition, ~condition))]
        outputs = apply(node, inputs)
        return outputs if isinstance(outputs, list | tuple) else [outputs]

    def _branch(self, branch: Any, chosen: Any) -> Any:
        """A switch's branch again, with no gradient where it is not chosen: 0 × ∞ there would make the whole NaN.

        The elementwise operations that serve only this branch get inputs whose gradient is stopped in those rows.
        """
        again, nodes = _Walk(self._graph, self), dict[Any, None]()
        for node in reversed(self._order[: self._order.index(branch.owner) + 1] if branch.owner in self._order else []):
            variable, clients = node.outputs[0], [client for one in node.outputs for client in self._graph.clients[one]]
            exclusive = variable is branch or all(client in nodes for client, _ in clients)
            elementwise = isinstance(node.op, Elemwise | CheckParameterValue) or type(node.op).__name__ in _BINARY
            if (
                exclusive
                and elementwise
                and _has_gradient(self[variable])
                and _fits(chosen.shape, self[variable].shape)
            ):
                nodes[node] = None
        for one in dict.fromkeys(one for node in nodes for one in node.inputs if one.owner not in nodes):
            if _has_gradient(self[one]):
                again[one] = jnp.where(chosen, self[one], jax.lax.stop_gradient(self[one]))
        again.run(list(reversed(nodes)))
        return again[branch]


def _has_gradient(value: Any) -> bool:
    return is_traced(value) and value.dtype.kind == "f"


def _in_numpy(node: Any, inputs: list[Any]) -> list[Any]:
    storage = {one: [value] for one, value in zip(node.inputs, inputs, strict=True)}
    storage |= {one: [None] for one in node.outputs}
    computed = {one: [one not in node.outputs] for one in storage}
    node.op.make_thunk(node, storage, computed, [], impl="py")()
    return [storage[one][0] for one in node.outputs]


def _conditions(variable: Any) -> Iterator[Any]:
    """The arrays of which PyMC asks `all`."""
    op = variable.owner and variable.owner.op
    name = type(getattr(op, "scalar_op", op)).__name__
    if name in ("AND", "MakeVector", "ScalarFromTensor", "DimShuffle") and variable.type.dtype == "bool":
        for one in variable.owner.inputs:
            yield from _conditions(one)
    else:
        yield variable


def _checked(logs: Any, conditions: list[Any]) -> Any:
    """PyMC makes every row -inf if one fails. Only the total matters, so each row answers for itself."""
    for condition in conditions:
        if not is_traced(condition) and np.all(condition):
            continue
        while not _fits(condition.shape, logs.shape):
            condition = condition.all(-1)
        logs = (jnp if is_traced(condition) or is_traced(logs) else np).where(condition, logs, -np.inf)
    return logs


def _fits(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    return len(shape) <= len(into) and all(a in (1, b) for a, b in zip(shape[::-1], into[::-1], strict=False))


def _scan(op: Any, inputs: list[Any]) -> list[Any]:
    info, steps = op.info, int(inputs[0])
    if len(op.inner_outputs) != info.n_mit_sot + info.n_sit_sot + info.n_nit_sot:  # a while loop, or a gradient's
        raise NotImplementedError(op)
    body = _inner_graph(op)
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    buffers = [*op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
    first = [jnp.asarray(buffer[: -min(lags)]) for buffer, lags in zip(buffers, taps, strict=True)]

    def step(pasts: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        lagged = [past[lag] for past, lags in zip(pasts, taps, strict=True) for lag in lags]
        outputs = evaluate(body, [*rows, *lagged, *op.outer_non_seqs(inputs)])
        pairs = zip(pasts, outputs, strict=False)
        return [jnp.concatenate([past[1:], new[None].astype(past.dtype)]) for past, new in pairs], outputs

    traces = jax.lax.scan(step, first, [one[:steps] for one in op.outer_seqs(inputs)], steps)[1]
    states = [jnp.concatenate(pair) for pair in zip(first, traces, strict=False)]
    return [*(state[-len(buffer) :] for state, buffer in zip(states, buffers, strict=True)), *traces[len(first) :]]
