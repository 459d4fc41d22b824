"""Tell the parameters from the columns that were only saved beside them, so that those have no say in the answer."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing.columns import Columns, Reader
from raybary.inference.preprocessing.derived import Kind, find_derived
from raybary.inference.preprocessing.groups import find_group_effects, scatter_of_means
from raybary.inference.preprocessing.regression import standardised
from raybary.inference.preprocessing.survey import Survey
from raybary.inference.preprocessing.ties import find_ties
from raybary.inference.settings import Settings
from raybary.measures.table import Table
from raybary.owners.pool import Owners
from raybary.storage.formats.columns.names import split_name

# No formula gives a predictive draw, so often its name is all that shows what it is.
_PREDICTION = "rep|reps|replicated?|pred|preds|predicted|predictions?|predictive|ppc|ppd|sim|simulated|fitted"
_NAMED = re.compile(rf"y[._]?({_PREDICTION}|new|tilde|hat|star|fit)|log[._]?lik(e|elihood)?([._].*)?")
_NAMED_VECTOR = re.compile(
    rf"(?!(b|beta|coef|alpha|gamma|theta|sigma|tau)[._])(.*[._])?({_PREDICTION}|resid|residuals?)"
)
_OFTEN_DERIVED = re.compile(r"variance|.*[._](sq|squared?)|(sigma|tau|s)2|odds.*|(exp|inv)[._].*|(.*[._])?r[._]?(2|sq)")
_ASKED, _WIDE = 3, 200  # subsets, and the columns at which asking them gets slow
_FAR_APART = 10  # times the scatter of means that the parameters show


@dataclass(frozen=True, eq=False)
class Roles:
    generated: Mask
    """They are left aside, and follow the parameters at the end."""
    kinds: Integers
    order: Integers
    """All the columns, from the likeliest to be a parameter."""
    group_effects: tuple[str, ...] = ()
    """Vectors whose elements are other things in each subset."""


def find_roles(
    owners: Owners, columns: Columns, surveys: Sequence[Survey], settings: Settings, used: Mask | None
) -> Roles:
    """`used` marks the columns that the model depends on, if there is one."""
    names, count = columns.names, len(columns.names)
    if len(surveys) == 1 or settings.likelihood == "imputed":  # nothing is multiplied
        return Roles(np.zeros(count, bool), np.zeros(count, np.int64), np.arange(count))
    variables = _variables(names)
    varying = ~np.all([one.constant for one in surveys], axis=0)
    scatter = scatter_of_means(surveys, settings)
    known = _named(variables, names, columns.generated) if used is None else ~used
    known = known & varying if (varying & ~known).any() else np.zeros(count, bool)
    order = _order(variables, surveys, scatter, known, varying)

    vectors = [own for own in variables.values() if len(own) > 1]
    rounding = np.max([one.rounding for one in surveys], axis=0)
    question = partial(_kinds, order[~known[order]].tolist(), rounding, vectors if used is None else [])
    questions = [partial(question, reader) for reader in columns.readers]
    answers = owners.inspect_some(questions, 1 if count > _WIDE else _ASKED)
    if len(answers) == 1 and np.any(answers[0] == Kind.CURVED):  # only that kind is a matter of chance
        answers = owners.inspect_some(questions, _ASKED)
    kinds = np.sort(answers, axis=0)[(len(answers) - 1) // 2]

    tied = np.ones(count, bool)
    if (kinds == Kind.LINEAR).any() or used is not None:
        tied[find_ties(surveys, settings.weights, order).free] = False
    if used is not None:  # a share that the others fix must still stay positive
        return Roles(known & ~(tied & _scalars(variables, count)), kinds, order)
    generated = known | _follow(variables, kinds, tied)
    effects = find_group_effects(
        variables, surveys, settings, varying & ~generated & (kinds == Kind.FREE), columns.ragged
    )
    for variable in effects:
        generated[variables[variable]] = True
    return Roles(generated & varying if (varying & ~generated).any() else known, kinds, order, tuple(effects))


def _kinds(
    order: Sequence[int], rounding: Floats, vectors: Sequence[Integers], reader: Reader, table: Table
) -> Integers:
    return find_derived(reader(table), order, rounding, vectors)


def _variables(names: Sequence[str]) -> dict[str, Integers]:
    variables: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        variables.setdefault(split_name(name)[0], []).append(column)
    return {variable: np.array(own) for variable, own in variables.items()}


def _scalars(variables: dict[str, Integers], count: int) -> Mask:
    return np.isin(np.arange(count), [own[0] for own in variables.values() if len(own) == 1])


def _named(variables: dict[str, Integers], names: Sequence[str], marked: Collection[str]) -> Mask:
    named = np.array([name in marked for name in names])
    for variable, own in variables.items():
        folded = variable.casefold()
        named[own] |= bool(_NAMED.fullmatch(folded) or (len(own) > 3 and _NAMED_VECTOR.fullmatch(folded)))
    return named


def _order(
    variables: dict[str, Integers], surveys: Sequence[Survey], scatter: Floats, known: Mask, varying: Mask
) -> Integers:
    """The file's order, but with those last that belong to a subset's own rows, or that mostly repeat each other."""
    scatters = np.array([np.median(scatter[own]) if varying[own].any() else np.inf for own in variables.values()])
    ranks, far = np.zeros(len(scatter), np.int64), _FAR_APART * max(1.0, float(scatters.min()))
    for variable, own in variables.items():
        ranks[own] = 2 * (np.median(scatter[own]) > far) + bool(_OFTEN_DERIVED.fullmatch(variable.casefold()))
        if len(own) > 4 and varying[own].all():
            spectrum = np.linalg.eigvalsh(standardised(surveys[0].covariance[np.ix_(own, own)])[1])
            ranks[own] += np.median(spectrum) < 1e-3
    return np.argsort(np.where(known, 9, ranks), kind="stable")


def _follow(variables: dict[str, Integers], kinds: Integers, tied: Mask) -> Mask:
    """Not a tie that constrains parameters, such as a simplex's, nor the few curved columns that may be a ridge."""
    generated = (kinds == Kind.EXACT) | (kinds == Kind.UNSAMPLED)
    for own in variables.values():
        has_parameters = len(own) == 1 or (kinds[own] == Kind.FREE).any()
        generated[own] |= (kinds[own] == Kind.LINEAR) & ~(tied[own] & has_parameters)
        generated[own] |= (kinds[own] == Kind.CURVED) & (len(own) > 3 and not has_parameters)
    curved = (kinds == Kind.CURVED) & ~generated
    return generated | (curved & (curved.sum() > max(3, np.sum(kinds == Kind.FREE))))
