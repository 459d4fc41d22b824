"""A PyMC model as a program.

The data in the model's graph become its inputs, so that all data of one shape share what is compiled. PyTensor's
functions keep their state between calls and hold the GIL, so one lock lets the owners of a process take turns.
"""

import logging
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pymc
import pytensor
import pytensor.tensor as tensor
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFullAdapt
from pytensor.graph import Op, ancestors, clone_replace, graph_inputs
from pytensor.graph.basic import equal_computations

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.programs.program import (
    Layout,
    NutsOptions,
    Program,
    Role,
    Target,
    Variable,
    hash_of,
    refuse_discrete,
)

_FEW = 8  # an array this short stays in the graph: it may be a shape
_INTERPRETED = 64  # calls that are cheaper than compiling for them
_turn = threading.RLock()


class _Graph:
    """Of the terms and the values, from a point and the data."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        self.inputs, self.outputs, self.functions = inputs, outputs, dict[tuple, Any]()

    def equals(self, other: "_Graph") -> bool:
        types = [[one.type for one in (*graph.inputs, *graph.outputs)] for graph in (self, other)]
        return (
            len(self.inputs) == len(other.inputs)
            and types[0] == types[1]
            and equal_computations(self.outputs, other.outputs, self.inputs, other.inputs)
        )

    def function(self, what: str | tuple[int, ...], compiled: bool) -> Any:
        if (what, compiled) not in self.functions:
            weights = tensor.dvector()
            total = tensor.sum(tensor.switch(tensor.eq(weights, 0), 0, self.outputs[0]) * weights)
            if isinstance(what, tuple):
                outputs = [self.outputs[place] for place in what]
            else:
                outputs = [total, pytensor.grad(total, self.inputs[0])] if what == "gradient" else [total]
            mode = None if compiled else "FAST_COMPILE"
            function = pymc.compile([*self.inputs, weights], outputs, mode=mode, on_unused_input="ignore")
            function.trust_input, self.functions[what, compiled] = True, function
        return self.functions[what, compiled]


_graphs: deque[_Graph] = deque(maxlen=32)


class PyMCProgram(Program):
    def __init__(self, function: Callable[[Any], Any], data: Any, constrained: bool) -> None:
        with _quietly():
            model = function(data)
            if not isinstance(model, pymc.Model):
                raise InputError(f"The function returns a {type(model).__name__}. End it with: return model")
            for variable in model.free_RVs:
                if not variable.dtype.startswith("float"):
                    raise refuse_discrete(variable.name, "pm.Mixture")
            transforms = {one.name: model.rvs_to_transforms.get(one) for one in model.free_RVs} if constrained else {}
            self._read(remove_value_transforms(model) if constrained else model, transforms)

    def _read(self, model: pymc.Model, transforms: dict[str, Any]) -> None:
        """The `transforms` are those that were removed."""
        free, shown = model.free_RVs, [*model.free_RVs, *model.deterministics]
        lengths = model.eval_rv_shapes()
        inputs = [model.rvs_to_values[one] for one in free]
        self.coordinates = Layout(
            {one.name: tuple(lengths[value.name]) for one, value in zip(free, inputs, strict=True)}
        )
        observed = [*model.observed_RVs, *model.potentials]
        logs = dict(zip([*free, *observed], model.logp([*free, *observed], jacobian=False, sum=False), strict=True))
        terms = {(Role.PRIOR if one in free else Role.OBSERVED, one.name): log for one, log in logs.items()}
        for one in free:
            if model.rvs_to_transforms.get(one) is not None:
                terms[Role.JACOBIAN, one.name] = model.logp([one], sum=False)[0] - logs[one]
        inverses = [
            to.forward(one, *one.owner.inputs) if (to := transforms[one.name]) else one for one in free if transforms
        ]
        values = [one.astype("float64") for one in model.replace_rvs_by_values([*shown, *inverses])]

        point = tensor.dvector()
        replaced = {
            one: point[at.ravel()].reshape(at.shape).astype(one.dtype)
            for one, at in zip(inputs, self.coordinates.values(), strict=True)
        }
        flat = tensor.concatenate([one.ravel().astype("float64") for one in terms.values()])
        outputs = [flat, *values, *terms.values()]
        data = {one: array for one in graph_inputs(outputs) if (array := _array_in(one)) is not None}
        arguments = {one: one.type() for one in data}
        outputs = clone_replace(outputs, replaced | arguments, rebuild_strict=False)
        graph = _Graph([point, *arguments.values()], outputs)
        if (same := next(filter(graph.equals, _graphs), None)) is None:
            _graphs.append(same := graph)
        self._graph, self._data = same, list(data.values())

        trial = self._mapped(tuple(range(1, len(outputs))), np.full((1, self.coordinates.size), 0.5))
        shapes = [output.shape[1:] for output in trial]
        self.variables = {v.name: _variable(model, v.name, shape) for v, shape in zip(shown, shapes, strict=False)}
        self.sites = Layout(dict(zip(terms, shapes[len(values) :], strict=True)))

    def terms(self, points: Floats) -> Floats:
        return self._mapped((0,), points)[0]

    def totals(self, points: Floats, weights: Floats) -> Floats:
        return self._mapped("total", points, weights)[0]

    def gradient(self, point: Floats, weights: Floats) -> tuple[float, Floats]:
        with _quietly():
            total, gradient = self._graph.function("gradient", compiled=True)(point, *self._data, weights)
        return float(total), gradient

    def gradients(self, weights: Floats) -> Callable[[Floats], Floats]:
        def at(points: Floats) -> Floats:
            values = np.empty((len(points), 1 + points.shape[1]))
            with _quietly():
                function = self._graph.function("gradient", compiled=True)
                for row, point in zip(values, np.ascontiguousarray(points), strict=True):
                    row[0], row[1:] = function(point, *self._data, weights)
            return values

        return at

    def unconstrained(self, points: Floats) -> Floats:
        places = tuple(range(first := 1 + len(self.variables), first + len(self.coordinates)))
        return np.hstack([one.reshape(len(points), -1) for one in self._mapped(places, points)])

    def values(self, points: Floats, names: Sequence[str]) -> dict[str, Floats]:
        places = tuple(1 + list(self.variables).index(name) for name in names)
        return dict(zip(names, self._mapped(places, points), strict=True))

    def nuts(self, target: Target, start: Floats, options: NutsOptions, seed: int) -> tuple[Floats, int]:
        compiled: Any

        def density(position: Floats) -> tuple[float, Floats]:
            total, gradient = compiled(target.points(position[None])[0], *self._data, target.weights)
            return total, target.pull_back(gradient)

        with _quietly():
            compiled, (model, door) = self._graph.function("gradient", compiled=True), _open_model(size := len(start))
            door.density, rng = density, np.random.default_rng(seed)
            kind, unit = (QuadPotentialFullAdapt, np.eye) if options.dense else (QuadPotentialDiagAdapt, np.ones)
            common = {"model": model, "compile_kwargs": {"mode": "FAST_COMPILE"}}
            step = pymc.NUTS(
                potential=kind(size, start, unit(size), 10, rng=rng), target_accept=options.target_accept, **common
            )
            trace = pymc.sample(
                options.draws,
                tune=options.warm_up,
                step=step,
                initvals={"position": start},
                random_seed=rng,
                chains=1,
                cores=1,
                blas_cores=None,
                progressbar=False,
                compute_convergence_checks=False,
                return_inferencedata=False,
                **common,
            )
        if len(trace) < options.draws:  # PyMC swallows the interrupt, and returns what it has
            raise KeyboardInterrupt
        return trace["position"], int(trace.get_sampler_stats("diverging").sum())

    def graph(self) -> str:
        structure = _structure(self._graph.inputs, self._graph.outputs)
        return structure and hash_of(structure, *self._data)

    def _mapped(self, what: str | tuple[int, ...], points: Floats, weights: Floats | None = None) -> list[Floats]:
        weights, points = np.zeros(0) if weights is None else weights, np.ascontiguousarray(points)
        with _quietly():
            function = self._graph.function(what, compiled=len(points) > _INTERPRETED)
            answers = [function(point, *self._data, weights) for point in points]
        return [np.array(output, np.float64) for output in zip(*answers, strict=True)]


def _structure(inputs: Sequence[Any], outputs: Sequence[Any]) -> str:
    """A hash of every operation and constant, or nothing if an operation is the user's own Python."""
    variables = list(dict.fromkeys([*inputs, *outputs, *ancestors(outputs)]))
    numbers, items = {variable: number for number, variable in enumerate(variables)}, list[object]()
    for variable in variables:
        if (node := variable.owner) is None:
            constant = getattr(variable, "data", None)
            items.append(constant if isinstance(constant, np.ndarray | slice) else str(variable.type))
            continue
        inner = _structure(node.op.inner_inputs, node.op.inner_outputs) if hasattr(node.op, "inner_inputs") else None
        kind = type(getattr(node.op, "core_op", None) or getattr(node.op, "scalar_op", node.op))
        if inner == "" or kind.__name__ == "FromFunctionOp" or not kind.__module__.startswith(("pymc.", "pytensor.")):
            return ""
        items.append((str(node.op), inner, variable.index, [numbers[one] for one in node.inputs]))
    return hash_of(*items, [numbers[one] for one in outputs])


