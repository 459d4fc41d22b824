"""The coordinates in which subsets are combined: the free parameters, with a bijector for each skewed, bounded one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.preprocessing.columns import Columns
from raybary.inference.preprocessing.survey import Survey
from raybary.inference.preprocessing.ties import Ties, find_ties
from raybary.inference.preprocessing.transforms import Bijector, Support, choose_bijector, support_of
from raybary.inference.settings import Settings
from raybary.inference.statistics.draws import standardised

_MOST_INFLATION = 1.5  # a bijector that multiplies a parameter's 1 − R² on the others by more has curved a linear ridge
_MANY_STRAYS = 0.05  # of the draws. Moving more than this into the support distorts the summary


@dataclass(frozen=True, eq=False)
class Coordinates:
    names: tuple[str, ...]
    supports: tuple[Support, ...]
    ties: Ties
    bijectors: Mapping[int, Bijector]
    """By position among the free parameters."""
    remedy: str
    """For a support that was wrongly inferred."""

    @property
    def free_names(self) -> tuple[str, ...]:
        return tuple(self.names[column] for column in self.ties.free)

    @property
    def continuous(self) -> list[int]:
        """The positions of the free parameters that are not integers."""
        return [position for position, column in enumerate(self.ties.free) if not self.supports[column].step]

    def forward(self, values: Floats) -> Floats:
        points = np.take(values, self.ties.free, axis=-1)
        for position, bijector in self.bijectors.items():
            points[..., position] = bijector.forward(points[..., position])
        return points

    def back(self, points: Floats) -> tuple[Floats, list[str]]:
        """Draws of every parameter in the constrained space, and a warning if many had to be moved into the support."""
        free, strays = points.copy(), np.zeros(len(self.names))
        for position, column in enumerate(self.ties.free):
            support, values = self.supports[column], free[:, position]
            if position in self.bijectors:
                values = self.bijectors[position].back(values)
            strays[column] = 0 if support.step else support.excludes(values).mean()
            free[:, position] = support.confine(values)
        draws = self.ties.complete(free)
        for column in np.setdiff1d(np.arange(len(self.names)), self.ties.free):
            strays[column] = self._repair_tie(draws, column)
        worst = int(strays.argmax())
        warning = (
            f"{strays[worst]:.0%} of the combined draws of {self.names[worst]!r} fell outside its range and were moved "
            f"back in, so its summary is approximate. If the range is not as its draws suggest, {self.remedy}."
        )
        return draws, [warning] if strays[worst] > _MANY_STRAYS else []

    def _repair_tie(self, draws: Floats, column: int) -> float:
        """Where a constraint puts a column outside its support, copy the nearest valid draw. Returns the share."""
        support = self.supports[column]
        if support.step:
            draws[:, column] = np.rint(draws[:, column])
        outside = support.excludes(draws[:, column])
        if outside.all():
            raise InputError(
                f"{self.names[column]!r} is a linear function of other parameters, and combining them puts it outside "
                f"its range in every draw. If the range is wider, {self.remedy}."
            )
        if outside.any():
            linked = self._linked(column)
            scaled = draws[:, linked] / draws[:, linked].std(axis=0).clip(min=1e-300)
            nearest = KDTree(scaled[~outside]).query(scaled[outside])[1]
            draws[np.ix_(outside, linked)] = draws[np.ix_(~outside, linked)][nearest]
        return float(outside.mean())

    def _linked(self, column: int) -> Integers:
        """The columns that share a linear constraint with this one, directly or through others."""
        graph = np.zeros((len(self.names),) * 2, dtype=bool)
        graph[self.ties.free] = self.ties.slopes != 0
        groups = connected_components(graph, directed=False)[1]
        return np.flatnonzero(groups == groups[column])

    def without_curving_bijectors(self, as_sampled: Floats, transformed: Floats) -> Self:
        """Drop the bijectors that curve a linear ridge, as the pooled covariances before and after them show."""
        free = self.ties.free
        curved = _unexplained(transformed) > _MOST_INFLATION * _unexplained(as_sampled[np.ix_(free, free)])
        kept = {position: bijector for position, bijector in self.bijectors.items() if not curved[position]}
        return replace(self, bijectors=kept)


def choose_coordinates(columns: Columns, surveys: Sequence[Survey], settings: Settings, order: Integers) -> Coordinates:
    """`order` lists the parameters, the most certain first. Any other column is held at its mean."""
    names, declared = columns.names, columns.bounds
    supports = tuple(support_of(column, name, surveys, declared.get(name)) for column, name in enumerate(names))
    # A column that a linear constraint determines can leave its support, so choose the one farthest from its bounds.
    room = [_room(column, supports[column], surveys) for column in order]
    ties = find_ties(surveys, settings.weights, preference=order[np.argsort(room, kind="stable")])
    bijectors = {}
    for position, column in enumerate(ties.free):
        if settings.multiplies or supports[column].declared:
            quantiles = np.array([survey.quantiles[:, column] for survey in surveys])
            effective = 1 / np.sum(settings.weights**2 / [survey.effective[column] for survey in surveys])
            if bijector := choose_bijector(supports[column], quantiles, settings.weights, effective):
                bijectors[position] = bijector
    remedy = settings.advice("declare it with bounds, or leave the column out", "have sample leave the column out")
    return Coordinates(names, supports, ties, bijectors, remedy)


def _room(column: int, support: Support, surveys: Sequence[Survey]) -> float:
    """How many standard deviations lie between a parameter and its nearest bound."""
    sd = np.sqrt(np.mean([survey.covariance[column, column] for survey in surveys]))
    if support.step or sd == 0:
        return 0.0
    mean = np.mean([survey.mean[column] for survey in surveys])
    return min(mean - support.lower, support.upper - mean) / sd


def _unexplained(covariance: Floats) -> Floats:
    """1 − R² of each column on all the others."""
    correlation = standardised(covariance)[1]
    return 1 / np.diag(np.linalg.inv(correlation + 1e-10 * np.eye(len(correlation))))
