"""In an owner: a Stan program in constrained space, as other samplers' draws are. It acts as a hand-written model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.data import Facts, PartData
from raybary.inference.models.hand_written import HandWritten, HandWrittenPart
from raybary.inference.models.part import DifferentiablePart
from raybary.inference.models.stan import refusals
from raybary.inference.models.stan.cutting import checked
from raybary.inference.models.stan.data import Sizes, row_sizes, typed
from raybary.inference.models.stan.density import Density
from raybary.inference.models.stan.engine import StanError
from raybary.inference.models.stan.freezing import Splittable
from raybary.inference.models.stan.part import StanPart
from raybary.inference.models.stan.syntax import Syntax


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

    def facts(self) -> Facts:
        return self._free.facts()

    def graph(self) -> str:
        return self._free.graph()

    def coordinate_names(self) -> list[str]:
        return self._free.coordinate_names()

    def gradient(self, points: Floats, prior_power: float = 0) -> Floats:
        return self._free.gradient(points, prior_power)

    def prior_and_jacobian(self, points: Floats) -> Floats:
        return self._free.prior_and_jacobian(points)

    def unnormalised(self) -> str:
        return self._free.unnormalised()

    def unconstrain(self, names: Sequence[str], draws: Floats) -> Floats:
        return self._free.parameters.unconstrained({name: draws[:, at] for name, at in self._variables(names).items()})

    def columns_at(self, names: Sequence[str], points: Floats) -> Floats:
        variables, draws = self._variables(names), np.full((len(points), len(names)), np.nan)
        parameters = self._free.parameters.constrained(points)
        for name, positions in self._free.parameters.layout.items():
            draws[:, variables[name].ravel()] = parameters[:, positions.ravel()]
        return draws

    def prior_of(self, theta: Mapping[str, Any]) -> Floats:
        return self._total(theta, lambda points: self.prior_and_jacobian(points)[:, 0])

    def likelihood_of(self, theta: Mapping[str, Any], data: Any = None) -> Floats:
        return self._total(theta, self._free.log_likelihood)

    @np.errstate(invalid="ignore")
    def _total(self, theta: Mapping[str, Any], log_density: Callable[[Floats], Floats]) -> Floats:
        points = self._free.parameters.unconstrained(theta)
        logs, inside = np.full(len(points), -np.inf), np.isfinite(points).all(axis=1)
        logs[inside] = log_density(points[inside])
        return np.where(np.isnan(logs), -np.inf, logs)
