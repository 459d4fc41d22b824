"""In an owner: a Stan program on its part's rows, in Stan's unconstrained coordinates."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.models.data import Facts
from raybary.inference.models.part import Columns, DifferentiablePart
from raybary.inference.models.stan import refusals
from raybary.inference.models.stan.data import fingerprint
from raybary.inference.models.stan.density import Density
from raybary.inference.models.stan.engine import Engine, StanError
from raybary.inference.models.stan.parameters import Parameters
from raybary.storage.formats.columns.names import element_names


@dataclass(eq=False)
class StanPart(DifferentiablePart):
    density: Density
    shown: Sequence[str]
    """The variables of the result."""
    first: bool = True
    whole: Engine | None = None
    """The program with all the rows. Only the first part has it, and only if the result needs them."""

    def gradient(self, points: Floats, prior_power: float = 0) -> Floats:
        return self.density(points, prior_power)

    def summand(self, points: Floats, parts: int) -> Floats:
        """Stan's total has the whole prior, and taking some out costs two more calls. So one part does that for all."""
        return self.density(points, 2 - parts if self.first else 1)

    def log_likelihood(self, points: Floats) -> Floats:
        return self.density(points, 0)[:, 0]

    def log_prior(self, points: Floats) -> Floats:
        return self.density.prior(points)[:, 0]

    def prior_and_jacobian(self, points: Floats) -> Floats:
        if self.density.program.data.rows is None:
            return np.full((len(points), 2), np.nan)
        return np.column_stack((self.log_prior(points) - (logs := self.parameters.log_jacobian(points)), logs))

    def unnormalised(self) -> str:
        return "a Stan program may drop constants, and may have flat or truncated priors"

    def verify(self, points: Floats) -> None:
        try:
            if not self.density.adds_up(points):
                raise refusals.not_a_sum(self.density.program.data.sizes)
        except StanError as error:
            raise refusals.not_a_sum(self.density.program.data.sizes, str(error)) from None

    def constrain(self, points: Floats) -> Floats:
        return self._outputs.outputs(points, self._positions)

    def columns(self, left_out: Sequence[str]) -> Columns:
        shapes = {name: self._outputs.layout[name].shape for name in self.shown}
        names = [one for name in shapes for one in element_names(name, [range(1, n + 1) for n in shapes[name]])]
        return Columns(names, {}, list(left_out))

    def log_densities(self, names: Sequence[str], points: Floats) -> Floats:
        if len(names) != len(self.coordinate_names()):
            return np.full((2, len(points)), np.nan)
        return np.array([self.log_prior(points), self.log_likelihood(points)])

    def checksum(self, names: Sequence[str], draws: Floats) -> str:
        return self.graph()

    def coordinate_names(self) -> list[str]:
        return self.density.engine.coordinate_names()

    def facts(self) -> Facts:
        return Facts(self.density.program.data.rows, None)

    def data_fingerprint(self) -> str:
        return self._fingerprint

    def graph(self) -> str:
        """Comments and spacing do not count."""
        return hashlib.sha256(("".join(self.density.program.code.split()) + self._fingerprint).encode()).hexdigest()

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.density.program.code, self.density.program.data.values)

    @property
    def _outputs(self) -> Engine:
        return self.whole or self.density.engine

    @cached_property
    def _positions(self) -> Integers:
        return self._outputs.positions(self.shown)

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(self.density.program.data.values)
