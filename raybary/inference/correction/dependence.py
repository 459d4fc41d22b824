"""In an owner: a model, tried at its subset's draws. That shows which columns it depends on."""

from collections.abc import Sequence

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.inference.models.part import ModelPart
from raybary.inference.preprocessing import Coordinates, Reader
from raybary.inference.statistics.draws import thinned
from raybary.measures import Table
from raybary.storage.formats.columns.names import variables_of

_DRAWS = 600
_TRIED = 100  # draws, and as many extreme ones, at which the model's checksum is taken


def some_draws(reader: Reader, table: Table) -> Floats:
    return thinned(table := reader(table), min(len(table.values), _DRAWS))


def checksum(reader: Reader, names: Sequence[str], part: ModelPart, table: Table) -> str:
    """Or an InputError, if the model fails at the draws."""
    values = (table := reader(table)).values
    extremes = np.column_stack((values.argmin(axis=0), values.argmax(axis=0))).ravel()[:_TRIED]
    return part.checked(names, np.vstack((thinned(table, _TRIED), values[extremes])))


def log_prior(reader: Reader, part: ModelPart, table: Table) -> Floats:
    return part.log_prior(reader(table).values)


def used_columns(reader: Reader, names: Sequence[str], part: ModelPart, table: Table) -> Mask:
    """Whether the density changes with each column's variable. A whole one is swapped, so a simplex stays one."""
    draws, variables = some_draws(reader, table), [np.array(columns) for columns, _ in variables_of(names).values()]
    used, trials = np.zeros(len(names), bool), []
    for pick in (np.argmin, np.argmax):
        values = np.tile(draws[len(draws) // 2], (1 + len(variables), 1))
        for row, columns in zip(values[1:], variables, strict=True):
            row[columns] = draws[pick(draws[:, columns[np.ptp(draws[:, columns], axis=0).argmax()]]), columns]
        trials += [part.log_prior(values), part.log_likelihood(values)]
    for columns, changed in zip(variables, _changed(np.array(trials)), strict=True):
        used[columns] = changed
    return used


def used_coordinates(reader: Reader, coordinates: Coordinates, part: ModelPart, table: Table) -> Mask:
    """Whether the density changes with each free column."""
    ties, supports = coordinates.ties, coordinates.supports
    free = some_draws(reader, table)[:, ties.free]
    base, trials = free[len(free) // 2], []
    for extremes in (free.min(axis=0), free.max(axis=0)):
        values = ties.complete(np.vstack((base, base + np.diag(extremes - base))))
        for _ in range(20):  # come back until every tied column is inside its range
            outside = np.any([one.excludes(column) for one, column in zip(supports, values.T, strict=True)], axis=0)
            values[outside] = (values[outside] + values[0]) / 2
        trials += [part.log_prior(values), part.log_likelihood(values)]
    return _changed(np.array(trials))


def _changed(logs: Floats) -> Mask:
    """Which trials, in the columns after the first, differ from it in any row. The second row is a likelihood."""
    rounding = 1e-6 if np.array_equal(logs[1], logs[1].astype(np.float32)) else 1e-13
    return np.asarray((~np.isclose(logs[:, 1:], logs[:, :1], rtol=rounding, atol=0)).any(axis=0))
