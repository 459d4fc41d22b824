"""Log densities from the model. Each owner loads its own data, once, and gives its log likelihood at any points."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.inference.models.calling import Caller
from raybary.inference.models.model import Model, source_of
from raybary.inference.preprocessing.columns import Columns, Reader
from raybary.inference.preprocessing.coordinates import Coordinates
from raybary.inference.preprocessing.space import Space
from raybary.inference.preprocessing.subsets import Subsets
from raybary.inference.statistics.contrast import Evidence, contrast
from raybary.inference.statistics.draws import thinned
from raybary.measures.deferred import called
from raybary.measures.table import Table
from raybary.owners.protocol import Owners
from raybary.storage.formats import read_data

_DRAWS, _PAIRS = 600, 2400  # for the check of the model
_TRIED = 100  # draws, and as many extreme ones, at which the model's fingerprint is taken


class Part(NamedTuple):
    """One subset's data, as the user gave it."""

    label: str
    source: Any
    storage_options: dict[str, Any] | None

    def read(self) -> Any:
        return read_data(called(self.source, self.label), self.label, self.storage_options)


class ModelTerm:
    """In an owner: the model, with its subset's data."""

    def __init__(self, model: Model, data: Any, label: str, reader: Reader, names: Sequence[str], table: Table) -> None:
        self._prior, self._likelihood = callers(model, data, label, names)
        table = reader(table)
        self._draws = thinned(table, min(len(table.values), _DRAWS))
        extremes = np.column_stack((table.values.argmin(axis=0), table.values.argmax(axis=0))).ravel()[:_TRIED]
        tried = np.vstack((thinned(table, _TRIED), table.values[extremes]))
        # What the model computes tells it from another, whatever its code, its globals or the type of its data.
        self.fingerprint = digest(np.append(self._prior.checked(tried), self._likelihood.checked(tried)))

    def __call__(self, space: Space, points: Floats) -> Floats:
        return self._likelihood(space.values(points)[0])

    def depends(self, coordinates: Coordinates) -> Mask:
        """Whether the density changes with each free column."""
        ties, supports = coordinates.ties, coordinates.supports
        free = self._draws[:, ties.free]
        base, trials = free[len(free) // 2], []
        for extremes in (free.min(axis=0), free.max(axis=0)):
            values = ties.complete(np.vstack((base, base + np.diag(extremes - base))))
            for _ in range(20):  # come back until every tied column is inside its range
                outside = np.any([one.excludes(column) for one, column in zip(supports, values.T, strict=True)], axis=0)
                values[outside] = (values[outside] + values[0]) / 2
            trials += [self._prior(values), self._likelihood(values)]
        return _changed(np.array(trials))

    def uses(self) -> Mask:
        """Whether the density changes with each column's variable. A whole one is swapped, so a simplex stays one."""
        variables, base, trials = list(self._prior.variables.values()), self._draws[len(self._draws) // 2], []
        for pick in (np.argmin, np.argmax):
            values = np.tile(base, (1 + len(variables), 1))
            for row, own in zip(values[1:], map(np.ravel, variables), strict=True):
                row[own] = self._draws[pick(self._draws[:, own[np.ptp(self._draws[:, own], axis=0).argmax()]]), own]
            trials += [self._prior(values), self._likelihood(values)]
        used = np.zeros(len(base), bool)
        for own, changed in zip(variables, _changed(np.array(trials)), strict=True):
            used[own] = changed
        return used

    def evidence(self, space: Space, powers: Floats, effective: float, seed: Sequence[int]) -> Evidence:
        """For the powers of the likelihood and of the prior in the density that was sampled."""

        def terms(points: Floats) -> tuple[Floats, Floats]:
            values, jacobians = space.values(points)
            logs = np.full((len(points), 2), -np.inf)
            logs[np.isfinite(jacobians), 1] = self._prior(values[np.isfinite(jacobians)])
            logs[np.isfinite(logs[:, 1]), 0] = self._likelihood(values[np.isfinite(logs[:, 1])])
            return logs, jacobians

        rng = np.random.default_rng(seed)
        return contrast(space.points(self._draws, rng), terms, powers, _PAIRS, effective, rng)

    def prior_at(self, values: Floats) -> Floats:
        return self._prior(values)

    def likelihood_at(self, values: Floats) -> Floats:
        return self._likelihood(values)

    def some_draws(self, count: int) -> Floats:
        return self._draws[np.linspace(0, len(self._draws) - 1, count).astype(np.int64)]


def callers(model: Model, data: Any, label: str, names: Sequence[str]) -> tuple[Caller, Caller]:
    """Of the prior and of the likelihood. A library's prior, too, can be had only with some data."""
    prior, likelihood = model.log_prior, model.log_likelihood
    if source := source_of(prior, likelihood):
        prior, likelihood = (densities := source.densities(data)).log_prior, densities.log_likelihood
    return Caller.of(prior, (), "log_prior", names), Caller.of(
        likelihood, (data,), f"log_likelihood with {label}", names
    )


def digest(logs: Floats) -> str:
    return hashlib.sha256(" ".join(f"{value:.11g}" for value in logs).encode()).hexdigest()


def _changed(logs: Floats) -> Mask:
    """Which trials, in the columns after the first, differ from it in any row. The second row is a likelihood."""
    rounding = 1e-6 if np.array_equal(logs[1], logs[1].astype(np.float32)) else 1e-13
    return np.asarray((~np.isclose(logs[:, 1:], logs[:, :1], rtol=rounding, atol=0)).any(axis=0))


@dataclass(frozen=True, eq=False)
class ModelDensity:
    """In the driver: the full log posterior, which is the log prior and the sum of the owners' log likelihoods."""

    subsets: Subsets
    space: Space

    def prior(self, values: Floats) -> Floats:
        return self.subsets.owners.ask_first(methodcaller("prior_at", values))

    def __call__(self, points: Floats, values: Floats) -> Floats:
        logs = self.prior(values)
        possible = np.isfinite(logs)  # the likelihood need not be defined elsewhere
        with np.errstate(invalid="ignore"):
            logs[possible] += sum(self.subsets.owners.ask(methodcaller("__call__", self.space, points[possible])))
        return logs


def load_model(owners: Owners, columns: Columns, model: Model, parts: Sequence[Part]) -> list[str | None]:
    """Have each owner load its data and try the model. Returns the fingerprints of the model with each part."""
    pairs = zip(parts, columns.readers, strict=True)
    return owners.attach([partial(_term, model, part, reader, columns.names) for part, reader in pairs])


def _term(model: Model, part: Part, reader: Reader, names: Sequence[str], table: Table) -> ModelTerm:
    return ModelTerm(model, part.read(), part.label, reader, names, table)


def used_columns(owners: Owners) -> Mask:
    """Which columns the loaded model depends on."""
    return np.any(owners.ask(methodcaller("uses")), axis=0)
