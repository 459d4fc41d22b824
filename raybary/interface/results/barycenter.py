"""The result of `barycenter` and its relatives."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.checks import whole_number
from raybary.common.limits import check_memory
from raybary.errors import InputError, warn
from raybary.interface import report
from raybary.interface.results.base import Result
from raybary.measures import Frame, Table, unwrapped, wrapped
from raybary.optimal_transport import rasterising
from raybary.optimal_transport.maps import Maps, Scatter
from raybary.owners.blas import one_blas_thread
from raybary.storage import formats
from raybary.storage.runs import Stored
from raybary.storage.runs.result import COVARIANCES


@dataclass(frozen=True, eq=False, repr=False)
class Barycenter(Result):
    """Points with masses that stand for the barycenter of N measures.

    Attributes:
        points: (size, D) float64.
        masses: (size,), summing to 1.
        names: The D coordinates' names: the inputs' own, or x1, x2 and so on.
        objective: The weighted mean of `distances`, for exactly these points.
        objective_error: Its standard error. It is 0 unless there are samplers, whose W2² is estimated on unseen draws.
        distances: (N,): W2² to each input.
        converged: Whether the run stopped by `tolerance`, and not by `iterations`.
        history: A record of each round, with `size`, `objective` and `seconds`.
        warnings: The run's warnings, as sentences.

    Example:
        >>> result = raybary.barycenter([[0.0], [4.0]], size=1, weights=[3, 1])
        >>> result.points, result.distances, result.objective
        (array([[1.]]), array([1., 9.]), 3.0)
    """

    _kind, _rows, _apart = "barycenter", "points", ("masses", "_centroids", "_scatters", "_frame")

    points: Floats
    objective: float
    objective_error: float
    distances: Floats
    masses: Floats
    _centroids: Floats | None = None  # (N, size, D): of each point's cell in each input
    _scatters: Sequence[Scatter] | None = None  # of the inputs
    _frame: Frame | None = None  # of the inputs that are grids

    def map(self, rows: Any, measure: int) -> Floats:
        """Send rows to the barycenter, taken as points of one input. They need not be rows that the run saw.

        The map is smooth, and equal rows get equal answers. In one dimension it keeps their order.

        Args:
            rows: An (n, D) or (n,) array, a file, or a table that has a column for each of `names`.
            measure: Which input they belong to, counted from 0.

        Returns:
            (n, D) float64, with a row for each of `rows`, in order. An empty row of a file gives NaN, and a warning.

        Raises:
            InputError: The rows are bad, there is no such input, or the result was stored without its maps.

        Example:
            >>> result = raybary.barycenter([[0.0, 2.0], [10.0, 16.0]], size=2)
            >>> result.map([0.0, 1.0, 2.0], 0).ravel().round(6).tolist()
            [5.0, 7.0, 9.0]
        """
        return self._mapped(formats.read_table(rows, label="rows", weight_column=False), measure)

    def _mapped(self, table: Table, measure: int) -> Floats:
        measure = whole_number("measure", measure, 0, len(self.distances) - 1)
        if self._centroids is None:
            raise InputError(
                "This result lacks what a map needs: it is from raybary 0.1, or its centroids.parquet is gone. To get "
                "one with maps, call raybary.barycenter(measures, init=result, iterations=1) with the same weights."
            )
        table = formats.coordinates_only(table) if table.values.shape[1] != len(self.names) else table
        if table.names:
            common, own = formats.match_columns(["the result", table.label], [self.names, table.names]).columns
            missing = [name for name in self.names if name not in common]
            if missing and self._origin.named:
                raise InputError(
                    f"{table.label} has no column {missing[0]!r}. Give it one for each name, or give a bare array."
                )
            table = table if missing else table.select(own)
        if table.values.shape[1] != len(self.names):
            raise InputError(
                f"{table.label} has dimension {table.values.shape[1]}, but the barycenter has {len(self.names)}. "
                "Give one point to a row. One point is written [[x, y]]."
            )
        if not len(table.values):
            return np.empty(table.values.shape)
        warn(*self._maps.warnings)
        circles, (places, total) = self._origin.circles, table.laid_out()
        mapped = np.full((total, len(self.names)), np.nan)
        with one_blas_thread():
            mapped[places] = wrapped(self._maps.of(measure)(unwrapped(table.checked().values, circles)), circles)
        if empty := total - len(places):
            warn(f"{table.label}: the rows that are empty or commented out, {empty:,} of {total:,}, are mapped to NaN.")
        return mapped

    @cached_property
    def _maps(self) -> Maps:
        assert self._centroids is not None
        points, weights = unwrapped(self.points, self._origin.circles), np.array(self._origin.settings["weights"])
        return Maps(self._centroids, points, self.masses, self._scatters, weights)

    def to_grid(self, shape: int | Sequence[int] | None = None) -> Floats:
        """Return the masses on a grid, as a density with sharp edges and no speckle. They sum to 1.

        The grid covers the inputs that are grids or pictures. A picture's comes back as (height, width). If there is
        none, it covers the points with a margin of 5% on each side.

        Args:
            shape: The number of cells along each axis. By default, they are as fine as the finest input's.

        Raises:
            InputError: The points have more than 3 dimensions, or `shape` is bad, or is needed.

        Example:
            >>> wide = raybary.supersample(raybary.Grid([1, 1, 2, 4]), size=80)
            >>> wide.to_grid(2).round(2)
            array([0.25, 0.75])
        """
        frame, dimension = self._frame, len(self.names)
        if dimension > 3:
            raise InputError(f"A grid has at most 3 dimensions, and these points have {dimension}. Use the points.")
        if shape is not None:
            lengths = tuple(whole_number("shape", length, 1) for length in np.array(shape, object, ndmin=1))
            if len(lengths) != dimension:
                raise InputError(
                    f"shape is {shape!r}, but the points have dimension {dimension}. Give one length each."
                )
            check_memory("The grid", 80 * math.prod(lengths), "Ask for a smaller shape.")
            frame = frame or rasterising.frame_around(self.points, lengths)
            frame = frame._replace(shape=lengths[::-1] if frame.picture else lengths)
        if frame is None:
            raise InputError("No input was a grid or a picture, so to_grid needs a shape, such as (100, 100).")
        grid = rasterising.rasterised(self.points, self.masses, frame)
        return grid.T.copy() if frame.picture else grid

    @property
    def _unequal(self) -> Floats | None:
        return self.masses if np.ptp(self.masses) else None

    def _picture(self, extension: str) -> bytes:
        if self._frame and len(self.names) == 2 and "canvas" not in self._origin.settings:
            return report.density_picture(self.to_grid(), extension)
        return super()._picture(extension)

    def _record(self) -> dict[str, Any]:
        return super()._record() | ({"frame": self._frame._asdict()} if self._frame else {})

    def _stored(self) -> Stored:
        centroids = None if self._centroids is None else self._centroids.reshape(-1, len(self.names))
        kept = {} if self._scatters is None else {COVARIANCES: _scatters_file(self._scatters)}
        return replace(super()._stored(), masses=self._unequal, centroids=centroids, kept=kept)

    def __repr__(self) -> str:
        size, dimension = self.points.shape
        error = f" ± {self.objective_error:.2g}" if self.objective_error else ""
        return f"<Barycenter of {size:,} points in dimension {dimension}, objective {self.objective:.6g}{error}>"


def scatters_of(content: bytes) -> list[Scatter]:
    arrays = np.load(io.BytesIO(content))
    return list(map(Scatter, *(arrays[name] for name in Scatter._fields)))


def _scatters_file(scatters: Sequence[Scatter]) -> bytes:
    arrays: dict[str, Any] = dict(zip(Scatter._fields, map(np.array, zip(*scatters, strict=True)), strict=True))
    np.savez(content := io.BytesIO(), **arrays)
    return content.getvalue()