def _array_in(variable: Any) -> np.ndarray | None:
    """What a constant or a `pm.Data` holds, if it is data."""
    if not isinstance(variable.type, tensor.TensorType):
        return None
    if hasattr(variable, "get_value"):
        return variable.get_value()
    return variable.data if hasattr(variable, "data") and variable.data.size > _FEW else None


def _variable(model: pymc.Model, name: str, shape: tuple[int, ...]) -> Variable:
    given = list(model.named_vars_to_dims.get(name) or ())
    names = tuple((given[axis : axis + 1] or [None])[0] or f"{name}_dim_{axis}" for axis in range(len(shape)))
    labels = tuple(model.coords.get(axis) or range(length) for axis, length in zip(names, shape, strict=True))
    return Variable(shape, names, labels)


class _Door(Op):
    """Lets PyMC's sampler call a density that is compiled already."""

    itypes, otypes = (tensor.dvector,), (tensor.dscalar, tensor.dvector)  # type: ignore[assignment]
    density: Callable[[Floats], tuple[float, Floats]]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = map(np.asarray, self.density(inputs[0]))

    def L_op(self, inputs: Any, outputs: Any, pulls: Any) -> list[Any]:
        return [pulls[0] * outputs[1]]


@cache
def _open_model(size: int) -> tuple[pymc.Model, _Door]:
    with pymc.Model(model=None) as model:
        pymc.Potential("density", (door := _Door()).make_node(pymc.Flat("position", shape=size)).outputs[0])
    return model, door


@contextmanager
def _quietly() -> Iterator[None]:
    """Our turn, without PyMC's log and its warnings. What matters in them comes back as the result's warnings."""
    with _turn, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        log = logging.getLogger("pymc")
        level = log.level
        log.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            log.setLevel(level)
