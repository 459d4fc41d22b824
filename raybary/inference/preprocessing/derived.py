"""In an owner: which columns are functions of others, such as a variance saved beside its standard deviation.

Their draws lie on a curved surface, and each subset's Gaussian approximation is a thin tangent to it. The product of
crossing tangents would collapse the variance of every parameter involved, so such columns are kept out of it.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.preprocessing.formulas import Formula, Formulas, enough_draws
from raybary.inference.statistics.draws import distinct_rows
from raybary.measures import Table

_CURVED = 0.3  # a column is derived if a nonlinear fit leaves less than this share of a linear fit's error
_STEPPED = 0.55  # the same for integers, whose steps no fit locates exactly
_MOST_SUSPECTS, _MOST_ROUNDS = 6, 10
SHORTEST_VECTOR = 4  # elements. Fewer are too little evidence to classify a vector as a whole
_LEAST_VARIANCE = 1 / 8  # of the log density, per element. A parameter adds 1/2 or more


class Kind(IntEnum):
    FREE = 0
    CURVED = 1  # nearly a function of others. It could still be a parameter, on a thin ridge
    EXACT = 2
    LINEAR = 3  # and exact
    UNSAMPLED = 4  # the sampler's log density does not depend on it


def find_derived(table: Table, order: Sequence[int], rounding: Floats, vectors: Sequence[Integers] = ()) -> Integers:
    """Each column's `Kind`. Of columns that determine each other, those early in `order` are left free."""
    rows = distinct_rows(table, int(np.clip(max(3 * len(order), len(order) ** 2), 800, 2000)))
    values, kinds = table.values[rows], np.zeros(table.values.shape[1], np.int64)
    order = [column for column in order if np.ptp(values[:, column])]
    formulas = Formulas(values, len(values), rounding)
    for column in order:
        if not enough_draws(len(values), len(formulas.arguments)):
            break
        formula = formulas.explain(column)
        # A square root may only be the inverse of a sum of squares that came earlier. The backward pass decides.
        kinds[column] = _kind(formula._replace(exact=formula.exact and formula.form != "root"), values[:, column])
        if not kinds[column]:
            formulas.admit(column)

    # A summary may come before its arguments, as in alphabetical order, and then some of them seem derived from it.
    elements = {column for vector in vectors for column in vector.tolist()}
    likeliest = sorted(order, key=lambda column: column not in elements)
    if 0 < np.sum(kinds == Kind.CURVED) <= _MOST_SUSPECTS:
        _eliminate(values, rounding, [k for k in likeliest if kinds[k] <= Kind.CURVED], kinds, exactly=True)
    if formulas.suspects():  # usually there are none, which saves admitting every column again
        _eliminate(values, rounding, [column for column in likeliest if not kinds[column]], kinds, exactly=False)
    if table.log_densities is not None:
        kinds[_unsampled(formulas, table.log_densities[rows], kinds, vectors)] = Kind.UNSAMPLED
    return kinds


def _kind(formula: Formula, values: Floats) -> Kind:
    if formula.exact:
        return Kind.LINEAR if formula.form == "linear" else Kind.EXACT
    if np.all(values == np.rint(values)):
        return Kind.EXACT if formula.error < _STEPPED else Kind.FREE
    return Kind.CURVED if formula.error < _CURVED else Kind.FREE


def _eliminate(values: Floats, rounding: Floats, columns: list[int], kinds: Integers, *, exactly: bool) -> None:
    """Backward elimination: mark in `kinds` the columns that are functions of all the others, the simplest first."""

    def admitting(arguments: Sequence[int]) -> Formulas:
        formulas = Formulas(values, len(values), rounding)
        for argument in arguments:
            formulas.admit(argument)
        return formulas

    for _ in range(_MOST_ROUNDS):
        suspects = admitting(columns).suspects()[:_MOST_SUSPECTS] if enough_draws(len(values), len(columns)) else []
        fits = {k: admitting([other for other in columns if other != k]).explain(k) for k in suspects}
        derived = [column for column, fit in fits.items() if (fit.exact if exactly else _kind(fit, values[:, column]))]
        if not derived:
            return
        if exact := [column for column in derived if fits[column].exact]:
            best = min(exact, key=lambda column: (fits[column].form == "root", -columns.index(column)))
        else:
            best = min(derived, key=lambda column: fits[column].error)
        was_free, kinds[best] = not kinds[best], _kind(fits[best], values[:, best])
        columns.remove(best)
        if exactly and was_free:  # columns that seemed derived from it may be free
            for column in [column for column in columns if kinds[column]]:
                formula = admitting([other for other in columns if not kinds[other]]).explain(column)
                kinds[column] = _kind(formula, values[:, column])


def _unsampled(formulas: Formulas, lp: Floats, kinds: Integers, vectors: Sequence[Integers]) -> list[int]:
    """The columns of predictive vectors, which add nothing to the variance of the log density."""
    free = {column for column in formulas.arguments if not kinds[column]}
    candidates = ([column for column in vector if not kinds[column]] for vector in vectors)
    suspects = sorted((vector for vector in candidates if len(vector) >= SHORTEST_VECTOR), key=len, reverse=True)
    while suspects and np.isfinite(lp).all():
        others = free.difference(*suspects)
        radii = np.sum([formulas.axis(column) ** 2 for column in sorted(others)], axis=0)
        if others and lp.var() * (1 - np.corrcoef(lp, radii)[0, 1] ** 2) < _LEAST_VARIANCE * len(suspects[-1]):
            return [column for vector in suspects for column in vector]
        suspects.pop()
    return []
