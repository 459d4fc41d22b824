"""A histogram, a picture or a volume as a measure. Each cell is a box of even density."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from raybary.common.arrays import Floats
from raybary.common.limits import MAX_MAGNITUDE, check_room
from raybary.errors import InputError
from raybary.measures.numbers import as_floats
from raybary.measures.table import Table

# Steps whose multiples fill a line and a square most evenly: from the golden ratio, and from the plastic number.
_STEPS = ((), ((5**0.5 - 1) / 2,), (0.7548776662466927, 0.5698402909980532))
_MOST_AXES = 4  # of a histogram that is given as a table


class Frame(NamedTuple):
    """A grid's shape and extent."""

    shape: tuple[int, ...]
    extent: tuple[tuple[float, float], ...]
    picture: bool
    """Whether its axes are x and y, and users see them the other way round, as rows and columns."""


class Grid:
    """A histogram, a picture or a volume, as a measure. Each cell's mass is spread evenly over it.

    Args:
        masses: An array of 1, 2 or 3 dimensions, in any unit. None may be negative.
        extent: A (low, high) pair for each axis. By default cell i covers [i, i + 1), in the array's order of axes.

    Attributes:
        masses: They sum to 1.
        extent: (D, 2).

    Raises:
        InputError: The masses or the extent are bad.

    Example:
        >>> left, right = raybary.Grid([1, 1, 0, 0, 0, 0]), raybary.Grid([0, 0, 0, 0, 1, 1])
        >>> raybary.barycenter([left, right], size=100).to_grid().round(2)
        array([0. , 0. , 0.5, 0.5, 0. , 0. ])
    """

    _picture = False

    def __init__(self, masses: ArrayLike, extent: ArrayLike | None = None) -> None:
        values = as_floats(masses, "Grid's masses")
        if not 1 <= values.ndim <= 3 or not values.size:
            raise InputError(f"Grid's masses have shape {values.shape}. Give 1, 2 or 3 axes, none of them empty.")
        if len(bad := np.argwhere(~(np.isfinite(values) & (values >= 0)))):
            raise InputError(
                f"Grid's mass at {bad[0].tolist()} is {values[*bad[0]]}. Each must be finite, and 0 or more."
            )
        if not values.any():
            raise InputError("Grid's masses are all zero. Give some cell a mass.")
        self.masses: Floats = (values := values / values.max()) / values.sum()
        self.extent = _extent([(0, length) for length in values.shape] if extent is None else extent, values.shape)

    def __repr__(self) -> str:
        return f"<Grid of {' × '.join(f'{length:,}' for length in self.masses.shape)} cells>"


class Image(Grid):
    """A picture, in (x, y), from each pixel's mass as (height, width)."""

    _picture = True

    def __init__(self, pixels: Floats, notes: tuple[str, ...] = ()) -> None:
        super().__init__(pixels.T)
        self.pixels, self.notes = pixels, notes


def frame_of(grid: Grid) -> Frame:
    return Frame(grid.masses.shape, tuple((low, high) for low, high in grid.extent.tolist()), grid._picture)


def sides_of(grid: Grid) -> Floats:
    return np.diff(grid.extent).ravel() / grid.masses.shape


def mean_of(grid: Grid) -> Floats:
    rows = (np.moveaxis(grid.masses, axis, 0).reshape(length, -1) for axis, length in enumerate(grid.masses.shape))
    margins = (row.sum(axis=1) for row in rows)
    return grid.extent[:, 0] + sides_of(grid) * [margin @ (np.arange(len(margin)) + 0.5) for margin in margins]


def centres_of(grid: Grid, label: str) -> Table:
    """Each cell's mass at its centre, in the order of the user's own array."""
    masses = grid.masses.T if grid._picture else grid.masses
    check_room(label, masses.size, masses.ndim + 1)
    cells = np.indices(masses.shape).reshape(masses.ndim, -1).T
    centres = grid.extent[:, 0] + sides_of(grid) * ((cells[:, ::-1] if grid._picture else cells) + 0.5)
    return Table(label, np.ascontiguousarray(centres), ("x", "y") if grid._picture else None, masses.ravel())


def are_bins(centres: Floats) -> bool:
    """Whether the rows are distinct cells of a lattice, as a histogram's centres are."""
    if centres.shape[1] == 1:
        return bool(np.all((steps := np.diff(centres[:, 0])) > 0) or np.all(steps < 0))
    levels = [len(np.unique(column)) for column in centres.T[:_MOST_AXES]]
    on_lattice = centres.shape[1] <= _MOST_AXES and 2 * max(levels) <= len(centres)
    return on_lattice and len(np.unique(centres, axis=0)) == len(centres)


class Lattice:
    """Draws of a grid: a shifted lattice, sent through the conditional inverse CDF of each axis in turn.

    Each draw has the grid's distribution, and together they are far more even than independent ones.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, masses = grid, grid.pixels if isinstance(grid, Image) else grid.masses
        self._shape, self._cumulative = masses.shape, np.concatenate(([0.0], np.cumsum(masses, dtype=np.float64)))

    def __call__(self, rng: np.random.Generator, count: int) -> Floats:
        steps, first, stride, columns = np.arange(count), np.zeros(count, np.int64), len(self._cumulative) - 1, []
        levels = [(steps + rng.random()) / count]
        levels += [(steps * step + rng.random()) % 1.0 for step in _STEPS[len(self._shape) - 1]]
        for length, level in zip(self._shape, levels, strict=True):
            low, high, stride = self._cumulative[first], self._cumulative[first + stride], stride // length
            targets = np.minimum(low + level * (high - low), np.nextafter(high, -np.inf))
            ends = self._cumulative[::stride]
            bins = np.searchsorted(ends, targets, side="right") - 1
            columns.append(bins % length + (targets - ends[bins]) / (ends[bins + 1] - ends[bins]))
            first = bins * stride
        places = np.column_stack(columns[::-1] if self.grid._picture else columns)
        return self.grid.extent[:, 0] + sides_of(self.grid) * places


def _extent(given: Any, shape: tuple[int, ...]) -> Floats:
    extent = as_floats(given, "Grid's extent")
    if extent.shape not in ((len(shape), 2), (2 * len(shape),)):
        raise InputError(
            f"Grid's extent has shape {extent.shape}. Give a (low, high) pair for each of {len(shape)} axes."
        )
    low, high = (extent := extent.reshape(-1, 2).copy()).T
    magnitudes = np.abs(extent).max(axis=1)
    if not (magnitudes.max() <= MAX_MAGNITUDE and np.all((high - low) / shape > 1e-12 * magnitudes)):
        raise InputError(
            f"Grid's extent is {extent.tolist()}. Each pair must be finite, with the low end first, and wide enough to "
            "tell the cells apart."
        )
    return extent
