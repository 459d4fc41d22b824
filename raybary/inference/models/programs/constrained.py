"""In an owner: a library's model in constrained space, as other samplers' draws are. It acts as a hand-written one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError
from raybary.inference.models.data import PartData
from raybary.inference.models.hand_written import HandWritten, HandWrittenPart
from raybary.inference.models.programs.checksums import Checksum, checksums_of, numbers_of, start_of
from raybary.inference.models.programs.gradients import ProgramGradients
from raybary.inference.models.programs.probes import Numbers
from raybary.inference.models.programs.program import Program, Role
from raybary.storage.formats.columns.names import variables_of


class ConstrainedPart(HandWrittenPart, ProgramGradients):
    def __init__(self, build: Callable[..., Program], data: PartData) -> None:
        super().__init__(HandWritten(self.prior_of, self.likelihood_of), data)
        self._build, self.program = build, build(data.value, constrained=True)
        self.arrange([])

    def test_point(self) -> Numbers | None:
        """None if there is no need to tell the observed sites apart, or no way."""
        if sum(role is Role.OBSERVED for role, _ in self.program.sites) > 1:
            with suppress(InputError):
                return numbers_of(self._free, start_of(self._free))
        return None

    def checksums(self, numbers: Numbers) -> list[dict[object, Checksum]]:
        """On all the rows, and on each half of them if the model runs there."""
        checksums, rows = [checksums_of(self._free, numbers)], self.data.rows
        for half in np.array_split(np.arange(len(rows)), 2) if rows and len(rows) > 1 else ():
            with suppress(InputError):
                checksums.append(checksums_of(self._build(rows and rows.take(half).data), numbers))
        return checksums

    def arrange(self, factors: Sequence[object]) -> None:
        self.factors, self._prior_terms = factors, self.program.prior_terms(factors)

    def graph(self) -> str:
        return self.program.fingerprint()

    def unconstrained(self) -> tuple[Program, Mask, Mask]:
        prior = self._free.prior_terms(self.factors)
        return self._free, prior, ~prior

    def unconstrain(self, names: Sequence[str], draws: Floats) -> Floats:
        variables = variables_of(names)
        return self.program.unconstrained(
            np.hstack([draws[:, variables[name][0]] for name in self.program.coordinates])
        )

    def columns_at(self, names: Sequence[str], points: Floats) -> Floats:
        variables, draws = variables_of(names), np.full((len(points), len(names)), np.nan)
        for name, values in self._free.values(points, list(self.program.coordinates)).items():
            draws[:, variables[name][0]] = values.reshape(len(points), -1)
        return draws

    @cached_property
    def _free(self) -> Program:
        return self._build(self.data.value)

    def prior_of(self, theta: Mapping[str, Any]) -> Floats:
        return self._total(theta, self._prior_terms)

    def likelihood_of(self, theta: Mapping[str, Any], data: Any = None) -> Floats:
        return self._total(theta, ~self._prior_terms)

    def _total(self, theta: Mapping[str, Any], terms: Mask) -> Floats:
        arrays = {name: np.asarray(theta[name], np.float64) for name in self.program.coordinates}
        for name, array in arrays.items():
            if array.size != len(array) * (positions := self.program.coordinates[name]).size:
                raise InputError(
                    f"With these data the model's {name!r} has shape {positions.shape}, but the draws have "
                    f"{array.shape[1:]}. If its length comes from the data's levels, write the number out, or use fit."
                )
        points = np.hstack([array.reshape(len(array), -1) for array in arrays.values()])
        totals = self.program.totals(points, terms.astype(float)) if len(points) else np.empty(0)
        return np.where(np.isnan(totals), -np.inf, totals)
