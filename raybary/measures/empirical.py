"""A measure given by its points."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures.numbers import as_floats, as_points
from raybary.measures.table import Table


class Empirical:
    """Points, with a mass for each and a name for each coordinate.

    Attributes:
        points: (n, D) float64. An (n,) array is taken as n points on a line.
        weights: (n,) float64 in any unit, or None for equal masses.
        names: A list of D names, or None. A data frame's own names are the default.

    Shapes are checked at once. Values (a NaN, a negative mass) are checked when the measure is used, so that the
    error can say which measure it is.

    Raises:
        InputError: The points are not numbers, or the weights or names do not match their shape.

    Example:
        >>> counts = raybary.Empirical([0.0, 10.0], weights=[9, 1], names=["dose"])
        >>> raybary.supersample(counts, size=1).points
        array([[1.]])
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike | None = None, names: Iterable[str] | None = None) -> None:
        table = _table("Empirical", points, weights, _column_names(points) if names is None else names)
        self.points: Floats = table.values
        self.weights: Floats | None = table.masses
        self.names: list[str] | None = None if table.names is None else list(table.names)
        self._read: Table | None = None

    @classmethod
    def of(cls, table: Table) -> Self:
        """The measure in a checked table. It remembers what else was read, such as chains and log densities."""
        measure = cls(table.values, table.masses, table.names)
        measure._read = replace(table, values=table.values[:, :0], locate=Table.locate, unreadable={}, layout=None)
        return measure

    def to_table(self, label: str) -> Table:
        """Unchecked, and from the attributes as they are now."""
        table = _table(label, self.points, self.weights, self.names)
        if self._read is None:
            return table
        if len(self._read.values) != len(table.values):
            return replace(table, notes=self._read.notes, about=self._read.about)
        return replace(self._read, label=label, values=table.values, names=table.names, masses=table.masses)

    def __repr__(self) -> str:
        names = "" if self.names is None else f": {', '.join(self.names[:6])}{', ...' * (len(self.names) > 6)}"
        kind = "points" if self.weights is None else "weighted points"
        return f"<Empirical of {len(self.points):,} {kind} in dimension {np.shape(self.points)[-1]}{names}>"


def _column_names(points: Any) -> list[str] | None:
    names = list(getattr(points, "column_names", getattr(points, "columns", ())))
    return names if names and all(isinstance(name, str) for name in names) else None


def _table(label: str, points: ArrayLike, weights: ArrayLike | None, names: Iterable[str] | None) -> Table:
    values = as_points(points, label)
    masses = None if weights is None else as_floats(weights, f"{label}'s weights")
    if masses is not None and masses.shape != (len(values),):
        raise InputError(
            f"{label} has {len(values):,} points, but its weights have shape {masses.shape}. Give one weight per point."
        )
    return Table(label, values, None if names is None else _names(label, names, values.shape[1]), masses)


def _names(label: str, given: Iterable[str], dimension: int) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if len(names) != dimension:
        raise InputError(f"{label} has {dimension} columns but {len(names)} names. Give one name per column.")
    names = tuple(str(name) for name in names)
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{label} has {count} columns named {name!r}. Give each column its own name.")
    return names
