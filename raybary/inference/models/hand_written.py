"""A model whose log densities and sampler are the user's own functions."""

import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError, RunError
from raybary.inference.models.calling import Caller
from raybary.inference.models.data import PartData, Share, dealt_out
from raybary.inference.models.part import Backend, ModelPart, PartDraws, Wishes
from raybary.inference.models.tracebacks import users_errors
from raybary.measures import Empirical, Table
from raybary.owners.pool import Held, Owners
from raybary.storage.formats import AsDraws, read_table
from raybary.storage.formats.columns.names import variables_of

UNDEFINED = "undefined"  # the checksum of a model that fails
_TOLERANCE = 1e-3  # of a log likelihood, for one that is integrated numerically
_DIVERGENT = re.compile(r"diverging|(is_)?divergent")


@dataclass(eq=False)
class HandWritten(Backend):
    log_prior: Callable[..., Any]
    log_likelihood: Callable[..., Any]
    sampler: Callable[..., Any] | None = None

    def parts_to_combine(self, owners: Owners, shares: Sequence[Share]) -> Held["HandWrittenPart"]:
        return owners.hold([partial(self._part, share) for share in shares])

    def parts_to_fit(self, owners: Owners, shares: Sequence[Share], wishes: Wishes) -> tuple[Held[ModelPart], None]:
        return self.parts_to_combine(owners, dealt_out(owners, shares)), None

    def _part(self, share: Share) -> "HandWrittenPart":
        return HandWrittenPart(self, share.read())


class HandWrittenPart(ModelPart):
    def __init__(self, model: HandWritten, data: PartData) -> None:
        super().__init__(data)
        self._model = model

    def select(self, names: Sequence[str]) -> None:
        self._prior, self._likelihood = self._callers(names)

    def log_prior(self, points: Floats) -> Floats:
        return self._prior(points)

    def log_likelihood(self, points: Floats) -> Floats:
        return self._likelihood(points)

    def checked(self, names: Sequence[str], draws: Floats) -> str:
        prior, likelihood = self._callers(names)
        with self.data.bad_cells.named():  # first, since a prior that is derived from a library needs the data
            log_likelihood = likelihood.checked(draws)
        return digest(np.append(prior.checked(draws), log_likelihood))

    def sample(self, power: float, prior_power: float, seed: tuple[int, ...], target_accept: float | None) -> PartDraws:
        assert self._model.sampler is not None
        number, label = int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1), self.data.label
        with self.data.bad_cells.named():
            with users_errors(f"sample with {label}", self._model.sampler, RunError):
                output = self._model.sampler(self.data.value, power, prior_power, number)
            read = read_table(output, label=f"What sample returned for {label}", weight_column=False)
            table = AsDraws()(read, as_given=isinstance(output, Empirical)).numbered().checked()
        about = (table.masses, table.notes, dict(table.about.dimensions))
        draws = PartDraws(table.values, table.names or (), table.chains, _divergences(output, read), "", *about)
        if self.data.by is None:  # a mistake shows now, and not when every part has been sampled
            self.checked(draws.names, draws.test_points())
            self._check_sum(draws.names, draws.test_points())
        return replace(draws, checksum=self.checksum(draws.names, draws.test_points()))

    def log_densities(self, names: Sequence[str], points: Floats) -> Floats:
        if (values := self._log_densities(names, points)) is not None:
            return values
        if len(points) == 1:
            return np.full((2, 1), np.nan)
        return np.hstack([self.log_densities(names, point[None]) for point in points])

    def checksum(self, names: Sequence[str], draws: Floats) -> str:
        return UNDEFINED if (values := self._log_densities(names, draws)) is None else digest(values.ravel())

    def _check_sum(self, names: Sequence[str], points: Floats) -> None:
        """If we split the table, its halves' log likelihoods must add up to its own, but for a constant."""
        if isinstance(self.data.positions, int) or not (rows := self.data.rows) or len(rows) < 2:
            return
        halves = (PartData("", rows.take(half).data) for half in np.array_split(np.arange(len(rows)), 2))
        values = [
            part._log_densities(names, points)
            for part in (self, *(HandWrittenPart(self._model, one) for one in halves))
        ]
        logs = np.array([one[1] for one in values if one is not None])
        if (
            len(logs) == 3
            and np.isfinite(logs).all()
            and np.ptp(logs[0] - logs[1] - logs[2]) > _TOLERANCE + 1e-5 * abs(logs).max()
        ):
            raise InputError(
                f"log_likelihood is not a sum over the rows of {self.data.label}, so the parts would not multiply to "
                "the whole. It may centre a column by the rows that it is given, or observe a shorter array, of which "
                "every part gets all. Split the data yourself, and give a list of parts."
            )

    def _variables(self, names: Sequence[str]) -> dict[str, Integers]:
        """Each variable's columns, in its own shape."""
        return {name: np.reshape(at, [*map(len, axes)]) for name, (at, axes) in variables_of(names).items()}

    def _callers(self, names: Sequence[str]) -> tuple[Caller, Caller]:
        title, variables = f"log_likelihood with {self.data.label}", self._variables(names)
        likelihood = Caller(self._model.log_likelihood, (self.data.value,), title, variables)
        return Caller(self._model.log_prior, (), "log_prior", variables), likelihood

    def _log_densities(self, names: Sequence[str], points: Floats) -> Floats | None:
        with suppress(InputError):
            return np.array([caller(points) for caller in reversed(self._callers(names))])[::-1]
        return None


def digest(values: Floats) -> str:
    return hashlib.sha256(" ".join(f"{value:.11g}" for value in values).encode()).hexdigest()


def _divergences(output: Any, read: Table) -> int:
    """In ArviZ's statistics, or in a column such as Stan's."""
    with suppress(AttributeError, KeyError):
        return int(output.sample_stats["diverging"].sum())
    columns = [name for name in read.names or () if _DIVERGENT.fullmatch(name)]
    return read.about.divergences + int(sum(np.nansum(read.column(name)) for name in columns))
