"""In an owner: a library's model in constrained space, as other samplers' draws are. It acts as a hand-written one."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.backends.translation import Role, Site
from raybary.inference.models.data import PartData
from raybary.inference.models.hand_written import HandWritten, HandWrittenPart
from raybary.inference.models.part import DifferentiablePart
from raybary.inference.models.programs.part import ProgramPart, unnormalised
from raybary.inference.models.programs.pieces import Portion, Prior, pieces_of
from raybary.inference.models.programs.program import Program
from raybary.inference.models.programs.traced import Traced
from raybary.storage.formats.columns.names import element_names


class ConstrainedPart(HandWrittenPart, DifferentiablePart):
    def __init__(self, build: Callable[..., Traced], data: PartData) -> None:
        super().__init__(HandWritten(self.prior_of, self.likelihood_of), data)
        self._build, self.traced = build, build(data.value, constrained=True)
        self.arrange([])

    def observed_fingerprints(self) -> list[dict[Site, str]]:
        """On all the rows, and on each half of them if the model runs there and there are sites to tell apart."""
        variants, rows = [self.traced], self.data.rows
        several = sum(role is Role.OBSERVED for role, _ in self.traced.sites) > 1
        for half in np.array_split(np.arange(len(rows)), 2) if several and rows and len(rows) > 1 else ():
            with suppress(InputError):
                variants.append(self._build(rows and rows.take(half).data, constrained=True))
        return [{site: one.fingerprints[site] for site in one.sites if site[0] is Role.OBSERVED} for one in variants]

    def arrange(self, factors: Collection[Site]) -> None:
        self.priors = {site for site in self.traced.sites if site[0] is not Role.OBSERVED or site in factors}

    def graph(self) -> str:
        return self.traced.fingerprint()

    def parameter_names(self) -> list[str]:
        variables = self.traced.variables
        return [one for name in self.traced.coordinates for one in element_names(name, variables[name].labels)]

    def coordinate_names(self) -> list[str]:
        return self.free.coordinates.names()

    def gradient(self, points: Floats, prior_power: float = 0) -> Floats:
        return self._free_part.gradient(points, prior_power)

    def prior_and_jacobian(self, points: Floats) -> Floats:
        return self._free_part.prior_and_jacobian(points)

    def unnormalised(self) -> str:
        return unnormalised(self.traced.unnormalised)

    def unconstrain(self, names: Sequence[str], draws: Floats) -> Floats:
        variables, traced = self._variables(names), self.traced
        points = np.hstack([draws[:, variables[name].ravel()] for name in traced.coordinates])
        arrays = Program.of([traced.unconstrained[name] for name in traced.coordinates]).outputs(points)
        return np.hstack([array.reshape(len(draws), -1) for array in arrays])

    def columns_at(self, names: Sequence[str], points: Floats) -> Floats:
        variables, draws = self._variables(names), np.full((len(points), len(names)), np.nan)
        for name, values in self.free.values_at(points, self.traced.coordinates).items():
            draws[:, variables[name].ravel()] = values.reshape(len(points), -1)
        return draws

    def prior_of(self, theta: Mapping[str, Any]) -> Floats:
        return self._total(theta, self.priors)

    def likelihood_of(self, theta: Mapping[str, Any], data: Any = None) -> Floats:
        return self._total(theta, {*self.traced.sites} - self.priors)

    @cached_property
    def free(self) -> Traced:
        """In unconstrained space."""
        return self._build(self.data.value)

    @cached_property
    def _free_part(self) -> ProgramPart:
        portions = [Portion(terms, not terms.observed or terms.site in self.priors) for terms in self.free.terms]
        prior = Prior.of(self.free, [one.terms for one in portions if one.common])
        return ProgramPart(pieces_of(portions, 1, size := self.free.coordinates.size)[0], np.zeros(size), prior=prior)

    def _variables(self, names: Sequence[str]) -> dict[str, Integers]:
        """Where the draws have the model's own labels, those say which element is which."""
        variables, columns = super()._variables(names), {name: column for column, name in enumerate(names)}
        for name, variable in self.traced.variables.items():
            elements = element_names(name, variable.labels) if name in self.traced.coordinates else []
            if elements and all(element in columns for element in elements):
                variables[name] = np.reshape([columns[element] for element in elements], variable.shape)
        return variables

    def _total(self, theta: Mapping[str, Any], sites: Collection[Site]) -> Floats:
        arrays = {name: np.asarray(theta[name], np.float64) for name in self.traced.coordinates}
        for name, array in arrays.items():
            if array.size != len(array) * (positions := self.traced.coordinates[name]).size:
                raise InputError(
                    f"With these data the model's {name!r} has shape {positions.shape}, but the draws have "
                    f"{array.shape[1:]}. If its length comes from the data's levels, write the number out, or use fit."
                )
        points = np.hstack(
            [array.reshape(len(array), self.traced.coordinates[name].size) for name, array in arrays.items()]
        )
        totals = self.traced.program.totals(points, self.traced.weights(dict.fromkeys(sites, 1)))
        return np.where(np.isnan(totals), -np.inf, totals)


def prior_factors(fingerprints: Sequence[Mapping[Site, str]]) -> list[Site]:
    """The observed sites that are the same for every set of rows. They are factors of the prior."""
    factors = [site for site, first in fingerprints[0].items() if all(one.get(site) == first for one in fingerprints)]
    return factors if len(factors) < len(fingerprints[0]) else []
