"""In an owner: a Stan program in constrained space, as other samplers' draws are. It acts as a hand-written model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.data import Facts, PartData
from raybary.inference.models.hand_written import HandWritten, HandWrittenPart
from raybary.inference.models.part import DifferentiablePart
from raybary.inference.models.stan import refusals
from raybary.inference.models.stan.cutting import checked
from raybary.inference.models.stan.data import Sizes, row_sizes, typed
from raybary.inference.models.stan.density import Density
from raybary.inference.models.stan.engine import Engine, StanError
from raybary.inference.models.stan.freezing import Splittable
from raybary.inference.models.stan.part import StanPart
from raybary.inference.models.stan.syntax import Syntax

# A file's rounding breaks a constraint by more than Stan allows.
_ROUNDING = 1e-4
_PROJECTIONS: dict[str, Callable[[Floats], Floats]] = {
    "simplex": lambda x: x / x.sum(axis=-1, keepdims=True),
    "sum_to_zero_vector": lambda x: x - x.mean(axis=-1, keepdims=True),
    **dict.fromkeys(["unit_vector", "cholesky_factor_corr"], lambda x: x / np.linalg.norm(x, axis=-1, keepdims=True)),
}


class ConstrainedPart(HandWrittenPart, DifferentiablePart):
    def __init__(self, syntax: Syntax, data: PartData, sizes: Sizes | None = None) -> None:
        super().__init__(HandWritten(self.prior_of, self.likelihood_of), data)
        values = typed(syntax, data.value, data.label)
        points, sizes = checked(syntax, values, data.label)[1], sizes or next(iter(row_sizes(syntax, [values])), None)
        if sizes is None:
            raise refusals.no_rows(1)
        self._free = StanPart(density := Density(Splittable.as_written(syntax, values, sizes)), ())
        try:
            if not density.adds_up(points):
                raise refusals.centred_in_each_run(data.label)
        except StanError:
            raise refusals.centred_in_each_run(data.label) from None
        later = ("transformed parameters", "model", "generated quantities")
        self._jacobian = Engine(syntax.replace(dict.fromkeys(later, "")).code, values)
        self._types = {one.name: one.type for one in syntax.declarations("parameters") if one.name in self._layout}

    def facts(self) -> Facts:
        return self._free.facts()

    def graph(self) -> str:
        return self._free.graph()

    def coordinate_names(self) -> list[str]:
        return self._free.coordinate_names()

    def gradient(self, points: Floats, prior_power: float = 0) -> Floats:
        return self._free.gradient(points, prior_power)

    def pointwise(self, points: Floats) -> Floats:
        return self._free.pointwise(points)

    def unconstrain(self, names: Sequence[str], draws: Floats) -> Floats:
        return self._points({name: draws[:, columns] for name, columns in self._variables(names).items()})

    def columns_at(self, names: Sequence[str], points: Floats) -> Floats:
        variables, draws = self._variables(names), np.full((len(points), len(names)), np.nan)
        parameters = self._jacobian.outputs(points)
        for name, positions in self._layout.items():
            draws[:, variables[name].ravel()] = parameters[:, positions.ravel()]
        return draws

    def prior_of(self, theta: Mapping[str, Any]) -> Floats:
        return self._total(theta, lambda x: self._free.log_prior(x) - self._jacobian.gradients(x)[:, 0])

    def likelihood_of(self, theta: Mapping[str, Any], data: Any = None) -> Floats:
        return self._total(theta, self._free.log_likelihood)

    @cached_property
    def _layout(self) -> Mapping[str, np.ndarray]:
        """Of the parameters alone."""
        return self._jacobian.layout

    @np.errstate(all="ignore")
    def _points(self, theta: Mapping[str, Any]) -> Floats:
        arrays = {name: np.asarray(theta[name], np.float64) for name in self._layout}
        parameters = np.empty((len(next(iter(arrays.values()))), sum(one.size for one in self._layout.values())))
        for name, positions in self._layout.items():
            if (array := arrays[name]).size != len(array) * positions.size:
                raise InputError(
                    f"The program's {name!r} has shape {positions.shape}, but the draws' {array.shape[1:]}."
                )
            array = array.reshape(len(array), *positions.shape)
            projected = _PROJECTIONS.get(self._types[name], np.asarray)(array)
            parameters[:, positions] = np.where(abs(projected - array) < _ROUNDING, projected, array)
        return self._jacobian.unconstrained(parameters)

    @np.errstate(invalid="ignore")
    def _total(self, theta: Mapping[str, Any], log_density: Callable[[Floats], Floats]) -> Floats:
        points = self._points(theta)
        logs, inside = np.full(len(points), -np.inf), np.isfinite(points).all(axis=1)
        logs[inside] = log_density(points[inside])
        return np.where(np.isnan(logs), -np.inf, logs)
