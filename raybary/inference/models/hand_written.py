"""A model whose log densities and sampler are the user's own functions."""

import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError, RunError
from raybary.inference.models.calling import Caller
from raybary.inference.models.data import PartData, Share
from raybary.inference.models.part import Backend, ModelPart, PartDraws
from raybary.inference.models.tracebacks import users_errors
from raybary.measures import Empirical, Table
from raybary.owners.pool import Held, Owners
from raybary.storage.formats import AsDraws, read_table

_DIVERGENT = re.compile(r"diverging|(is_)?divergent")


@dataclass(eq=False)
class HandWritten(Backend):
    log_prior: Callable[..., Any]
    log_likelihood: Callable[..., Any]
    sampler: Callable[..., Any] | None = None

    def parts_to_combine(self, owners: Owners, shares: Sequence[Share]) -> Held["HandWrittenPart"]:
        return owners.hold([partial(self._part, share) for share in shares])

    def parts_to_fit(self, owners: Owners, shares: Sequence[Share]) -> tuple[Held[ModelPart], None]:
        return self.parts_to_combine(owners, shares), None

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
        log_likelihood = likelihood.checked(draws)  # first, since a prior that is derived from a library needs the data
        return digest(np.append(prior.checked(draws), log_likelihood))

    def sample(self, power: float, prior_power: float, seed: tuple[int, ...], target_accept: float | None) -> PartDraws:
        assert self._model.sampler is not None
        number, label = int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1), self.data.label
        with users_errors(f"sample with {label}", self._model.sampler, RunError):
            output = self._model.sampler(self.data.value, power, prior_power, number)
        read = read_table(output, label=label, weight_column=False)
        table = AsDraws()(read, as_given=isinstance(output, Empirical)).numbered().checked()
        about = (table.masses, table.notes, dict(table.about.dimensions))
        draws = PartDraws(table.values, table.names or (), table.chains, _divergences(output, read), "", *about)
        if self.data.by is None:  # a mistake shows now, and not when every part has been sampled
            self.checked(draws.names, draws.test_points())
        return replace(draws, checksum=self.checksum(draws.names, draws.test_points()))

    def log_densities(self, names: Sequence[str], points: Floats) -> Floats:
        if (values := self._log_densities(names, points)) is not None:
            return values
        if len(points) == 1:
            return np.full((2, 1), np.nan)
        return np.hstack([self.log_densities(names, point[None]) for point in points])

    def checksum(self, names: Sequence[str], draws: Floats) -> str:
        return "undefined" if (values := self._log_densities(names, draws)) is None else digest(values.ravel())

    def marginalise(self, draws: PartDraws, tolerance: float) -> str | None:
        if self._log_densities(draws.names, draws.test_points()) is not None:
            return None
        return (
            "the model needs them, and they are other groups in each part. For an exact answer, write log_likelihood "
            "as the marginal likelihood of the other parameters."
        )

    def _callers(self, names: Sequence[str]) -> tuple[Caller, Caller]:
        title = f"log_likelihood with {self.data.label}"
        likelihood = Caller.of(self._model.log_likelihood, (self.data.value,), title, names)
        return Caller.of(self._model.log_prior, (), "log_prior", names), likelihood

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
