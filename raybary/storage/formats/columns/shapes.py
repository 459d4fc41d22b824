"""Arrays that look like something other than one point to a row: transposed ones, pictures and histograms."""

import re
from collections.abc import Iterator

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures.table import Table

_FEW_ROWS, _MANY_COLUMNS = 20, 50
_SMALLEST_PICTURE, _FEWEST_BINS, _MOST_BINS = 8, 10, 5000


def transposed_draws(table: Table, *, strict: bool) -> Iterator[str]:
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


def unlike_points(table: Table) -> Iterator[str]:
    """A warning for a bare array that is hardly a list of points."""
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
