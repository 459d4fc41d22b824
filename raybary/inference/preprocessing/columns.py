"""Which columns are combined, and how each owner finds them in its own table."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.common.limits import check_memory
from raybary.errors import InputError
from raybary.inference.preprocessing.naming import is_prediction
from raybary.inference.settings import Interval, Settings
from raybary.inference.statistics.draws import thinned
from raybary.measures import Circles, Table, made_up_names
from raybary.owners.pool import Owners
from raybary.owners.protocol import Description, spaced
from raybary.storage.formats.columns.names import are_integers, find_parameters, listing, match_columns, split_name

MAX_PARAMETERS = 4000
_MATRICES = 12  # of D × D numbers: the most that the driver holds at once for each subset
_STAND_INS = 2000
_FEWER = "Choose the model's own with parameters (--parameters), and leave out values saved for each data row."


class StandIns(NamedTuple):
    """Other runs' draws of the parameters that one run lacks. They give every table the same columns, supports and
    marginal shapes. They are independent of the run's own draws, and add nothing to the product."""

    columns: Integers
    draws: Floats


@dataclass(frozen=True, eq=False)
class Reader:
    """Selects some parameters from a table as loaded, and validates their draws."""

    spellings: tuple[str, ...]
    """The table's own names for those that it has."""
    stand_ins: StandIns | None = None

    def __call__(self, table: Table) -> Table:
        table = self.rows_of(table.numbered().select(self.spellings).checked("parameters"))
        if self.stand_ins is None:
            return table
        columns, draws = self.stand_ins
        # A draw that a chain repeats stays a repeat.
        moves = np.cumsum(np.append(False, np.any(table.values[1:] != table.values[:-1], axis=1)))
        values = np.insert(table.values, columns - np.arange(len(columns)), draws[moves % len(draws)], axis=1)
        return replace(table, values=values, names=None)

    @staticmethod
    def rows_of(table: Table) -> Table:
        """A row with zero weight must not count as the edge of the support."""
        if table.masses is None:
            return table
        table = replace(table, masses=(masses := table.masses / table.masses.max()))
        return table if masses.all() else table.take(np.flatnonzero(masses))


@dataclass(frozen=True, eq=False)
class Columns:
    names: tuple[str, ...]
    readers: tuple[Reader, ...]
    """One for each subset."""
    present: Mask
    """(N, D): which subsets have each column. All do, unless they are separate runs."""
    bounds: Mapping[str, Interval]
    """As declared, for each element of a vector."""
    notes: tuple[str, ...]
    generated: frozenset[str]
    """The columns that the first subset's file marks as generated quantities."""
    ragged: frozenset[str]
    """The numbered vectors that are longer in some subsets than in others."""
    with_prior: frozenset[str] = frozenset()
    """Those whose prior the user gave. They are parameters, whatever else they can be computed from."""
    circles: Circles = field(default_factory=dict)
    """The periodic ones. The owners' draws of them are unwrapped."""

    @cached_property
    def blocks(self) -> Integers:
        """(D,): the same number for the columns that the same subsets have."""
        return np.unique(self.present, axis=1, return_inverse=True)[1].ravel()

    def spaced(self, most: int) -> list[int]:
        """Up to `most` subsets that have each column."""
        having = (np.flatnonzero(runs) for runs in np.unique(self.present, axis=1).T)
        return sorted({int(runs[index]) for runs in having for index in spaced(len(runs), most)})


def choose_columns(owners: Owners, settings: Settings) -> Columns:
    descriptions = owners.descriptions
    matching = match_columns([subset.label for subset in descriptions], _names(descriptions))
    known, lacking = [*matching.names, *matching.left_out], dict(matching.left_out)
    if settings.likelihood == "separate":
        lengths = Counter(split_name(name)[0] for name in known)
        lacking = {name: runs for name, runs in lacking.items() if is_prediction(v := split_name(name)[0], lengths[v])}
        known = _by_variable(known)
    wanted = known if settings.parameters is None else find_parameters(known, settings.parameters)
    names, left_out = (
        tuple(name for name in wanted if name not in lacking),
        [name for name in wanted if name in lacking],
    )
    _refuse_too_few(names, left_out, lacking, settings)
    if len(names) > MAX_PARAMETERS:
        raise InputError(
            f"There are {len(names):,} parameters, and at most {MAX_PARAMETERS:,} can be combined. {_FEWER}"
        )
    footprint = 8 * _MATRICES * len(descriptions) * len(names) ** 2
    check_memory(f"A table of the covariances of {len(names):,} parameters", footprint, _FEWER)

    spellings = _spellings(descriptions, names)
    present = np.array([[name in spelling for name in names] for spelling in spellings])
    _refuse_unconnected(descriptions, present)
    readers = [Reader(tuple(spelling[name] for name in names if name in spelling)) for spelling in spellings]
    # An element's own bounds come last, and so override its vector's.
    covered = sorted(((find_parameters(known, [name]), name) for name in settings.bounds), key=lambda c: -len(c[0]))
    uneven = (split_name(name) for name in wanted if name in matching.left_out)
    return Columns(
        names=names,
        readers=tuple(readers if present.all() else _with_stand_ins(owners, readers, present)),
        present=present,
        bounds={element: settings.bounds[name] for elements, name in covered for element in elements},
        notes=(f"Left out, because not every subset has them: {listing(left_out)}.",) if left_out else (),
        generated=frozenset(descriptions[0].about.generated),
        ragged=frozenset(variable for variable, indices in uneven if indices and are_integers(indices)),
    )


