"""The user's function in one of the libraries, and the three functions of a `Model` that follow from it."""

import importlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError, require
from raybary.inference.models.programs.checksums import marks_of, numbers_of, same_in_all, start_of
from raybary.inference.models.programs.nuts import run_chains
from raybary.inference.models.programs.program import Program, Role
from raybary.inference.models.rows import Rows
from raybary.inference.models.tracebacks import users_errors

_PROGRAMS = {"numpyro": "NumPyroProgram", "pymc": "PyMCProgram"}
_KEPT = 64


@dataclass(frozen=True, eq=False)
class Densities:
    """With one part's data, in the parameters' own units."""

    program: Program
    likelihood: Mask

    def log_prior(self, theta: Mapping[str, Any]) -> Floats:
        return _totals(self.program, theta, ~self.likelihood)

    def log_likelihood(self, theta: Mapping[str, Any], data: Any = None) -> Floats:
        return _totals(self.program, theta, self.likelihood)


@dataclass(eq=False)
class Source:
    library: str
    function: Callable[[Any], Any]
    _seen: dict[str, Densities] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        require(self.library, extra=self.library, purpose=f"Model.from_{self.library}")
        if not callable(self.function):
            raise InputError(
                f"Model.from_{self.library} takes a function of the data, not a {type(self.function).__name__}. "
                "Put the model inside one: def model(data): ..."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.library, self.function)

    def program(self, data: Any, *, own_units: bool = False) -> Program:
        kind = getattr(
            importlib.import_module(f"raybary.inference.models.programs.with_{self.library}"), _PROGRAMS[self.library]
        )
        with users_errors("The model", self.function):
            program = kind(self.function, data, own_units)
        if not program.coordinates.size or not program.having(Role.OBSERVED).any():
            lack = "observes nothing. Give it obs= or observed=" if program.coordinates.size else "has no parameters"
            raise InputError(f"The model {lack}.")
        return program

    def log_prior(self, theta: Mapping[str, Any]) -> Floats:
        """The model's function runs only with data. Any part will do, and until one is seen, blanks may."""
        if self._seen:
            return list(self._seen.values())[-1].log_prior(theta)
        with suppress(InputError):
            programs = [self.program(_Blank(size), own_units=True) for size in (2, 3)]
            logs = [Densities(one, one.having(Role.OBSERVED)).log_prior(theta) for one in programs]
            if np.array_equal(logs[0], logs[1]) and len(_observed(programs[0])) == 1:
                return logs[0]
        raise InputError("This model's prior cannot be had without data. Call log_likelihood(theta, data) first.")

    def log_likelihood(self, theta: Mapping[str, Any], data: Any) -> Floats:
        key = rows.fingerprint() + repr(data) if (rows := Rows.of(data)) else ""
        seen = self._seen.pop(key, None) if key else None
        densities = self._seen[key] = seen or self.densities(data)
        for old in list(self._seen)[:-_KEPT]:
            self._seen.pop(old, None)
        return densities.log_likelihood(theta)

    def densities(self, data: Any) -> Densities:
        program = self.program(data, own_units=True)
        return Densities(program, self._likelihood(program, data))

    def sample(self, data: Any, power: float, prior_power: float, seed: int) -> dict[str, Floats]:
        program = self.program(data)
        likelihood = self._likelihood(program, data)
        weights = np.where(likelihood, float(power), np.where(program.having(Role.JACOBIAN), 1.0, prior_power))
        chains = run_chains(program, weights, start_of(program), np.arange(program.coordinates.size), (seed,))
        return program.values(chains.points, list(program.variables))

    def _likelihood(self, program: Program, data: Any) -> Mask:
        """The observed terms, but for factors that are the same for both halves of the rows. Those are priors."""
        observed, priors = _observed(program), []
        if len(observed) > 1 and (rows := Rows.of(data)) and len(rows) > 1:
            with suppress(InputError):
                halves = [self.program(rows.take(half).data) for half in np.array_split(np.arange(len(rows)), 2)]
                numbers = numbers_of(whole := self.program(data), start_of(whole))
                marks = [marks_of(one, numbers) for one in (whole, *halves)]
                priors = [site for site in observed if same_in_all(marks, site)]
        return program.sites.mask(site for site in observed if site not in priors)


def _observed(program: Program) -> list[tuple[Role, str]]:
    return [site for site in program.sites if site[0] is Role.OBSERVED]


def _totals(program: Program, theta: Mapping[str, Any], counted: Mask) -> Floats:
    arrays = {name: np.asarray(theta[name], np.float64) for name in program.coordinates}
    for name, array in arrays.items():
        if array.size != len(array) * program.coordinates[name].size:
            raise InputError(
                f"With these data the model's {name!r} has shape {program.coordinates[name].shape}, but the draws have "
                f"{array.shape[1:]}. If its length comes from the data's levels, write the number out, or use fit."
            )
    points = np.hstack([array.reshape(len(array), -1) for array in arrays.values()])
    totals = program.totals(points, counted.astype(float)) if len(points) else np.empty(0)
    return np.where(np.isnan(totals), -np.inf, totals)


class _Blank(pandas.DataFrame):
    """A table that has every column."""

    def __init__(self, size: int) -> None:
        super().__init__(index=range(size))

    def __getitem__(self, key: Any) -> Any:
        column = pandas.Series(np.arange(len(self)) // (len(self) - 1))
        return pandas.DataFrame(dict.fromkeys(key, column)) if isinstance(key, list) else column

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name) if name.startswith("_") else self[name]
