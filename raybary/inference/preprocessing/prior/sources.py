"""Where the prior comes from: the user's distributions, draws from it, the model, or what the samplers stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.errors import InputError
from raybary.inference.preprocessing.columns import Columns, Reader
from raybary.inference.preprocessing.prior.estimating import estimate_prior
from raybary.inference.preprocessing.prior.of_run import AtDraws
from raybary.inference.preprocessing.subsets import Subsets
from raybary.inference.statistics.draws import thinned
from raybary.measures import Circles, Table, unwrapped, wrapped
from raybary.owners.pool import Owners
from raybary.owners.protocol import Description
from raybary.storage.formats.columns.names import find_parameters, listing, match_columns

_MOST_DRAWS = 20_000  # of the prior
EXAMPLE = "{'beta': scipy.stats.norm(0, 1)}"
_RESULT_WITHOUT_PRIOR = (
    " A result lacks it if it is from release 0.2 or earlier, if it does not hold all the parameters, or if its model "
    "has an observation or a factor with no axis of rows."
)


class Prior(ABC):
    def prepare(self, owners: Owners, columns: Columns) -> Columns:
        """Check it against the draws, and add what it says of the columns."""
        return columns

    @abstractmethod
    def at_draws(self, subsets: Subsets) -> tuple[list[AtDraws], list[str]]:
        """One for each run, and any warnings."""


class Stored(Prior):
    def at_draws(self, subsets: Subsets) -> tuple[list[AtDraws], list[str]]:
        return [_stored] * len(subsets.surveys), []


@dataclass(frozen=True)
class Evaluated(Prior):
    evaluate: Callable[[Sequence[Reader]], list[Floats]]
    """The log prior at each run's draws."""

    def at_draws(self, subsets: Subsets) -> tuple[list[AtDraws], list[str]]:
        return [partial(_known, logs) for logs in self.evaluate(subsets.columns.readers)], []


class Term(NamedTuple):
    name: str
    distribution: Any
    columns: Integers
    circles: Circles

    def logs(self, values: Floats, present: Mask) -> Floats:
        """Without the elements that a run lacks."""
        law, values, present = self.distribution, wrapped(values, self.circles)[:, self.columns], present[self.columns]
        log_density = law.logpmf if hasattr(law, "logpmf") and not hasattr(law, "logpdf") else law.logpdf
        if hasattr(law, "support"):
            return np.broadcast_to(log_density(values), values.shape)[:, present].sum(axis=1)
        if hasattr(law, "alpha"):  # SciPy's Dirichlet takes its points as columns, and allows for no rounding
            return log_density((values / values.sum(axis=1, keepdims=True)).T) * present.any()
        return np.reshape(log_density(values), len(values)) * present.any()


@dataclass(eq=False)
class Named(Prior):
    """The other parameters' priors are flat."""

    distributions: Mapping[str, Any]

    def __post_init__(self) -> None:
        for name, law in self.distributions.items():
            if callable(law) or not (hasattr(law, "logpdf") or hasattr(law, "logpmf")):
                raise InputError(
                    f"The prior of {name!r} must be a SciPy distribution with its parameters, as in {EXAMPLE}, not a "
                    f"{type(law).__name__}."
                )

    def prepare(self, owners: Owners, columns: Columns) -> Columns:
        known = list(
            dict.fromkeys([*columns.names, *(name for one in owners.descriptions for name in one.names or ())])
        )
        positions, self._terms = {name: column for column, name in enumerate(columns.names)}, list[Term]()
        for name, law in self.distributions.items():
            try:
                elements = [positions[one] for one in find_parameters(known, [name]) if one in positions]
            except InputError as error:
                raise InputError(f"prior: {error}") from None
            if twice := [columns.names[one] for term in self._terms for one in term.columns if one in elements]:
                raise InputError(f"prior gives {twice[0]!r} two distributions. Name the vector, or each element.")
            self._terms += [Term(name, law, np.array(elements), columns.circles)] if elements else []
        owners.inspect(
            [partial(_check, self._terms, *pair) for pair in zip(columns.readers, columns.present, strict=True)]
        )
        bounds = {columns.names[column]: ends for term in self._terms for column, ends in _supports(term)}
        named = frozenset(columns.names[column] for term in self._terms for column in term.columns)
        return replace(columns, bounds=bounds | dict(columns.bounds), with_prior=named)

    def at_draws(self, subsets: Subsets) -> tuple[list[AtDraws], list[str]]:
        return [partial(_total, self._terms, present) for present in subsets.columns.present], []


