"""A map is the linear one of the inputs' covariances, plus what the cells show beyond it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent import Cloud
from raybary.optimal_transport.maps.evidence import credible
from raybary.optimal_transport.maps.linear import Linear, linear_maps
from raybary.optimal_transport.maps.local import Map, regression
from raybary.optimal_transport.maps.scatter import Scatter

_CELLS_PER_COEFFICIENT = 3  # with fewer, a linear map that is fitted to the cells alone is unstable


@dataclass(frozen=True, eq=False)
class Maps:
    centroids: Floats
    """(N, size, D)."""
    points: Floats
    masses: Floats
    scatters: Sequence[Scatter] | None
    """Release 0.2 stored none."""
    weights: Floats
    _fitted: dict[int, Map] = field(default_factory=dict)

    def of(self, measure: int) -> Map:
        if measure not in self._fitted:
            self._fitted[measure] = self._fit(measure)
        return self._fitted[measure]

    @property
    def warnings(self) -> Iterator[str]:
        if self.scatters is None and self._too_few_cells:
            yield (
                "This result lacks the inputs' covariances, and has too few points for its dimension to estimate them. "
                "Its map only shifts rows and follows the nearest cells. For a better one, call "
                "raybary.barycenter(measures, init=result, iterations=1) with the same weights."
            )
        if self.scatters is not None and self.scatters[0].covariance.ndim == 1:
            yield (
                "The inputs' covariance matrices were too large to keep, so the map only shifts and scales each "
                "column. For a better one, use fewer columns, such as the first principal components."
            )

    @property
    def _too_few_cells(self) -> bool:
        size, dimension = self.points.shape
        return dimension > 1 and size < _CELLS_PER_COEFFICIENT * (dimension + 1)

    @cached_property
    def _linear(self) -> list[Linear]:
        assert self.scatters is not None
        return linear_maps(self.scatters, self.weights)

    def _fit(self, measure: int) -> Map:
        centroids = self.centroids[measure]
        middle, unit = self.masses @ centroids, float(np.ptp(centroids, axis=0).max()) or 1.0
        # Cells within one atom have one centroid, but for rounding. The atom goes to the mean of their points.
        distinct, group = Cloud.of(np.round((centroids - middle) / unit, 9), self.masses).merged()
        sources, targets = (Cloud.of(side, self.masses).grouped(group).points for side in (centroids, self.points))
        masses, places = distinct.masses, (sources - middle) / unit
        if self.scatters is None:
            linear = _fitted_to_cells(sources, targets, masses, shift_only=self._too_few_cells)
            return partial(_mapped, linear, middle, unit, regression(places, targets - linear(sources), masses))
        linear, (_, covariance, sample_size) = self._linear[measure], self.scatters[measure]
        residuals = targets - linear(sources)
        if covariance.ndim == 1:
            return linear
        if 2 * len(distinct) > min(len(centroids), sample_size):  # else it is discrete, and the cells show all of it
            mapped, jacobian = (linear(sources) - linear.target_mean) / unit, linear.jacobian / unit
            covariances = jacobian.T @ covariance @ jacobian, mapped.T * masses @ mapped
            residuals = unit * credible(residuals / unit, places, masses, *covariances, self._noise(measure))
        return (
            partial(_mapped, linear, middle, unit, regression(places, residuals, masses)) if residuals.any() else linear
        )

    def _noise(self, measure: int) -> float:
        """The variance that sampling adds to a mean displacement, as a fraction of the barycenter's variance."""
        assert self.scatters is not None
        shares = self.weights - (np.arange(len(self.weights)) == measure)
        return float(shares**2 @ [1 / one.sample_size for one in self.scatters])


def _mapped(linear: Linear, middle: Floats, unit: float, rest: Map, rows: Floats) -> Floats:
    return linear(rows) + rest((rows - middle) / unit)


def _fitted_to_cells(sources: Floats, targets: Floats, masses: Floats, *, shift_only: bool) -> Linear:
    shift = Linear(masses @ sources, masses @ targets, np.ones(sources.shape[1]))
    if shift_only:
        return shift
    unit = float(np.ptp(sources, axis=0).max()) or 1.0
    centred, moves = (sources - shift.source_mean) / unit, (targets - shift(sources)) / unit
    change = np.linalg.lstsq(centred.T * masses @ centred, centred.T * masses @ moves, rcond=1e-10)[0]
    return replace(shift, jacobian=np.eye(len(change)) + change)
