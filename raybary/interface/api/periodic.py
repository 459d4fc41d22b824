"""The `periodic` argument: which columns it names, where their circles are cut, and when that is refused."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from raybary.common.arrays import Mask
from raybary.errors import InputError
from raybary.inference.preprocessing import Columns, choose_columns
from raybary.inference.settings import Settings
from raybary.measures import Circle, Circles, Table, made_up_names
from raybary.measures.circles import occupied_arcs
from raybary.optimal_transport.balance.periodic import crossable
from raybary.owners.pool import Owners
from raybary.storage.formats import find_parameters, match_columns
from raybary.storage.formats.columns.names import listing

Ranges = Mapping[str, tuple[float, float]]
T = TypeVar("T")
_CLEAR_GAP = 0.05  # of the circle. Draws of a density that is nowhere small leave narrower ones by chance


def cut_in_owners(owners: Owners, names: Sequence[str], ranges: Ranges | None) -> Circles:
    """The circles, by the columns of `names`. From here on the owners' measures are unwrapped."""
    if not ranges:
        return {}
    by_column = _by_column(names, ranges)
    nameless = not any(one.names for one in owners.descriptions)  # then `names` are some of the made-up ones
    own = [_own_columns(names, made_up_names(one.dimension) if nameless else one.names) for one in owners.descriptions]
    answers = owners.inspect([partial(occupied_arcs, _renumbered(by_column, columns)) for columns in own])
    back = [{mine: common for common, mine in columns.items()} for columns in own]
    circles = _cut(by_column, list(map(_renumbered, answers, back)))
    owners.unwrap([_renumbered(circles, columns) for columns in own])
    return circles


def cut_here(tables: Sequence[Table], names: Sequence[str], ranges: Ranges | None) -> Circles:
    """The tables have the columns of `names`."""
    by_column = _by_column(names, ranges or {})
    return _cut(by_column, [occupied_arcs(by_column, table) for table in tables])


def circles_in(table: Table, names: Sequence[str], circles: Circles) -> Circles:
    """By the table's own columns."""
    return _renumbered(circles, _own_columns(names, table.names)) if circles else {}


def not_proven(names: Sequence[str], circles: Circles) -> InputError:
    wide = listing([names[column] for column in crossable(circles)])
    return InputError(
        f"The mass spreads over more than half of the circle in {wide}, and some of it may have a shorter way across "
        "the widest gap. raybary cuts the circle there, so its answer would not be exact. For such data, give "
        "the cosine and the sine of the angle as two columns, in its place."
    )


def columns_on_lines(owners: Owners, settings: Settings) -> Columns:
    """For `combine`. A product of densities does not depend on distances, so any clear gap will do."""
    columns = choose_columns(owners, settings)
    if not (circles := cut_in_owners(owners, columns.names, settings.periodic)):
        return columns
    if whole := [columns.names[column] for column, circle in circles.items() if circle.gap < _CLEAR_GAP]:
        raise InputError(
            f"The draws of {listing(whole)} go all the way round the circle, so there is no gap at which to cut it. "
            "Use fewer and larger subsets."
        )
    if bounded := [columns.names[column] for column in circles if columns.names[column] in columns.bounds]:
        raise InputError(f"{bounded[0]!r} is in both bounds and periodic, and a circle has no ends. Leave one out.")
    columns = columns if columns.present.all() else choose_columns(owners, settings)  # with unwrapped stand-ins
    # The inferred supports, such as positive, would be accidents of where the line lies.
    unbounded = {columns.names[column]: (None, None) for column in circles}
    return replace(columns, bounds={**columns.bounds, **unbounded}, circles=circles)


def _by_column(names: Sequence[str], ranges: Ranges) -> dict[int, tuple[float, float]]:
    try:
        return {names.index(one): ends for name, ends in ranges.items() for one in find_parameters(names, [name])}
    except InputError as error:
        raise InputError(f"periodic: {str(error).replace('No parameter', 'no column', 1)}") from None


def _own_columns(names: Sequence[str], own: Sequence[str] | None) -> dict[int, int]:
    """Where a measure keeps each of the common columns that it has. One with no names goes by position."""
    if own is None:
        return {column: column for column in range(len(names))}
    common, mine = match_columns(["", ""], [names, own]).columns
    return dict(zip(map(names.index, common), map(own.index, mine), strict=True))


def _renumbered(by_column: Mapping[int, T], columns: Mapping[int, int]) -> dict[int, T]:
    return {columns[column]: value for column, value in by_column.items() if column in columns}


def _cut(ranges: Mapping[int, tuple[float, float]], occupied: Sequence[Mapping[int, Mask]]) -> Circles:
    return {
        column: Circle.cut_at_gap(*ends, np.any([arcs[column] for arcs in occupied if column in arcs], axis=0))
        for column, ends in ranges.items()
    }
