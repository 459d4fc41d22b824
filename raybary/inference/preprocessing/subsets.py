"""Preprocessing: the driver's summaries of the subsets, as their owners report them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing.columns import Columns, Reader
from raybary.inference.preprocessing.coordinates import Coordinates, choose_coordinates
from raybary.inference.preprocessing.derived import Kind, find_derived
from raybary.inference.preprocessing.generated import Roles, find_roles, voted_kinds
from raybary.inference.preprocessing.modes import Cuts, find_cuts
from raybary.inference.preprocessing.moments import Frame, frame_of
from raybary.inference.preprocessing.prior.of_run import RunPrior
from raybary.inference.preprocessing.survey import MOST_LEVELS, Sketch, Survey, coarsest_rounding, sketch_of, survey_of
from raybary.inference.settings import Settings
from raybary.inference.statistics.draws import midpoints
from raybary.measures import Table
from raybary.owners.pool import Owners


@dataclass(frozen=True, eq=False)
class Projection:
    """How one owner gets from its table as loaded to its modes in the combined coordinates."""

    reader: Reader
    coordinates: Coordinates
    cuts: Cuts

    def modes(self, table: Table) -> list[Table]:
        table = self.reader(table)
        points = self.coordinates.forward(table.values)
        return self.cuts.split(replace(table, values=points, names=self.coordinates.free_names))


@dataclass(frozen=True, eq=False)
class Mode:
    sketches: Sequence[Sketch]
    """One for each subset."""
    frame: Frame


class Discrete(NamedTuple):
    """A parameter with a few integer values, such as an indicator. The subsets' probabilities of each multiply."""

    levels: Floats
    shares: Floats  # in the product of the subsets
    sensitivity: float  # the most that a share changes if the values that a subset never drew are 1,000 times rarer

    def with_ranks_of(self, values: Floats) -> Floats:
        """Draws in these shares, in the same order as the values."""
        ordered = self.levels[np.searchsorted(np.cumsum(self.shares)[:-1], midpoints(len(values)))]
        return ordered[np.argsort(np.argsort(values, kind="stable"))]


@dataclass(frozen=True, eq=False)
class Subsets:
    owners: Owners
    columns: Columns
    settings: Settings
    size: int
    surveys: Sequence[Survey]
    roles: Roles
    projections: Sequence[Projection]
    modes: Sequence[Mode]
    """Empty if every parameter is constant."""
    priors: Sequence[RunPrior] = ()
    """For separate runs, each one's."""

    @property
    def coordinates(self) -> Coordinates:
        return self.projections[0].coordinates

    @cached_property
    def parameters(self) -> Mask:
        """The columns that vary, and are not generated quantities."""
        return self.coordinates.ties.slopes.any(axis=0) & ~self.roles.generated

    @cached_property
    def exponents(self) -> Floats:
        """(N, D): the power of each subset's marginal density in the product."""
        return self.settings.exponents[:, None] * self.columns.present

    @cached_property
    def surplus(self) -> Floats:
        """For each free parameter, by how much those powers' sum exceeds 1."""
        return (self.columns.present.sum(axis=0)[self.coordinates.ties.free] - 1.0) * self.settings.unpowered

    @cached_property
    def discrete(self) -> dict[int, Discrete]:
        """By position among the free parameters."""
        free = self.coordinates.ties.free.tolist() if self.settings.multiplies else []
        products = (_multiply_levels(column, self) for column in free)
        return {position: product for position, product in enumerate(products) if product}

    @property
    def need_barycenter(self) -> bool:
        return self.settings.method == "barycenter" and bool(self.modes)


