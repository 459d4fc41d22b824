"""In an owner: which columns are functions of others, such as a variance saved beside its standard deviation.

Their draws lie on a curved surface, and each subset's Gaussian is a thin tangent to it. Multiplying tangents that
cross would collapse the spread of every parameter involved, so such columns are kept out of the product.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.preprocessing.formulas import Formula, Formulas
from raybary.inference.statistics.draws import distinct_rows
from raybary.measures.table import Table

_CURVED = 0.3  # of the error of a linear fit: the most that a curved one may leave
_STEPPED = 0.55  # the same for whole numbers, whose steps no fit places exactly
_MOST_SUSPECTS, _MOST_ROUNDS = 6, 10
_SHORTEST_VECTOR = 4


class Kind(IntEnum):
    FREE = 0
    CURVED = 1  # nearly a function of others. It could still be a parameter, on a thin ridge
    EXACT = 2
    LINEAR = 3  # and exact
    UNSAMPLED = 4  # the sampler's log density does not depend on it


def find_derived(table: Table, order: Sequence[int], rounding: Floats, vectors: Sequence[Integers] = ()) -> Integers:
    """Each column's `Kind`. Of columns that fix each other, those early in `order` are left free."""
    rows = distinct_rows(table, int(np.clip(max(3 * len(order), len(order) ** 2), 800, 2000)))
    values, kinds = table.values[rows], np.zeros(table.values.shape[1], np.int64)
    order = [column for column in order if np.ptp(values[:, column])]
    formulas = Formulas(values, len(values), rounding)
    for column in order:
        if not formulas.has_room:
            break
        formula = formulas.explain(column)
        # A square root may only undo a sum of squares that came too early, which is for the look back to say.
        kinds[column] = _kind(formula._replace(exact=formula.exact and formula.form != "root"), values[:, column])
        if not kinds[column]:
            formulas.admit(column)

    # A summary may come before its arguments, as in alphabetical order, and then some of them seem to follow from it.
    elements = {column for vector in vectors for column in vector.tolist()}
    likeliest = sorted(order, key=lambda column: column not in elements)
    if 0 < np.sum(kinds == Kind.CURVED) <= _MOST_SUSPECTS:
        _look_back(values, rounding, [one for one in likeliest if kinds[one] <= Kind.CURVED], kinds, exactly=True)
    if formulas.suspects():
        _look_back(values, rounding, [one for one in likeliest if not kinds[one]], kinds, exactly=False)
    if table.log_densities is not None:
        kinds[_unsampled(formulas, table.log_densities[rows], kinds, vectors)] = Kind.UNSAMPLED
    return kinds


def _kind(formula: Formula, values: Floats) -> Kind:
    if formula.exact:
        return Kind.LINEAR if formula.form == "linear" else Kind.EXACT
    if np.all(values == np.rint(values)):
        return Kind.EXACT if formula.error < _STEPPED else Kind.FREE
    return Kind.CURVED if formula.error < _CURVED else Kind.FREE


def _look_back(values: Floats, rounding: Floats, columns: list[int], kinds: Integers, *, exactly: bool) -> None:
    """Mark in `kinds` those of the columns that follow from all the others, the plainest first."""

    def admitting(arguments: Sequence[int]) -> Formulas:
        formulas = Formulas(values, len(values), rounding)
        for argument in arguments:
            formulas.admit(argument)
        return formulas

    for _ in range(_MOST_ROUNDS):
        suspects = admitting(columns).suspects()[:_MOST_SUSPECTS] if 2 * len(columns) + 10 <= len(values) else []
        fits = {one: admitting([other for other in columns if other != one]).explain(one) for one in suspects}
        found = [one for one, fit in fits.items() if (fit.exact if exactly else _kind(fit, values[:, one]))]
        if not found:
            return
        best = min(
            found,
            key=lambda one: (
                (0, fits[one].form == "root", -columns.index(one)) if fits[one].exact else (1, fits[one].error)
            ),
        )
        was_free, kinds[best] = not kinds[best], _kind(fits[best], values[:, best])
        columns.remove(best)
        if exactly and was_free:  # those that seemed to follow from it may not
            for column in [one for one in columns if kinds[one]]:
                kinds[column] = _kind(
                    admitting([one for one in columns if not kinds[one]]).explain(column), values[:, column]
                )


def _unsampled(formulas: Formulas, logs: Floats, kinds: Integers, vectors: Sequence[Integers]) -> list[int]:
    """Predictive vectors. A parameter adds 1/2 or more to the variance of the log density, and they add none."""
    free = {column for column in formulas.arguments if not kinds[column]}
    suspects = [
        own for own in ([one for one in vector if not kinds[one]] for vector in vectors) if len(own) >= _SHORTEST_VECTOR
    ]
    suspects.sort(key=len, reverse=True)
    while suspects and np.isfinite(logs).all():
        others = free.difference(*suspects)
        radii = np.sum([formulas.axis(column) ** 2 for column in sorted(others)], axis=0)
        if others and logs.var() * (1 - np.corrcoef(logs, radii)[0, 1] ** 2) < len(suspects[-1]) / 8:
            return [column for vector in suspects for column in vector]
        suspects.pop()
    return []
