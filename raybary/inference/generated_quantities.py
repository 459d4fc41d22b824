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
from raybary.inference.preprocessing import (
    Formulas,
    Kind,
    Reader,
    Subsets,
    coarsest_rounding,
    enough_draws,
    is_centred_intercept,
)
from raybary.inference.statistics.draws import distinct_rows, standardised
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
    exact, names = np.ones(len(columns), bool), subsets.columns.names
    for block in np.unique(blocks := subsets.columns.blocks[columns]):
        exact[blocks == block] = _fill(draws, subsets, arguments, columns[blocks == block], seed)
    for column in columns[subsets.roles.kinds[columns] == Kind.LINEAR]:
        if is_centred_intercept(names[column], names):
            draws[:, column] = _at_pooled_means(draws, subsets, arguments, column)

    discrete = {int(free[position]): product for position, product in subsets.discrete.items()}
    for column, support in ((column, subsets.coordinates.supports[column]) for column in columns.tolist()):
        if column in discrete and corrected.source != "model":  # a parameter, which stored values cannot correct
            draws[:size, column] = discrete[column].with_ranks_of(draws[:size, column])
        elif support.step or support.declared or not exact[columns == column]:
            draws[:size, column] = support.confine(draws[:size, column])
    uncorrected = None if corrected.uncorrected is None else draws[size:]
    return replace(corrected, draws=draws[:size], uncorrected=uncorrected, generated=())


def _fill(draws: Floats, subsets: Subsets, arguments: Integers, columns: Integers, seed: int) -> Mask:
    """Have some subsets that have these columns compute them in `draws`. Returns which have an exact formula."""
    present, readers, rounding = subsets.columns.present, subsets.columns.readers, coarsest_rounding(subsets.surveys)
    having = np.flatnonzero(present[:, columns[0]])
    asked = having[spaced(len(having), _ASKED)].tolist()
    shares, questions = {j: np.arange(turn, len(draws), len(asked)) for turn, j in enumerate(asked)}, {}
    for j, rows in shares.items():
        known = arguments[present[j, arguments]]
        questions[j] = partial(_predict, known, columns, rounding, readers[j], draws[np.ix_(rows, known)], (seed, j))
    answers = subsets.owners.inspect([questions.get(j) for j in range(len(readers))])
    for rows, (values, _) in zip(shares.values(), answers, strict=True):
        draws[np.ix_(rows, columns)] = values
    return np.all([exact for _, exact in answers], axis=0)


def _at_pooled_means(draws: Floats, subsets: Subsets, arguments: Integers, column: int) -> Floats:
    """A centred intercept's slopes are the means of a subset's predictors. Their average gives a full run's."""
    present, predictions = subsets.columns.present, []
    for survey, has in zip(subsets.surveys, present, strict=True):
        known = arguments[has[arguments]]
        sd, correlation = standardised(survey.covariance[np.ix_(known, known)])
        slopes = np.linalg.lstsq(correlation, survey.covariance[known, column] / sd.clip(min=1e-150))[0] / sd.clip(
            min=1e-150
        )
        predictions.append(survey.mean[column] + (draws[:, known] - survey.mean[known]) @ slopes)
    return np.average(predictions, axis=0, weights=subsets.settings.weights * present[:, column])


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
