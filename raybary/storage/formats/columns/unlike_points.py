"""Warnings for a table that is hardly the list of points that it was read as."""

import math
import re
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from raybary.common.arrays import Floats
from raybary.measures import Table, are_bins
from raybary.storage.formats.columns.masses import names_counts

FEW_ROWS, _MANY_COLUMNS = 20, 50
_FEW_COORDINATES = 4
_EMBEDDING_STEP = 64  # the lengths of learned embeddings are multiples of it: 384, 768, 1,536
_SMALLEST_PICTURE, _FEWEST_BINS, _MOST_BINS = 8, 10, 5000
_WILD_SHARE = 0.1
# How many times further out than all the other rows. Student's t with 3 degrees of freedom passes the second in one
# table of a thousand. A code for a missing value is the same each time, which no tail is.
_WILD_IF_REPEATED, _WILD = 4, 10


def misread_shape(table: Table) -> Iterator[str]:
    """A histogram, a picture, or a transposed array."""
    values, (rows, columns) = table.values, table.values.shape
    if table.masses is not None or not values.size or not np.isfinite(values).all():
        return
    read = f"it was read as {rows:,} point{'s' * (rows > 1)}"
    certain = "If they are points, wrap them in Empirical, or name the columns."
    if counts := _counts_column(table):
        yield (
            f"{table.label} looks like a histogram with its masses in the column {counts!r}, but {read} with that "
            f"column as a coordinate. Set weight_column={counts!r} (--weight-column). If it is a coordinate, list it "
            "in columns (--columns)."
        )
    elif not only_numbered(table):
        return
    elif min(rows, columns) == 1 and _is_histogram(values.ravel()):
        yield (
            f"{table.label} looks like the masses of a histogram, but {read}. "
            f"For a histogram, give Grid(masses), or Empirical(centres, masses). {certain}"
        )
    elif _is_picture(values):
        yield (
            f"{table.label} looks like a {rows} × {columns} picture, but {read} in {columns} dimensions. "
            f"For a picture, give Grid(masses) or a picture file, or use stipple. {certain}"
        )
    elif _is_transposed(values):
        yield (
            f"{table.label} looks transposed: {read} in {columns:,} dimensions. Each row must be a point, so use .T. "
            f"{certain}"
        )


def wild_rows(table: Table) -> Iterator[str]:
    """A few rows that lie far beyond all the others, and hold most of the variance."""
    if table.masses is not None and not np.all(table.masses > 0):
        table = table.take(np.flatnonzero(table.masses > 0))
    if len(values := table.values) < FEW_ROWS or not values.size:
        return
    masses = np.ones(len(values)) if table.masses is None else table.masses
    with np.errstate(all="ignore"):  # what is not finite is reported later
        centre = np.sort(probes := values[:: 1 + len(values) // 256], axis=0)[len(probes) // 2]
        squares = cdist(values, centre[None], "sqeuclidean")[:, 0]
        count = int(_WILD_SHARE * len(values)) + 1
        furthest = np.argpartition(-squares, count)[:count]
        furthest = furthest[np.argsort(-squares[furthest], kind="stable")]
        gaps = np.sqrt(squares[furthest[:-1]] / squares[furthest[1:]])
        if not np.isfinite(total := masses @ squares) or not np.any(gaps > _WILD_IF_REPEATED):
            return
        columns = np.abs(values[furthest] - centre).argmax(axis=1)
        extremes = values[furthest, columns]
        repeated = np.append(False, extremes[1:-1] == extremes[:-2])
        wild = np.flatnonzero((gaps > np.where(repeated, _WILD_IF_REPEATED, _WILD)) & np.isfinite(gaps))
        rows = furthest[: wild[-1] + 1] if len(wild) else furthest[:0]
        share = masses[rows] @ squares[rows] / total
    if share > 0.5:
        title = repr(table.names[columns[0]]) if table.names else f"column {columns[0] + 1}"
        yield (
            f"{table.label} has {len(rows):,} of {len(values):,} rows far beyond all the others, such as "
            f"{table.locate(int(rows[0]))}, where {title} is {extremes[0]:g}. They hold {math.floor(100 * share)}% of "
            "its variance, and so can decide the answer. If they are errors, or codes for a missing value, remove them."
        )


def only_numbered(table: Table) -> bool:
    """R names the columns of a matrix V1, V2 and so on."""
    return all(re.fullmatch(r"[VX]?[0-9]+", name) for name in table.names or ())


def _counts_column(table: Table) -> str | None:
    values, names = table.values, table.numbered().names or ()
    if len(values) < 3 or not 2 <= len(names) <= _FEW_COORDINATES + 1:
        return None
    named = [column for column, name in enumerate(names) if names_counts(name)]
    for column in named or [len(names) - 1]:
        heights, centres = values[:, column], np.delete(values, column, axis=1)
        if heights.min() >= 0 and (named or _is_histogram(heights)) and are_bins(centres):
            return names[column]
    return None


def _is_transposed(values: Floats) -> bool:
    """A few long rows may also be embeddings, which are alike in their mean and often have unit length."""
    rows, columns = values.shape
    if rows == 1:
        return columns > FEW_ROWS
    if rows > FEW_ROWS or columns < max(_MANY_COLUMNS, 10 * rows):
        return False
    values = values / (unit := np.abs(values).max() or 1)
    if np.allclose(unit * np.linalg.norm(values, axis=1), 1, atol=0.01):
        return False
    unlike = values.mean(axis=1).std() > 0.25 * values.std(axis=1).mean()
    return bool(rows <= _FEW_COORDINATES or unlike or (columns >= 50 * rows and columns % _EMBEDDING_STEP))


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
