"""A table as the draws of a subset, or as the points of a measure. What its columns mean depends on which."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from raybary.errors import InputError
from raybary.measures.table import Table
from raybary.storage.formats.columns.burn_in import burn_in_warnings, without_burn_in
from raybary.storage.formats.columns.masses import look_like_masses, unused_masses, with_chosen_masses, with_masses
from raybary.storage.formats.columns.names import find_parameters, listing, split_name
from raybary.storage.formats.columns.roles import all_integers
from raybary.storage.formats.columns.samplers import Bookkeeping, bookkeeping, with_log_densities
from raybary.storage.formats.columns.shapes import transposed_draws, unlike_points

_SUBSET = re.compile(r"(?i)\.?(subset|shard|partition|part|machine|batch|imp|imputation)([._ ]?(id|no|number|index))?")


@dataclass(frozen=True)
class AsDraws:
    weight_column: str | None = None
    burn_in: float = 0
    parameters: tuple[str, ...] | None = None
    """Those that the user asked for. They stay, whatever their names suggest."""
    strict: bool = True
    """Whether to refuse what cannot be a posterior's draws."""

    def __call__(self, table: Table, *, as_given: bool = False) -> Table:
        """`as_given` says that the user spelled out the columns, in an `Empirical`."""
        extras = Bookkeeping([], [], [], []) if as_given else bookkeeping(table, draws=True)
        asked = [name for name in table.names or () if self._asked_for(name)]
        table, densities = with_log_densities(table, [name for name in extras.guessed if name not in asked])
        if self.weight_column is not None:
            table = with_chosen_masses(table, self.weight_column)
        elif name := next((name for name in extras.masses if _holds_masses(table, name) and name not in asked), None):
            table = with_masses(table, name)
        table = _without(table, extras, asked, "parameters", quietly=densities if self.parameters is None else None)
        table = without_burn_in(table, self.burn_in)
        kept = table.select(asked) if asked else table
        table = table.noting(*transposed_draws(kept, strict=self.strict), *unused_masses(table))
        return table.noting(*_several_subsets(table), *burn_in_warnings(kept))

    def _asked_for(self, name: str) -> bool:
        spellings = (name.casefold(), split_name(name)[0].casefold())
        return any(request.casefold() in spellings for request in self.parameters or ())


@dataclass(frozen=True)
class AsPoints:
    columns: tuple[str, ...] | None = None

    def __call__(self, table: Table, *, as_given: bool = False) -> Table:
        if self.columns is not None:
            try:
                return table.numbered().select(find_parameters(table.numbered().names or (), self.columns))
            except InputError as error:
                raise InputError(f"{table.label}: {str(error).replace('No parameter', 'no column', 1)}") from None
        if as_given:
            return table
        return _without(table, bookkeeping(table, draws=False), [], "columns", quietly=[]).noting(*unlike_points(table))


def _holds_masses(table: Table, name: str) -> bool:
    is_cobaya = "minuslogpost" in (table.names or ())
    return table.masses is None and (is_cobaya or look_like_masses(name, table.column(name)))


def _without(table: Table, extras: Bookkeeping, asked: list[str], chooser: str, quietly: list[str] | None) -> Table:
    """Drop the sampler's columns, and warn if any but counters and `quietly` go. With `quietly=None`, never warn."""
    dropped = [name for name in (*extras.marked, *extras.guessed) if name not in asked]
    if not dropped or len(dropped) >= table.values.shape[1]:
        return table
    table = table.without(dropped).saying(left_out=(*table.about.left_out, *dropped))
    if quietly is not None and set(dropped).difference(quietly, extras.counters):
        return table.noting(
            f"Left out, as a sampler's bookkeeping: {listing(dropped, 20)}. To keep one, name it in {chooser} "
            f"(--{chooser})."
        )
    return table


def _several_subsets(table: Table) -> Iterator[str]:
    for name in filter(_SUBSET.fullmatch, table.names or ()):
        column = table.column(name)
        if (
            all_integers(column)
            and 1 < len(np.unique(column)) == 1 + np.count_nonzero(np.diff(column)) < len(column) / 10
        ):
            yield (
                f"{table.label} seems to hold several subsets, numbered by its column {name!r}, but it was read as "
                "one. Split it by that column, and give each subset separately."
            )
