"""The user's function in NumPyro or PyMC: its parts, and the three functions of a `Model` that follow from it."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas

from raybary.common.arrays import Floats
from raybary.errors import InputError, require
from raybary.inference.models.data import PartData, Share
from raybary.inference.models.part import Backend, Variables
from raybary.inference.models.programs.checksums import prior_factors, start_of
from raybary.inference.models.programs.constrained import ConstrainedPart
from raybary.inference.models.programs.nuts import run_chains
from raybary.inference.models.programs.part import ProgramPart
from raybary.inference.models.programs.planning import arrange
from raybary.inference.models.programs.program import Program, Role
from raybary.inference.models.tracebacks import users_errors
from raybary.owners.calls import bind
from raybary.owners.pool import Held, Owners

_PROGRAMS = {"numpyro": "NumPyroProgram", "pymc": "PyMCProgram"}
_KEPT = 64  # sets of data whose parts `log_likelihood` remembers


class Library(Backend):
    differentiable = True

    def __init__(self, name: str, function: Callable[[Any], Any]) -> None:
        require(name, extra=name, purpose=f"Model.from_{name}")
        if not callable(function):
            raise InputError(
                f"Model.from_{name} takes a function of the data, not a {type(function).__name__}. "
                "Put the model inside one: def model(data): ..."
            )
        self._name, self._function, self._seen = name, function, dict[str, ConstrainedPart]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self._name, self._function)

    def program(self, data: Any, *, constrained: bool = False) -> Program:
        kind = getattr(importlib.import_module(f"{__package__}.with_{self._name}"), _PROGRAMS[self._name])
        with users_errors("The model", self._function):
            program = kind(self._function, data, constrained)
        if not program.coordinates.size or not program.having(Role.OBSERVED).any():
            lack = "observes nothing. Give it obs= or observed=" if program.coordinates.size else "has no parameters"
            raise InputError(f"The model {lack}.")
        return program

    def parts_to_fit(self, owners: Owners, shares: Sequence[Share]) -> tuple[Held[ProgramPart], Variables]:
        parts = owners.hold([partial(self._program_part, share) for share in shares])
        return parts, arrange(parts)

    def parts_to_combine(self, owners: Owners, shares: Sequence[Share]) -> Held[ConstrainedPart]:
        parts = owners.hold([partial(self._constrained_part, share) for share in shares])
        if numbers := parts.first(ConstrainedPart.test_point):
            checksums = [one for part in parts.all(ConstrainedPart.checksums, numbers) for one in part]
            parts.amend(bind(ConstrainedPart.arrange, prior_factors(checksums)))
        return parts

    def log_prior(self, theta: Mapping[str, Any]) -> Floats:
        """The model's function runs only with data. Any part will do, and until one is seen, blanks may."""
        if self._seen:
            return list(self._seen.values())[-1].prior_of(theta)
        with suppress(InputError):
            first, second = (ConstrainedPart(self.program, PartData("", _Blank(size))) for size in (2, 3))
            observed = [role for role, _ in first.program.sites if role is Role.OBSERVED]
            if np.array_equal(log_prior := first.prior_of(theta), second.prior_of(theta)) and len(observed) == 1:
                return log_prior
        raise InputError("This model's prior cannot be had without data. Call log_likelihood(theta, data) first.")

    def log_likelihood(self, theta: Mapping[str, Any], data: Any) -> Floats:
        key = part_data.fingerprint() + repr(data) if (part_data := PartData("", data)).rows else ""
        seen = self._seen.pop(key, None) if key else None
        part = self._seen[key] = seen or self._alone(part_data)
        for old in list(self._seen)[:-_KEPT]:
            self._seen.pop(old, None)
        return part.likelihood_of(theta)

    def sample(self, data: Any, power: float, prior_power: float, seed: int) -> dict[str, Floats]:
        program = self.program(data)
        prior = program.prior_terms(self._alone(PartData("", data)).factors)
        weights = np.where(prior, np.where(program.having(Role.JACOBIAN), 1.0, prior_power), float(power))
        chains = run_chains(program, weights, start_of(program), np.arange(program.coordinates.size), (seed,))
        return program.values(chains.points, list(program.variables))

    def _program_part(self, share: Share) -> ProgramPart:
        return ProgramPart(self.program, share.read())

    def _constrained_part(self, share: Share) -> ConstrainedPart:
        return ConstrainedPart(self.program, share.read())

    def _alone(self, data: PartData) -> ConstrainedPart:
        part = ConstrainedPart(self.program, data)
        if numbers := part.test_point():
            part.arrange(prior_factors(part.checksums(numbers)))
        return part


class _Blank(pandas.DataFrame):
    """A table that has every column."""

    def __init__(self, size: int) -> None:
        super().__init__(index=range(size))

    def __getitem__(self, key: Any) -> Any:
        column = pandas.Series(np.arange(len(self)) // (len(self) - 1))
        return pandas.DataFrame(dict.fromkeys(key, column)) if isinstance(key, list) else column

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name) if name.startswith("_") else self[name]
