"""Which columns are combined, and how each owner finds them in its own table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from raybary.common.limits import check_memory
from raybary.errors import InputError
from raybary.inference.settings import Interval, Settings
from raybary.measures import Table, made_up_names
from raybary.owners.protocol import Description
from raybary.storage.formats.columns.names import are_integers, find_parameters, listing, match_columns, split_name

MAX_PARAMETERS = 4000
_MATRICES = 12  # of D × D numbers: the most that the driver holds at once for each subset
_FEWER = "Choose the model's own with parameters (--parameters), and leave out values saved for each data row."


@dataclass(frozen=True)
class Reader:
    """Selects some parameters from a table as loaded, and validates their draws."""

    spellings: tuple[str, ...]
    """The table's own names for them."""

    def __call__(self, table: Table) -> Table:
        table = table.numbered().select(self.spellings).checked("parameters")
        if table.masses is None:
            return table
        masses = table.masses / table.masses.max()
        table = replace(table, masses=masses)
        # A row with zero weight must not count as the edge of the support.
        return table if masses.all() else table.take(np.flatnonzero(masses))


@dataclass(frozen=True)
class Columns:
    names: tuple[str, ...]
    readers: tuple[Reader, ...]
    """One for each subset."""
    bounds: Mapping[str, Interval]
    """As declared, for each element of a vector."""
    notes: tuple[str, ...]
    generated: frozenset[str]
    """The columns that the first subset's file marks as generated quantities."""
    ragged: frozenset[str]
    """The numbered vectors that are longer in some subsets than in others."""


def choose_columns(descriptions: Sequence[Description], settings: Settings) -> Columns:
    matching = match_columns([subset.label for subset in descriptions], _names(descriptions))
    known = [*matching.names, *matching.left_out]
    wanted = known if settings.parameters is None else find_parameters(known, settings.parameters)
    names = tuple(name for name in wanted if name not in matching.left_out)
    left_out = [name for name in wanted if name in matching.left_out]
    _refuse_too_few(names, left_out, matching.left_out, settings)
    if len(names) > MAX_PARAMETERS:
        raise InputError(
            f"There are {len(names):,} parameters, and at most {MAX_PARAMETERS:,} can be combined. {_FEWER}"
        )
    footprint = 8 * _MATRICES * len(descriptions) * len(names) ** 2
    check_memory(f"A table of the covariances of {len(names):,} parameters", footprint, _FEWER)
    spellings = [dict(zip(matching.names, spelling, strict=True)) for spelling in matching.columns]
    # An element's own bounds come last, and so override its vector's.
    covered = sorted(((find_parameters(known, [name]), name) for name in settings.bounds), key=lambda c: -len(c[0]))
    return Columns(
        names=names,
        readers=tuple(Reader(tuple(spelling[name] for name in names)) for spelling in spellings),
        bounds={element: settings.bounds[name] for elements, name in covered for element in elements},
        notes=(f"Left out, because not every subset has them: {listing(left_out)}.",) if left_out else (),
        generated=frozenset(descriptions[0].about.generated),
        ragged=frozenset(name for name, indices in map(split_name, left_out) if indices and are_integers(indices)),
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