def read_reference(reference: Table, names: Sequence[str], descriptions: Sequence[Description]) -> Table:
    """The reference's draws of those parameters that it has, under the subsets' names for them."""
    first = descriptions[0]
    if reference.names is None and (first.names is not None or first.dimension != reference.values.shape[1]):
        raise InputError(
            f"The reference, {reference.label}, has {reference.values.shape[1]} columns without names, so they cannot "
            f"be matched with {listing(names)}. Give it the same columns as the subsets."
        )
    available = reference.numbered().names or ()
    matching = match_columns([first.label, reference.label], [names, available])
    if not matching.names:
        raise InputError(
            f"The reference, {reference.label}, has {listing(available)} and none of the parameters {listing(names)}. "
            "Give a run of the same model on all the data."
        )
    return replace(Reader(matching.columns[1])(reference), names=matching.names)


def _names(descriptions: Sequence[Description]) -> list[tuple[str, ...]]:
    named = [subset for subset in descriptions if subset.names is not None]
    unnamed = [subset for subset in descriptions if subset.names is None]
    if named and unnamed:
        raise InputError(
            f"{named[0].label} names its columns and {unnamed[0].label} does not, so they cannot be matched. "
            "Name the columns of every subset, or of none."
        )
    for subset in unnamed:
        if subset.dimension != unnamed[0].dimension:
            raise InputError(
                f"{unnamed[0].label} has {unnamed[0].dimension} columns and {subset.label} has {subset.dimension}. "
                "Give every subset the same columns, or name them so that they can be matched."
            )
    return [subset.names or made_up_names(subset.dimension) for subset in descriptions]


def _by_variable(names: Sequence[str]) -> list[str]:
    """A vector's elements stay together, whichever runs have them."""
    places = {variable: place for place, variable in enumerate(dict.fromkeys(split_name(name)[0] for name in names))}
    return sorted(names, key=lambda name: places[split_name(name)[0]])


def _spellings(descriptions: Sequence[Description], names: Sequence[str]) -> list[dict[str, str]]:
    """For each subset, its own name for each of these that it has."""
    matchings = {one: match_columns(["", ""], [names, one]) for one in set(_names(descriptions))}
    return [dict(zip(*matchings[one].columns, strict=True)) for one in _names(descriptions)]


def _with_stand_ins(owners: Owners, readers: Sequence[Reader], present: Mask) -> list[Reader]:
    donors, lent = present.argmax(axis=0), ~present.all(axis=0)
    asked = np.unique(donors[lent]).tolist()
    questions = {j: partial(_some_draws, readers[j], (lent & (donors == j))[present[j]]) for j in asked}
    pool, filled = np.empty((_STAND_INS, present.shape[1])), list[Reader]()
    for donor, draws in zip(asked, owners.inspect([questions.get(j) for j in range(len(readers))]), strict=True):
        pool[:, lent & (donors == donor)] = np.random.default_rng(donor).permutation(draws)
    for reader, missing in zip(readers, ~present, strict=True):
        stand_ins = StandIns(np.flatnonzero(missing), np.random.default_rng(len(filled)).permutation(pool[:, missing]))
        filled.append(replace(reader, stand_ins=stand_ins) if missing.any() else reader)
    return filled


def _some_draws(reader: Reader, chosen: Mask, table: Table) -> Floats:
    return thinned(reader(table), _STAND_INS)[:, chosen]


def _refuse_unconnected(descriptions: Sequence[Description], present: Mask) -> None:
    shared = present.sum(axis=0) >= min(len(present), 2)
    for subset, has in zip(descriptions, present, strict=True):
        if not (has & shared).any():
            raise InputError(
                f"{subset.label} has no parameter in common with the other runs: it has {listing(subset.names or ())}. "
                "Give a parameter the same name in every run, and keep a shared one in parameters (--parameters)."
            )


def _refuse_too_few(
    names: Sequence[str], left_out: Sequence[str], lacking: Mapping[str, Sequence[str]], settings: Settings
) -> None:
    """Something must be left, and something of each parameter that was asked for."""
    for request in settings.parameters or ():
        elements = find_parameters([*names, *left_out], [request])
        if all(name in lacking for name in elements):
            raise InputError(
                f"{lacking[elements[0]][0]} has no parameter {elements[0]!r}. Choose parameters that every subset has."
            )
    if not names:
        example = f": {lacking[left_out[0]][0]} has no {left_out[0]!r}" if left_out else ""
        raise InputError(f"The subsets have no parameter in common{example}. Give draws of the same model.")
