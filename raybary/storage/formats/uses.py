"""A table as the draws of a subset, or as the points of a measure. What its columns mean depends on which."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from raybary.common.options import Dense
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.chains import burn_in_warnings, without_burn_in
from raybary.storage.formats.columns.conventions import Bookkeeping, bookkeeping, with_log_densities, with_log_priors
from raybary.storage.formats.columns.masses import (
    look_like_masses,
    unused_masses,
    with_chosen_masses,
    with_marked_masses,
    with_masses,
)
from raybary.storage.formats.columns.names import find_parameters, listing, split_name
from raybary.storage.formats.columns.roles import all_integers
from raybary.storage.formats.columns.unlike_points import FEW_ROWS, misread_shape, only_numbered, wild_rows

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
        table = table if self.parameters else coordinates_only(table)
        extras = Bookkeeping([], [], [], []) if as_given else bookkeeping(table, draws=True)
        asked = [name for name in table.names or () if self._asked_for(name)]
        spare = [name for name in extras.guessed if name not in asked]
        table, densities = with_log_densities(table, spare)
        table, priors = with_log_priors(table, spare)
        if self.weight_column is not None:
            table = with_chosen_masses(table, self.weight_column)
        elif name := next((name for name in extras.masses if _holds_masses(table, name) and name not in asked), None):
            table = with_masses(table, name)
        table = _without(
            table, extras, asked, "parameters", quietly=densities + priors if self.parameters is None else None
        )
        table = without_burn_in(table, self.burn_in)
        kept = table.select(asked) if asked else table
        table = table.noting(*_transposed_draws(kept, strict=self.strict), *unused_masses(table))
        return table.noting(*_several_subsets(table), *burn_in_warnings(kept))

    def _asked_for(self, name: str) -> bool:
        spellings = (name.casefold(), split_name(name)[0].casefold())
        return any(request.casefold() in spellings for request in self.parameters or ())


@dataclass(frozen=True)
class AsPoints:
    columns: tuple[str, ...] | None = None
    weight_column: str | None = None
    """It applies to the tables that have it."""
    dense: Dense | None = None
    """In a picture. None if the user did not choose."""
    as_written: bool = False
    """For the points of `transport`: no column is bookkeeping, and `columns` does not apply if they have no names."""

    def __call__(self, table: Table, *, as_given: bool = False) -> Table:
        if self.weight_column is not None:
            table = self._weighted(table, self.weight_column)
        if self.columns is not None and (table.names or not self.as_written):
            try:
                table = table.numbered().select(find_parameters(table.numbered().names or (), self.columns))
            except InputError as error:
                raise InputError(f"{table.label}: {str(error).replace('No parameter', 'no column', 1)}") from None
        elif not as_given:
            table = coordinates_only(table)
            if not self.as_written:
                table = _without(table, bookkeeping(table, draws=False), [], "columns", quietly=[])
            table = table.noting(*misread_shape(table))
        return table if as_given else table.noting(*wild_rows(table))

    @staticmethod
    def _weighted(table: Table, name: str) -> Table:
        try:
            find_parameters(table.numbered().names or (), [name])
        except InputError:
            return with_marked_masses(table, weight_column=table.masses is None)
        return with_chosen_masses(table, name)


def coordinates_only(table: Table) -> Table:
    """An XYZ file without its colours, normals or labels."""
    if not table.about.is_xyz or table.values.shape[1] <= 3:
        return table
    named = table.numbered()
    named = named.select([name for name in named.names or () if not np.isnan(named.column(name)).all()][:3])
    return named if table.names else replace(named, names=None, unreadable={})


def _holds_masses(table: Table, name: str) -> bool:
    """Cobaya's and CosmoSIS's weights are masses however even they are. CosmoSIS names a parameter section--name."""
    is_certain = any(column == "minuslogpost" or "--" in column for column in table.names or ())
    return table.masses is None and (is_certain or look_like_masses(name, table.column(name)))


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
        runs = 1 + np.count_nonzero(np.diff(column)) if all_integers(column) else 0
        if 1 < runs < len(column) / 10 and runs == len(np.unique(column)):
            yield (
                f"{table.label} seems to hold several subsets, numbered by its column {name!r}, but it was read as "
                "one. Split it by that column, and give each subset separately."
            )


def _transposed_draws(table: Table, *, strict: bool) -> Iterator[str]:
    """More parameters than draws. A few draws make no posterior to speak of, and with `strict` that is an error."""
    rows, columns = table.values.shape
    if columns > max(rows, FEW_ROWS) and rows > 0 and only_numbered(table):
        problem = (
            f"{table.label} looks transposed: it was read as {rows:,} draws of {columns:,} parameters. Each row "
            "must be a draw. Use .T, or for an array of (subsets, parameters, draws), .transpose(0, 2, 1)."
        )
        if strict and rows <= FEW_ROWS and columns >= 10 * rows:
            raise InputError(problem)
        yield problem
