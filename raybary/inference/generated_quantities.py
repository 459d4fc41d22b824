"""Give the generated quantities their values at the combined parameters.

Some owners each take a share of the draws. They fit each quantity to their own parameters, and add what the fit leaves
unexplained, such as a predictive draw's noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.correction.correction import Corrected
from raybary.inference.preprocessing.columns import Reader
from raybary.inference.preprocessing.formulas import Formulas
from raybary.inference.preprocessing.subsets import Subsets
from raybary.inference.statistics.draws import distinct_rows
from raybary.measures.table import Table
from raybary.owners.protocol import spaced

_ASKED, _DRAWS = 8, 4000


def with_generated_quantities(subsets: Subsets, corrected: Corrected, seed: int) -> Corrected:
    columns = np.union1d(np.flatnonzero(subsets.roles.generated), corrected.generated).astype(np.int64)
    if not len(columns):
        return corrected
    free, size = subsets.coordinates.ties.free, len(corrected.draws)
    arguments = np.setdiff1d(free, columns)
    draws = np.vstack([one for one in (corrected.draws, corrected.uncorrected) if one is not None])
    asked, rounding = spaced(len(subsets.surveys), _ASKED), np.max([one.rounding for one in subsets.surveys], axis=0)
    shares = {j: np.arange(turn, len(draws), len(asked)) for turn, j in enumerate(asked)}
    questions = [
        partial(_values, reader, arguments, columns, rounding, draws[shares.get(j, slice(0))][:, arguments], (seed, j))
        for j, reader in enumerate(subsets.columns.readers)
    ]
    exact = np.ones(len(columns), bool)
    for rows, (values, own) in zip(shares.values(), subsets.owners.inspect_some(questions, _ASKED), strict=True):
        draws[np.ix_(rows, columns)], exact = values, exact & own

    discrete = {int(free[position]): one for position, one in subsets.discrete.items()}
    for column, support in ((column, subsets.coordinates.supports[column]) for column in columns.tolist()):
        if column in discrete and corrected.source != "model":  # a parameter, which stored values cannot correct
            draws[:size, column] = discrete[column].with_ranks_of(draws[:size, column])
        elif support.step or support.declared or not exact[columns == column]:
            draws[:size, column] = support.confine(draws[:size, column])
    return replace(
        corrected, draws=draws[:size], uncorrected=None if corrected.uncorrected is None else draws[size:], generated=()
    )


def _values(
    reader: Reader,
    arguments: Integers,
    columns: Integers,
    rounding: Floats,
    points: Floats,
    seed: Sequence[int],
    table: Table,
) -> tuple[Floats, Mask]:
    """The columns at these points, and whether each has an exact formula."""
    table = reader(table)
    draws = table.values[distinct_rows(table, _DRAWS)]
    places = np.tile(draws[0], (len(points), 1))
    places[:, arguments] = points
    formulas = Formulas(np.vstack((draws, places)), len(draws), rounding)
    for argument in arguments.tolist():
        if formulas.has_room:
            formulas.admit(argument)
    lenders = np.resize(np.random.default_rng(seed).permutation(len(draws)), len(points))
    values, exact = np.empty((len(points), len(columns))), np.empty(len(columns), bool)
    for index, column in enumerate(columns.tolist()):
        fitted, _, exact[index], _ = formulas.explain(column)
        values[:, index] = fitted[len(draws) :] + (0 if exact[index] else draws[lenders, column] - fitted[lenders])
    return values, exact
