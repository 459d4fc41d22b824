"""Separate the parameters from the generated quantities, so that those do not affect the combination.

Group effects and predictions for data rows count as such, since an index means something else in each subset.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtri, fdtri

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing.columns import Columns, Reader
from raybary.inference.preprocessing.derived import SHORTEST_VECTOR, Kind, find_derived
from raybary.inference.preprocessing.naming import is_centred_intercept, is_often_derived, is_prediction
from raybary.inference.preprocessing.survey import Survey, coarsest_rounding
from raybary.inference.preprocessing.ties import find_ties
from raybary.inference.settings import Settings
from raybary.inference.statistics.draws import standardised
from raybary.measures import Table
from raybary.owners.pool import Owners
from raybary.storage.formats.columns.names import split_name

VOTERS, _WIDE = 3, 200  # subsets that vote on each column's kind, and the columns at which that gets slow
_FAR_APART = 10  # times the scatter of means that the parameters show
_COLLINEAR = 1e-3  # a vector whose correlation matrix has a smaller median eigenvalue has few degrees of freedom
_FEW_CURVED = 3  # this many nearly derived columns may always be parameters on a ridge
_CHANCE, _LEAST_EXCESS = 1e-4, 1.5  # a group effect's scatter must be both significant and this many times too large
_MISFIT_LEVEL = 0.02  # the significance level at which the other parameters' scatter replaces the nominal one
_F_QUANTILE, _LARGEST_F = 0.999, 10  # of the test for exchangeability, capped for few degrees of freedom
_LESS_DATA = 1.5  # times the variance of the most precise run
_MANY_ROWS = 20  # elements, from which a vector may hold one value for each data row
_ROW_SPECIFIC = 2  # correlations with the parameters that vary this many times more depend on a subset's covariates


@dataclass(frozen=True, eq=False)
class Roles:
    generated: Mask
    """They are left out of the combination, and recomputed from the parameters at the end."""
    kinds: Integers
    order: Integers
    """All the columns, from the likeliest to be a parameter."""
    group_effects: tuple[str, ...] = ()
    """Vectors in which an index means another group in each subset."""


def find_roles(
    owners: Owners, columns: Columns, surveys: Sequence[Survey], settings: Settings, used: Mask | None
) -> Roles:
    """`used` marks the columns that the model depends on, if there is one."""
    names, count = columns.names, len(columns.names)
    if len(surveys) == 1 or settings.likelihood == "imputed":  # nothing is multiplied
        return Roles(np.zeros(count, bool), np.zeros(count, np.int64), np.arange(count))
    variables = _variables(names)
    varying = ~np.all([survey.constant for survey in surveys], axis=0)
    scatter = scatter_of_means(surveys, settings)
    known = _named(variables, names, columns.generated) if used is None else ~used
    known = known & varying if (varying & ~known).any() else np.zeros(count, bool)
    order = _order(columns, variables, surveys, scatter, known, varying)

    vectors = [block for block in variables.values() if len(block) > 1]
    rounding = coarsest_rounding(surveys)
    questions = [
        partial(
            _kinds,
            order[(has & ~known)[order]].tolist(),
            rounding,
            [block for block in vectors if used is None and has[block].all()],
            reader,
        )
        for has, reader in zip(columns.present, columns.readers, strict=True)
    ]
    kinds = voted_kinds(owners, columns, questions, np.arange(count), 1 if count > _WIDE else VOTERS)
    if count > _WIDE and np.any(kinds == Kind.CURVED):  # only that kind is a matter of chance
        kinds = voted_kinds(owners, columns, questions, np.arange(count))

    tied = np.ones(count, bool)
    if (kinds == Kind.LINEAR).any() or used is not None:
        tied[find_ties(surveys, settings.weights, order).free] = False
    if used is not None:  # a proportion that the others determine must still stay positive
        scalars = np.isin(np.arange(count), [block[0] for block in variables.values() if len(block) == 1])
        return Roles(known & ~(tied & scalars), kinds, order)
    generated = known | _generated(variables, kinds, tied)
    free = varying & ~generated & (kinds == Kind.FREE)
    effects = _group_effects(variables, surveys, settings, free, columns.ragged)
    for variable in effects:
        generated[variables[variable]] = True
    return Roles(generated & varying if (varying & ~generated).any() else known, kinds, order, tuple(effects))


def voted_kinds(
    owners: Owners,
    columns: Columns,
    questions: Sequence[Callable[[Table], Integers]],
    chosen: Integers,
    voters: int = VOTERS,
) -> Integers:
    """The median of some subsets' answers, among those that have the column. The last axis is the `chosen` columns."""
    asked = columns.spaced(voters)
    answers = np.array(owners.inspect([question if j in asked else None for j, question in enumerate(questions)]))
    present = columns.present[asked][:, chosen].reshape(len(asked), *[1] * (answers.ndim - 2), -1)
    ordered = np.sort(np.where(present, answers, len(Kind)), axis=0)
    return np.take_along_axis(ordered, (present.sum(axis=0, keepdims=True) - 1) // 2, axis=0)[0]


def _kinds(
    order: Sequence[int], rounding: Floats, vectors: Sequence[Integers], reader: Reader, table: Table
) -> Integers:
    return find_derived(reader(table), order, rounding, vectors)


def _variables(names: Sequence[str]) -> dict[str, Integers]:
    variables: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        variables.setdefault(split_name(name)[0], []).append(column)
    return {variable: np.array(block) for variable, block in variables.items()}


def _named(variables: dict[str, Integers], names: Sequence[str], marked: Collection[str]) -> Mask:
    named = np.array([name in marked for name in names])
    for variable, block in variables.items():
        named[block] |= is_prediction(variable, len(block))
    return named


def _order(
    columns: Columns,
    variables: dict[str, Integers],
    surveys: Sequence[Survey],
    scatter: Floats,
    known: Mask,
    varying: Mask,
) -> Integers:
    """The file's order, but with the variables last that are specific to a subset's rows, or nearly collinear."""
    scatters = np.array([np.median(scatter[block]) if varying[block].any() else np.inf for block in variables.values()])
    ranks, far = np.zeros(len(scatter), np.int64), _FAR_APART * max(1.0, float(scatters.min()))
    for variable, block in variables.items():
        ranks[block] = 2 * (np.median(scatter[block]) > far) + is_often_derived(variable)
        if len(block) > 4 and varying[block].all():
            spectrum = np.linalg.eigvalsh(standardised(surveys[0].covariance[np.ix_(block, block)])[1])
            ranks[block] += np.median(spectrum) < _COLLINEAR
    ranks[[name in columns.with_prior for name in columns.names]] = -1
    ranks[[is_centred_intercept(name, columns.names) for name in columns.names]] = 5
    # What runs share is free. One of them may have sampled something else, from which it follows.
    return np.lexsort((np.where(known, 9, ranks), -columns.present.sum(axis=0), known))


def _generated(variables: dict[str, Integers], kinds: Integers, tied: Mask) -> Mask:
    """The derived columns, except for linear constraints such as a simplex's, and a few that may lie on a ridge."""
    generated = (kinds == Kind.EXACT) | (kinds == Kind.UNSAMPLED)
    for block in variables.values():
        has_parameters = len(block) == 1 or (kinds[block] == Kind.FREE).any()
        generated[block] |= (kinds[block] == Kind.LINEAR) & ~(tied[block] & has_parameters)
        generated[block] |= (kinds[block] == Kind.CURVED) & (len(block) >= SHORTEST_VECTOR and not has_parameters)
    curved = (kinds == Kind.CURVED) & ~generated
    return generated | (curved & (curved.sum() > max(_FEW_CURVED, np.sum(kinds == Kind.FREE))))


def scatter_of_means(surveys: Sequence[Survey], settings: Settings) -> Floats:
    """(D,): the variance of the subsets' means, over what a random split would give a parameter."""
    means, variances = np.array([(survey.mean, np.diag(survey.covariance)) for survey in surveys]).swapaxes(0, 1)
    return _scatter(means, variances, settings)


def _scatter(means: Floats, variances: Floats, settings: Settings) -> Floats:
    weights = settings.weights
    within = weights * settings.narrowing**2 @ variances
    return weights @ (means - weights @ means) ** 2 / np.where(within > 0, within, np.inf) / max(len(means) - 1, 1)


def _group_effects(
    variables: dict[str, Integers], surveys: Sequence[Survey], settings: Settings, free: Mask, ragged: Collection[str]
) -> list[str]:
    """A shared vector's elements are correlated across subsets. Those of group effects are not."""
    scatter, variances = scatter_of_means(surveys, settings), np.mean([np.diag(one.covariance) for one in surveys], 0)
    means, suspects, others = np.array([survey.mean for survey in surveys]), {}, list[float]()
    for variable, block in variables.items():
        if len(block := block[free[block]]):
            if len(block) > 2 and _are_exchangeable(means[:, block], variances[block]):
                suspects[variable] = block
            else:
                others += scatter[block].tolist()
    # If the model does not fit, the means of every parameter are overdispersed.
    freedom = (len(surveys) - 1) * len(others)
    expected = np.mean(others) if others and np.mean(others) > chdtri(freedom, _MISFIT_LEVEL) / freedom else 1.0

    def overdispersed(block: Integers) -> bool:
        """Whether the means are overdispersed. The elements are centred first, since an intercept would blur them."""
        freedom, centring = (len(surveys) - 1) * (len(block) - 1), np.eye(len(block)) - 1 / len(block)
        centred = [np.sum(centring @ survey.covariance[np.ix_(block, block)] * centring, axis=1) for survey in surveys]
        patterns = means[:, block] @ centring
        patterns = _unshrunk(patterns, np.mean(centred, axis=1)) if settings.likelihood == "separate" else patterns
        observed = np.mean(_scatter(patterns, np.array(centred), settings))
        return bool(observed > expected * max(_LEAST_EXCESS, chdtri(freedom, _CHANCE) / freedom))

    return [
        variable
        for variable, block in suspects.items()
        if variable in ragged
        or overdispersed(block)
        or _are_counts(block, surveys[0])
        or _are_row_predictions(block, np.setdiff1d(np.flatnonzero(free), block), surveys)
    ]


def _unshrunk(patterns: Floats, variances: Floats) -> Floats:
    """Under the whole prior, a run with less data is shrunk further. Its pattern may be a share of the best run's."""
    best = patterns[variances.argmin()]
    slopes = np.clip(patterns @ best / (best @ best or 1.0), 0, 1)
    return patterns + np.outer((1 - slopes) * (variances > _LESS_DATA * variances.min()), best)


def _are_exchangeable(means: Floats, variances: Floats) -> bool:
    """An F test: whether the elements' means differ no more than their variation across subsets explains."""
    count, length = means.shape
    deviations = (means - np.average(means, axis=1, weights=1 / variances)[:, None]) / np.sqrt(variances)
    between, within = count * np.mean(deviations.mean(axis=0) ** 2), deviations.var(axis=0, ddof=1).mean()
    return bool(between < within * min(fdtri(length - 1, (length - 1) * (count - 1), _F_QUANTILE), _LARGEST_F))


def _are_counts(block: Integers, survey: Survey) -> bool:
    """Many integers that are not just indicators are predicted counts or row labels."""
    ranges = (survey.highest - survey.lowest)[block]
    return bool(len(block) >= _MANY_ROWS and survey.whole[block].all() and np.median(ranges) > 1)


def _are_row_predictions(block: Integers, others: Integers, surveys: Sequence[Survey]) -> bool:
    """Whether correlations with the parameters vary more across subsets than those within the vector do."""
    if len(block) < _MANY_ROWS or not len(others):
        return False
    block = block[:200]
    both = np.ix_(*[np.append(block, others)] * 2)
    changes = np.var([standardised(survey.covariance[both])[1][: len(block)] for survey in surveys[:8]], axis=0)
    within = np.median(changes[np.triu_indices(len(block), 1)])
    return bool(np.median(changes[:, len(block) :]) > _ROW_SPECIFIC * within)
