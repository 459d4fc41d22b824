"""In an owner: the prior that its run had, and how much of that the other runs have too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.preprocessing.columns import Reader
from raybary.inference.preprocessing.prior.regression import Regression, regress
from raybary.inference.statistics.draws import distinct_rows
from raybary.measures import Table

AtDraws = Callable[[Table], Floats]
"""The log prior at each row of a table, as a `Reader` gives it."""
_ROWS, _ROWS_PER_COLUMN = 4000, 6


@dataclass(frozen=True, eq=False)
class RunPrior:
    at_draws: AtDraws
    columns: Integers
    """The run's parameters, among the combined columns."""
    kept: Floats
    """The run's share of each one's prior. Those of all the runs sum to 1."""
    fit: Regression

    def whole(self, values: Floats) -> Floats:
        return self.fit(values[:, self.columns])

    def surplus(self, values: Floats) -> Floats:
        """What must be taken out of the run's log density."""
        return self.fit(values[:, self.columns], 1 - self.kept)


def rows_to_fit(table: Table) -> Integers:
    return distinct_rows(table, max(_ROWS, _ROWS_PER_COLUMN * table.values.shape[1]))


def fit_prior(
    reader: Reader, at_draws: AtDraws, columns: Integers, blocks: Integers, bounds: Floats, loaded: Table
) -> Regression:
    """Any other column may have a prior too, which stays with this run."""
    table = reader(loaded)
    logs, rows = at_draws(table), rows_to_fit(table)
    if not len(rows := rows[np.isfinite(logs[rows])]) or np.isfinite(logs).mean() < 0.98:
        raise InputError(
            f"The log prior is not a finite number at {np.mean(~np.isfinite(logs)):.0%} of the draws of {table.label}. "
            "Give the prior that this run was sampled with, in prior (--prior)."
        )
    left_out = reader.rows_of(loaded).numbered().without(reader.spellings).values[rows]
    others = np.hstack((np.delete(table.values[rows], columns, axis=1), left_out))
    others = others[:, np.isfinite(others).all(axis=0)]
    return regress(table.values[np.ix_(rows, columns)], logs[rows], blocks, bounds, others)
