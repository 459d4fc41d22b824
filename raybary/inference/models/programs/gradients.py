"""What a library's parts share: the derivatives of a program's terms, with the prior's power as their weights."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.inference.models.part import DifferentiablePart
from raybary.inference.models.programs.checksums import start_of
from raybary.inference.models.programs.program import Program, Role
from raybary.storage.formats.columns.names import join_name


class ProgramGradients(DifferentiablePart):
    _prepared: tuple[float, Callable[[Floats], Floats]] | None = None

    @abstractmethod
    def unconstrained(self) -> tuple[Program, Mask, Mask]:
        """The program, and its terms of the prior and of the likelihood."""

    def coordinate_names(self) -> list[str]:
        coordinates = self.unconstrained()[0].coordinates
        return [join_name(name, index) for name, at in coordinates.items() for index in np.ndindex(at.shape)]

    def anchor(self) -> Floats:
        return start_of(self.unconstrained()[0])

    def gradient(self, points: Floats, prior_power: float = 0) -> Floats:
        if self._prepared is None or self._prepared[0] != prior_power:
            program, prior, likelihood = self.unconstrained()
            self._prepared = (prior_power, program.gradients(likelihood + float(prior_power) * prior))
        return self._prepared[1](points)

    def pointwise(self, points: Floats) -> Floats:
        program, _, likelihood = self.unconstrained()
        return program.terms(points)[:, likelihood & program.having(Role.OBSERVED)]