@dataclass(frozen=True, eq=False)
class Drawn(Prior):
    draws: Table

    def at_draws(self, subsets: Subsets) -> tuple[list[AtDraws], list[str]]:
        names, shared = subsets.columns.names, subsets.columns.present.sum(axis=0) > min(len(subsets.surveys) - 1, 1)
        wanted = [names[column] for column in subsets.coordinates.ties.free if shared[column]]
        matching = match_columns(["the runs", self.draws.label], [wanted, self.draws.numbered().names or ()])
        if lacking := [name for name in wanted if name not in matching.names]:
            raise InputError(
                f"The prior's draws in {self.draws.label} lack {listing(lacking)}. Give draws of every parameter that "
                f"the runs share, or give distributions, as in {EXAMPLE}."
            )
        table = Reader(matching.columns[1])(self.draws)
        draws = thinned(table, min(len(table.values), _MOST_DRAWS))
        columns = np.array([names.index(name) for name in matching.names])
        circles = subsets.columns.circles
        draws = unwrapped(draws, {place: circles[one] for place, one in enumerate(columns.tolist()) if one in circles})
        estimate, warnings = estimate_prior(draws, matching.names, table.label)
        functions = [partial(estimate.log_density, present[columns]) for present in subsets.columns.present]
        return [partial(_at_columns, function, columns) for function in functions], warnings


def stored_prior(descriptions: Sequence[Description]) -> Stored:
    """Or an InputError that asks for the prior."""
    if lacking := [one.label for one in descriptions if not one.about.prior_name]:
        of_ours = any(one.about.is_result and not one.about.prior_name for one in descriptions)
        raise InputError(
            "With likelihood='separate' each run has the whole prior, so it has to be counted once. But no log prior "
            f"is stored in {listing(lacking)}. Give prior (--prior): 'flat', distributions such as {EXAMPLE}, or draws "
            "from it. Or give the model and its data." + _RESULT_WITHOUT_PRIOR * of_ours
        )
    return Stored()


def _stored(table: Table) -> Floats:
    assert table.log_priors is not None
    return table.log_priors


def _known(logs: Floats, table: Table) -> Floats:
    return logs


def _total(terms: Sequence[Term], present: Mask, table: Table) -> Floats:
    return sum((term.logs(table.values, present) for term in terms), np.zeros(len(table.values)))


def _at_columns(function: Callable[[Floats], Floats], columns: Integers, table: Table) -> Floats:
    return function(table.values[:, columns])


def _check(terms: Sequence[Term], reader: Reader, present: Mask, loaded: Table) -> None:
    table = reader(loaded)
    for term in terms:
        try:
            logs = term.logs(table.values, present)
        except ValueError as error:
            raise InputError(
                f"The prior of {term.name!r} does not suit its {len(term.columns):,} columns in {table.label}: "
                f"{str(error).rstrip('.')}. Give one distribution for all its elements, or one of its shape."
            ) from None
        if (impossible := np.isnan(logs) | (logs == -np.inf)).any():
            raise InputError(
                f"The prior of {term.name!r} rules out {impossible.sum():,} of the draws in {table.label}. Give the "
                "prior that the runs were sampled with. SciPy takes a location and a scale: uniform(2, 3) ends at 5."
            )


def _supports(term: Term) -> list[tuple[int, tuple[float | None, float | None]]]:
    """Only those that have a bound: a Gaussian may well stand for the half that a scale had."""
    if not hasattr(term.distribution, "support"):
        return []
    ends = np.array([np.broadcast_to(end, len(term.columns)) for end in term.distribution.support()], np.float64).T
    return [
        (column, (lower if np.isfinite(lower) else None, upper if np.isfinite(upper) else None))
        for column, (lower, upper) in zip(term.columns.tolist(), ends.tolist(), strict=True)
        if np.isfinite([lower, upper]).any() and column not in term.circles
    ]
