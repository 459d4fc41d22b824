"""A table as the draws of a subset, or as the points of a measure. What its columns mean depends on which."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.chains import burn_in_warnings, without_burn_in
from raybary.storage.formats.columns.conventions import Bookkeeping, bookkeeping, with_log_densities, with_log_priors
from raybary.storage.formats.columns.masses import look_like_masses, unused_masses, with_chosen_masses, with_masses
from raybary.storage.formats.columns.names import find_parameters, listing, split_name
from raybary.storage.formats.columns.roles import all_integers

_SUBSET = re.compile(r"(?i)\.?(subset|shard|partition|part|machine|batch|imp|imputation)([._ ]?(id|no|number|index))?")
_FEW_ROWS, _MANY_COLUMNS = 20, 50
_SMALLEST_PICTURE, _FEWEST_BINS, _MOST_BINS = 8, 10, 5000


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

    def __call__(self, table: Table, *, as_given: bool = False) -> Table:
        if self.columns is not None:
            try:
                return table.numbered().select(find_parameters(table.numbered().names or (), self.columns))
            except InputError as error:
                raise InputError(f"{table.label}: {str(error).replace('No parameter', 'no column', 1)}") from None
        if as_given:
            return table
        return _without(table, bookkeeping(table, draws=False), [], "columns", quietly=[]).noting(
            *_unlike_points(table)
        )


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
    if columns > max(rows, _FEW_ROWS) and rows > 0 and _only_numbered(table):
        problem = (
            f"{table.label} looks transposed: it was read as {rows:,} draws of {columns:,} parameters. Each row "
            "must be a draw. Use .T, or for an array of (subsets, parameters, draws), .transpose(0, 2, 1)."
        )
        if strict and rows <= _FEW_ROWS and columns >= 10 * rows:
            raise InputError(problem)
        yield problem


def _unlike_points(table: Table) -> Iterator[str]:
    """A warning for a bare array that is hardly a list of points: a histogram, a picture, or a transposed one."""
    values, (rows, columns) = table.values, table.values.shape
    if not _only_numbered(table) or table.masses is not None or not values.size or not np.isfinite(values).all():
        return
    read = f"it was read as {rows:,} point{'s' * (rows > 1)}"
    certain = "If they are points, wrap them in Empirical, or name the columns."
    if min(rows, columns) == 1 and _is_histogram(values.ravel()):
        yield (
            f"{table.label} looks like the masses of a histogram, but {read}. "
            f"For a histogram, give Grid(masses), or Empirical(centres, masses). {certain}"
        )
    elif _is_picture(values):
        yield (
            f"{table.label} looks like a {rows} × {columns} picture, but {read} in {columns} dimensions. "
            f"For a picture, give Grid(masses) or a picture file, or use stipple. {certain}"
        )
    elif 1 < rows <= _FEW_ROWS and columns >= max(_MANY_COLUMNS, 10 * rows):
        yield (
            f"{table.label} looks transposed: {read} in {columns:,} dimensions. Each row must be a point, so use .T. "
            f"{certain}"
        )


def _only_numbered(table: Table) -> bool:
    """R names the columns of a matrix V1, V2 and so on."""
    return all(re.fullmatch(r"[VX]?[0-9]+", name) for name in table.names or ())


def _is_histogram(values: Floats) -> bool:
    """Masses sum to 1, or rise and fall smoothly from about zero, as no list of draws does."""
    if not _FEWEST_BINS <= len(values) <= _MOST_BINS or values.min() < 0:
        return False
    if abs(values.sum() - 1) < 1e-6:
        return True
    steps, crossings = np.diff(values), np.count_nonzero(np.diff(values > values.mean()))
    rises_and_falls = steps.min() < 0 < steps.max() and 0 < crossings <= 12
    return bool(rises_and_falls and np.mean(values < 0.05 * values.max()) > 0.1 and _is_smooth(values, 0.85))


def _is_picture(values: Floats) -> bool:
    """Neighbouring pixels are alike in both directions, where the order of points means nothing."""
    shorter, longer = sorted(values.shape)
    if shorter < _SMALLEST_PICTURE or longer > 3 * shorter:
        return False
    return bool(shorter == longer and values.min() >= 0) or (_is_smooth(values, 0.6) and _is_smooth(values.T, 0.6))


def _is_smooth(values: Floats, correlation: float) -> bool:
    """Whether each row is at least this correlated with the next."""
    values = values / (np.abs(values).max() or 1)
    return bool(np.mean(np.diff(values, axis=0) ** 2) < 2 * (1 - correlation) * values.var(axis=0).mean())