def preprocess(owners: Owners, columns: Columns, settings: Settings, used: Mask | None = None) -> Subsets:
    """Two passes: one over the draws as sampled, to choose the coordinates, and one in those, for the moments.

    `used` marks the columns that the model depends on, if there is one.
    """
    surveys = owners.inspect([partial(_survey, reader) for reader in columns.readers])
    size, roles = settings.size_for(len(columns.names)), find_roles(owners, columns, surveys, settings, used)

    def summarised(coordinates: Coordinates) -> Subsets:
        cuts = _cuts(coordinates, surveys, settings)
        projections = [Projection(reader, coordinates, cut) for reader, cut in zip(columns.readers, cuts, strict=True)]
        subsets = Subsets(owners, columns, settings, size, surveys, roles, projections, modes=[])
        if not coordinates.free_names:
            return subsets
        narrowed = zip(projections, settings.narrowing, strict=True)
        answers = zip(*owners.inspect([partial(_sketches, *pair, size) for pair in narrowed]), strict=True)
        pairs, present = zip(answers, _derived(subsets), strict=True), columns.present[:, coordinates.ties.free]
        modes = [Mode(one, frame_of(one, settings.weights, derived, present, owners)) for one, derived in pairs]
        return replace(subsets, modes=modes)

    parameters = roles.order[~roles.generated[roles.order]]
    coordinates = choose_coordinates(columns, surveys, settings, parameters)
    subsets = summarised(coordinates)
    if coordinates.bijectors and len(subsets.modes) == 1:
        as_sampled = np.tensordot(settings.weights * settings.narrowing**2, [one.covariance for one in surveys], 1)
        transformed = np.tensordot(settings.weights, [sketch.covariance for sketch in subsets.modes[0].sketches], 1)
        straight = coordinates.without_curving_bijectors(as_sampled, transformed)
        if straight.bijectors != coordinates.bijectors:
            return summarised(straight)
    return subsets


def _cuts(coordinates: Coordinates, surveys: Sequence[Survey], settings: Settings) -> list[Cuts]:
    if not settings.multiplies:
        return [Cuts()] * len(surveys)
    quantiles = coordinates.forward(np.array([survey.quantiles for survey in surveys]))
    return find_cuts(quantiles, [survey.distinct for survey in surveys], coordinates.continuous)


def _derived(subsets: Subsets) -> Mask:
    """(modes, free columns): those that no Gaussian approximates. A bijector or a cut can straighten a ridge."""
    free, modes = subsets.coordinates.ties.free, len(subsets.projections[0].cuts.values) + 1
    derived = np.tile(subsets.roles.kinds[free] != Kind.FREE, (modes, 1))
    if modes > 1 or (derived.any() and subsets.coordinates.bijectors):
        order = np.argsort(np.argsort(subsets.roles.order)[free] + len(subsets.roles.order) * derived[0])
        rounding = coarsest_rounding(subsets.surveys)[free]
        rounding[list(subsets.coordinates.bijectors)] = 0
        pairs = zip(subsets.projections, subsets.columns.present[:, free], strict=True)
        questions = [partial(_kinds, projection, order[has[order]].tolist(), rounding) for projection, has in pairs]
        derived = voted_kinds(subsets.owners, subsets.columns, questions, free) != Kind.FREE
    for mask in derived:
        if (without := mask | np.isin(np.arange(len(free)), list(subsets.discrete))).all():
            mask &= not mask.all()
        else:
            mask |= without
    return derived


def _kinds(projection: Projection, order: Sequence[int], rounding: Floats, table: Table) -> Integers:
    return np.array([find_derived(mode, order, rounding) for mode in projection.modes(table)])


def _survey(reader: Reader, table: Table) -> Survey:
    return survey_of(reader(table))


def _sketches(projection: Projection, narrowing: float, size: int, table: Table) -> list[Sketch]:
    return [sketch_of(mode, narrowing, size) for mode in projection.modes(table)]


def _multiply_levels(column: int, subsets: Subsets) -> Discrete | None:
    surveys, exponents = subsets.surveys, subsets.exponents[:, column]
    if not all(column in survey.levels for survey in surveys):
        return None
    levels = sorted({level for survey in surveys for level in survey.levels[column]})
    if len(levels) > MOST_LEVELS:
        return None
    shares = np.array([[survey.levels[column].get(level, 0) for level in levels] for survey in surveys])
    unseen = 0.5 / np.array([[survey.effective[column]] for survey in surveys])
    at_levels = np.where(np.arange(len(surveys[0].mean)) == column, np.array(levels)[:, None], surveys[0].mean)
    surplus = sum(prior.surplus(at_levels) for prior in subsets.priors)
    likely, least = (
        softmax(exponents @ np.log(np.where(shares > 0, shares, floor)) - surplus) for floor in (unseen, unseen / 1000)
    )
    return Discrete(np.array(levels), likely, float(np.abs(likely - least).max()))
