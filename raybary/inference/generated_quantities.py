"""Compute the generated quantities at the combined parameters.

Some owners each take a share of the draws. They regress each quantity on the parameters in their subset, predict it,
and add a resampled residual, so that a predictive draw keeps its noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.correction.corrected import Corrected
from raybary.inference.preprocessing import Formulas, Reader, Subsets, coarsest_rounding, enough_draws
from raybary.inference.statistics.draws import distinct_rows
from raybary.measures import Table
from raybary.owners.protocol import spaced

_ASKED, _DRAWS = 8, 4000


def with_generated_quantities(subsets: Subsets, corrected: Corrected, seed: int) -> Corrected:
    columns = np.union1d(np.flatnonzero(subsets.roles.generated), corrected.generated).astype(np.int64)
    if not len(columns):
        return corrected
    free, size = subsets.coordinates.ties.free, len(corrected.draws)
    arguments = np.setdiff1d(free, columns)
    draws = np.vstack([part for part in (corrected.draws, corrected.uncorrected) if part is not None])
    asked, rounding = spaced(len(subsets.surveys), _ASKED), coarsest_rounding(subsets.surveys)
    shares = {j: np.arange(turn, len(draws), len(asked)) for turn, j in enumerate(asked)}
    readers, predict = subsets.columns.readers, partial(_predict, arguments, columns, rounding)
    questions = {j: partial(predict, readers[j], draws[rows][:, arguments], (seed, j)) for j, rows in shares.items()}
    answers = subsets.owners.inspect([questions.get(j) for j in range(len(readers))])
    exact = np.ones(len(columns), bool)
    for rows, (values, has_formula) in zip(shares.values(), answers, strict=True):
        draws[np.ix_(rows, columns)], exact = values, exact & has_formula

    discrete = {int(free[position]): product for position, product in subsets.discrete.items()}
    for column, support in ((column, subsets.coordinates.supports[column]) for column in columns.tolist()):
        if column in discrete and corrected.source != "model":  # a parameter, which stored values cannot correct
            draws[:size, column] = discrete[column].with_ranks_of(draws[:size, column])
        elif support.step or support.declared or not exact[columns == column]:
            draws[:size, column] = support.confine(draws[:size, column])
    uncorrected = None if corrected.uncorrected is None else draws[size:]
    return replace(corrected, draws=draws[:size], uncorrected=uncorrected, generated=())


def _predict(
    arguments: Integers,
    columns: Integers,
    rounding: Floats,
    reader: Reader,
    points: Floats,
    seed: Sequence[int],
    table: Table,
) -> tuple[Floats, Mask]:
    """The columns at these points, and whether each has an exact formula."""
    table = reader(table)
    draws = table.values[distinct_rows(table, _DRAWS)]
    targets = np.tile(draws[0], (len(points), 1))
    targets[:, arguments] = points
    formulas = Formulas(np.vstack((draws, targets)), len(draws), rounding)
    for argument in arguments.tolist():
        if enough_draws(len(draws), len(formulas.arguments)):
            formulas.admit(argument)
    donors = np.resize(np.random.default_rng(seed).permutation(len(draws)), len(points))
    values, exact = np.empty((len(points), len(columns))), np.empty(len(columns), bool)
    for index, column in enumerate(columns.tolist()):
        fitted, _, exact[index], _ = formulas.explain(column)
        values[:, index] = fitted[len(draws) :] + (0 if exact[index] else draws[donors, column] - fitted[donors])
    return values, exact
