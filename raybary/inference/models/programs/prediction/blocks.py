"""The blocks of rows to predict, for each way in which a library's model can get them."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.blocks import After, Outcome, Predicted, PredictiveBlock
from raybary.inference.models.data import PartData, rows_of
from raybary.inference.models.draws import Draws
from raybary.inference.models.fitted import Fitted
from raybary.inference.models.programs.prediction.checks import Checks, RowsMeet
from raybary.inference.models.programs.prediction.new_rows import NewRows
from raybary.inference.models.programs.prediction.simulation import Simulation
from raybary.inference.models.programs.seen import Seen, fitted_rows
from raybary.inference.models.rows import Rows
from raybary.inference.models.tracebacks import users_errors

_LONGER = 4  # a block of the fitted rows, for each of which all of them are simulated


@dataclass(frozen=True, eq=False)
class Forward:
    """The user's model. What it raises is shown with its own line."""

    library: str
    source: Any

    def __call__(self, draws: Draws, table: Rows) -> Simulation:
        return self.on(table.data, len(table), draws)

    def on(self, data: Any, rows: int | None, draws: Draws) -> Simulation:
        module = importlib.import_module(f"raybary.inference.models.programs.prediction.with_{self.library}")
        with users_errors("The model", self.source):
            return _Guarded(module.simulation(self.source, data, rows, draws), self.source)


class _Guarded(Simulation):
    def __init__(self, inner: Simulation, source: Any) -> None:
        self.inner, self._source, self.parameters, self.joint = inner, source, inner.parameters, inner.joint

    def signatures(self, draws: Draws) -> dict[str, Floats]:
        with users_errors("The model", self._source):
            return self.inner.signatures(draws)

    def outcomes(self, draws: Draws, rows: slice, rng: np.random.Generator) -> dict[str, Outcome]:
        with users_errors("The model", self._source):
            return self.inner.outcomes(draws, rows, rng)


@dataclass(frozen=True, eq=False)
class _NewBlock(PredictiveBlock):
    forward: Forward
    new: NewRows
    label: str
    suspect: bool
    """Whether it has missing values where the block that was checked has none."""

    def simulate(self, draws: Draws, rng: np.random.Generator) -> Predicted:
        new, groups = self.new, list[str]()
        checks = Checks(partial(self.forward, first := draws.first(1)), first, self.label)
        if self.suspect:
            checks.of_model(new.with_known_levels(new.unseen))
        if new.unseen:
            new, groups = checks.of_new_levels(new)
        return Predicted(checks.build(new.table()).outcomes(draws, slice(new.skipped, None), rng), groups)


@dataclass(frozen=True, eq=False)
class _FittedBlock(PredictiveBlock):
    """The model gets all the rows that were fitted, so it may do with them whatever it likes."""

    forward: Forward
    data: Any
    length: int | None
    rows: slice

    def simulate(self, draws: Draws, rng: np.random.Generator) -> Predicted:
        return Predicted(self.forward.on(self.data, self.length, draws.first(1)).outcomes(draws, self.rows, rng))


@dataclass(frozen=True, eq=False)
class _BambiBlock(PredictiveBlock):
    model: Any
    table: pandas.DataFrame

    def simulate(self, draws: Draws, rng: np.random.Generator) -> Predicted:
        from raybary.inference.models.programs.prediction.with_bambi import Bambi

        with users_errors("Bambi's prediction", self.model):
            simulation = Bambi(self.model, self.table)
            return Predicted(simulation.outcomes(draws, slice(None), rng), simulation.new_groups())


def blocks_of_function(forward: Forward, data: PartData, after: After) -> list[PredictiveBlock]:
    rows, fitted = rows_of(data.value, data.label), after.fitted or Fitted()
    blocks = [NewRows(rows.take(some), fitted) for some in after.split(data.facts().rows or 0)]
    try:
        checks = Checks(partial(forward, after.draws), after.draws, data.label)
        checks.of_model(blocks[0].with_known_levels(blocks[0].unseen))
    except RowsMeet:
        if data.fingerprint() != fitted.fingerprint:
            raise
        return _fitted_blocks(forward, data.value, len(rows), after)
    return [_NewBlock(forward, new, data.label, not {*new.lacking} <= {*blocks[0].lacking}) for new in blocks]


def blocks_of_built(model: Any, data: PartData, after: After) -> list[PredictiveBlock]:
    """With no data, the model's own rows are predicted."""
    from raybary.inference.models.programs.prediction import with_pymc

    if with_pymc.is_bambi(model):
        table = model.data if data.value is None else pandas.DataFrame(rows_of(data.value, data.label).columns)
        return [_BambiBlock(model, table.iloc[some]) for some in after.split(len(table) or data.facts().rows or 0)]
    held, length = with_pymc.held_rows(model)
    if data.value is None:
        return _fitted_blocks(Forward("pymc", model), None, length, after)
    columns: Mapping[Any, Any] = rows_of(data.value, data.label).columns
    if not (shared := {name: np.asarray(columns[name]) for name in held if name in columns}):
        raise with_pymc.no_containers(list(held))
    longest = max(length for name in after.draws.variables for length in after.draws.array(name).shape)
    after = after._replace(fitted=fitted_rows([Seen.within(PartData("the model's data", held), longest)]))
    forward = Forward("pymc", partial(with_pymc.with_rows, model))
    return blocks_of_function(forward, replace(data, value=shared), after)


def _fitted_blocks(forward: Forward, data: Any, length: int, after: After) -> list[PredictiveBlock]:
    if forward.on(data, length, after.draws).grown(after.draws):
        raise InputError("The model has other parameters than the posterior. Give the model that was fitted.")
    step = _LONGER * after.block_rows
    return [_FittedBlock(forward, data, length, slice(start, start + step)) for start in range(0, length, step)]
