"""A graph as a list of steps, apart from its data. Parts of one shape have the same tape, and share its compiling."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pickle import PicklingError
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from raybary.inference.models.graphs import in_numpy
from raybary.inference.models.graphs.nodes import FUNCTIONS, Node, ancestors, double


class Step(NamedTuple):
    op: str
    inputs: tuple[int, ...]
    params: Mapping[str, Any]
    function: Callable[..., Any] | None = None


@dataclass(frozen=True, eq=False)
class Tape:
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]
    """Of the outputs."""

    @classmethod
    def of(cls, outputs: Sequence[Node], parts: int = 1) -> tuple[Self, list[list[Any]]]:
        """And each part's data."""
        places = {node: place for place, node in enumerate(ancestors(outputs))}
        steps, constants = [], list[Sequence[Any]]()
        for node in places:
            params = node.params
            if node.op == "constant":
                params = {"index": len(constants), "shape": node.shape, "dtype": node.dtype}
                constants.append(node.params["values"])
            elif node.op == "literal":
                params = {**params, "dtype": node.dtype}
            elif node.op == "parameter":
                params = {"start": params["start"], "size": node.size, "shape": node.shape}
            steps.append(Step(node.op, tuple(places[one] for one in node.inputs), params, node.function))
        tape = cls(tuple(steps), tuple(places[node] for node in outputs), tuple(node.shape for node in outputs))
        return tape, [[values[part % len(values)] for values in constants] for part in range(parts)]

    def __call__(self, data: Sequence[Any], point: Any, *, eagerly: bool = False) -> list[Any]:
        """It is for JAX to trace, unless it is to be evaluated `eagerly`."""
        values: list[Any] = []
        last_uses = {place: now for now, step in enumerate(self.steps) for place in step.inputs}
        for now, (op, inputs, params, function) in enumerate(self.steps):
            arguments = [values[place] for place in inputs]
            if op == "constant":
                values.append(data[params["index"]])
            elif op == "literal":
                values.append(np.asarray(params["value"], params["dtype"]))
            elif op == "parameter":
                values.append(point[params["start"] : params["start"] + params["size"]].reshape(params["shape"]))
            elif function:
                values.append(function(*arguments))
            else:
                values.append((partial(in_numpy.apply, op) if eagerly else FUNCTIONS[op])(*arguments, **params))
            for place in (place for place in inputs if last_uses[place] == now and place not in self.outputs):
                values[place] = None
        return [values[place] for place in self.outputs]

    def __reduce__(self) -> tuple[Any, ...]:
        if any(step.function for step in self.steps):
            raise PicklingError("JAX's loops and callbacks cannot be pickled")
        return Tape, (self.steps, self.outputs, self.shapes)

    def structure(self, data: Sequence[Any]) -> str:
        """A hash of the computation, without the data's values. Empty if it calls back into Python."""
        if not any(step.function for step in self.steps):
            return hash_of([step[:3] for step in self.steps], self.outputs)
        size = max([0, *(step.params["start"] + step.params["size"] for step in self.steps if step.op == "parameter")])
        with double():
            text = jax.jit(self).lower(data, np.zeros(size)).as_text()
        return "" if "callback" in text else hash_of(text)


def evaluated(outputs: Sequence[Node], point: Any = None) -> list[Any]:
    """Once, with no compiling."""
    tape, (data,) = Tape.of(outputs)
    with double():
        return list(map(plain, tape(data, point, eagerly=True)))


def plain(value: Any) -> Any:
    """A NumPy array, unless it is a key of JAX's random numbers."""
    return np.asarray(value) if isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype) else value


def fingerprint(outputs: Sequence[Node]) -> str:
    """A hash of the computation with its data, or nothing if it calls back into Python."""
    tape, (data,) = Tape.of(outputs)
    return (structure := tape.structure(data)) and hash_of(structure, *map(_numbers, data))


def likeness(outputs: Sequence[Node], point: Any) -> str:
    """A hash for comparing the parts of one run, which overlooks rounding errors.

    A loop or a callback may hold data of its own, so it is known by its values at the point.
    """
    tape, (data,) = Tape.of(outputs)
    steps = [(op, inputs, None if function else _rounded(op, params)) for op, inputs, params, function in tape.steps]
    arrays = map(_numbers, [*data, *(evaluated(outputs, point) if any(step.function for step in tape.steps) else ())])
    with np.errstate(over="ignore"):
        return hash_of(steps, *(one.astype(np.float32) if one.dtype.kind == "f" else one for one in arrays))


def _numbers(array: Any) -> np.ndarray:
    return np.asarray(array if isinstance(array, np.ndarray) else jax.random.key_data(array))


def _rounded(op: str, params: Mapping[str, Any]) -> Any:
    """Where a parameter starts depends on the lengths of the others."""
    return f"{params['value']:.9g}" if op == "literal" else params["shape"] if op == "parameter" else params


def hash_of(*items: object) -> str:
    contents = [
        (x.shape, x.dtype.str, hashlib.sha256(x.tobytes()).digest()) if isinstance(x, np.ndarray) else x for x in items
    ]
    return hashlib.sha256(repr(contents).encode()).hexdigest()
