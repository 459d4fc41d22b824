"""Recognise derived quantities, such as a variance saved beside its standard deviation.

Their draws lie on a curved surface, and each subset's Gaussian is a thin tangent to it. Multiplying tangents that
cross would collapse the spread of every parameter involved, so derived quantities are kept out of the product.
"""

import numpy as np

from raybary.arrays import Floats, Mask
from raybary.measures.table import Table
from raybary.posterior.statistics import thinned
from raybary.posterior.studying.regression import Predictors, standardised

_FLAT = 1e-3  # of its sd: a column that a linear fit explains this well needs no further test
_LOOSE = 0.8  # of its sd: a column that a linear fit explains this badly is no thin tangent
_CURVED = 0.3  # of the sd that the linear fit leaves: the most that a curved fit may leave
_MOST_ARGUMENTS = 12
_MOST_ROWS = 600
_ROWS_PER_TERM = 4


def find_derived(table: Table, covariance: Floats, distinct: float) -> Mask:
    """Which columns are smooth functions of the earlier ones that are not."""
    sd, correlation = standardised(covariance)
    rows = thinned(table, int(min(distinct, _MOST_ROWS)))
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0).clip(min=1e-300)
    predictors, derived = Predictors(correlation), np.zeros(len(sd), dtype=bool)
    for column in np.flatnonzero(sd).tolist():
        if _ROWS_PER_TERM * len(predictors.columns) > distinct:
            break  # chance would explain the rest
        slopes, left = predictors.fit(column)
        derived[column] = left < _FLAT or (
            left < _LOOSE and _is_curved(rows[:, column], rows[:, predictors.columns], slopes)
        )
        if not derived[column]:
            predictors.admit(column)
    return derived


def _is_curved(values: Floats, predictors: Floats, slopes: Floats) -> bool:
    """Whether the products and cubes of its strongest predictors explain nearly all that a linear fit leaves."""
    residuals = values - predictors @ slopes
    arguments = predictors[:, np.argsort(-np.abs(slopes), kind="stable")[:_MOST_ARGUMENTS]]
    first, second = np.triu_indices(arguments.shape[1])
    terms = np.column_stack([np.ones(len(values)), arguments, arguments[:, first] * arguments[:, second], arguments**3])
    if _ROWS_PER_TERM * terms.shape[1] > len(values):
        return False
    gram = terms.T @ terms
    fitted = terms @ np.linalg.solve(gram + 1e-9 * np.trace(gram) / len(gram) * np.eye(len(gram)), residuals @ terms)
    return bool(np.std(residuals - fitted) < _CURVED * np.std(residuals))
