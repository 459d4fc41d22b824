"""The subsets as the driver knows them: by the answers that their owners give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing.columns import Columns, Reader
from raybary.inference.preprocessing.coordinates import Coordinates, choose_coordinates
from raybary.inference.preprocessing.derived import Kind, find_derived
from raybary.inference.preprocessing.discrete import Discrete, multiply_levels
from raybary.inference.preprocessing.generated import Roles, find_roles
from raybary.inference.preprocessing.modes import Cuts, find_cuts
from raybary.inference.preprocessing.moments import Frame, frame_of
from raybary.inference.preprocessing.sketch import Sketch, sketch
from raybary.inference.preprocessing.survey import Survey, survey
from raybary.inference.settings import Settings
from raybary.measures.table import Table
from raybary.owners.pool import Owners


@dataclass(frozen=True, eq=False)
class Projection:
    """How one owner gets from its table as loaded to its modes in the combined coordinates."""

    reader: Reader
    coordinates: Coordinates
    cuts: Cuts

    def modes(self, table: Table) -> list[Table]:
        return self.cuts.split(self.coordinates.forward_table(self.reader(table)))


@dataclass(frozen=True, eq=False)
class Mode:
    sketches: Sequence[Sketch]
    """One for each subset."""
    frame: Frame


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

    @property
    def coordinates(self) -> Coordinates:
        return self.projections[0].coordinates

    @cached_property
    def discrete(self) -> dict[int, Discrete]:
        """By position among the free parameters."""
        free = self.coordinates.ties.free.tolist() if self.settings.multiplies else []
        found = (multiply_levels(column, self.surveys, self.settings) for column in free)
        return {position: one for position, one in enumerate(found) if one}

    @property
    def need_barycenter(self) -> bool:
        return self.settings.method == "barycenter" and bool(self.modes)


def preprocess(owners: Owners, columns: Columns, settings: Settings, used: Mask | None = None) -> Subsets:
    """Look at the subsets twice: as sampled to choose the coordinates, and in those to find their moments.

    `used` marks the columns that the model depends on, if there is one.
    """
    surveys = owners.inspect([partial(_survey, reader) for reader in columns.readers])
    size, roles = settings.size_for(len(columns.names)), find_roles(owners, columns, surveys, settings, used)

    def look(coordinates: Coordinates) -> Subsets:
        cuts = _cuts(coordinates, surveys, settings)
        projections = [Projection(reader, coordinates, own) for reader, own in zip(columns.readers, cuts, strict=True)]
        subsets = Subsets(owners, columns, settings, size, surveys, roles, projections, modes=[])
        if not coordinates.free_names:
            return subsets
        narrowed = zip(projections, settings.narrowing, strict=True)
        answers = zip(*owners.inspect([partial(_sketches, *pair, size) for pair in narrowed]), strict=True)
        pairs = zip(answers, _derived(subsets), strict=True)
        return replace(
            subsets, modes=[Mode(one, frame_of(one, settings.weights, derived, owners)) for one, derived in pairs]
        )

    parameters = roles.order[~roles.generated[roles.order]]
    coordinates = choose_coordinates(columns.names, surveys, columns.bounds, settings, parameters)
    subsets = look(coordinates)
    if coordinates.bijectors and len(subsets.modes) == 1:
        as_sampled = np.tensordot(settings.weights * settings.narrowing**2, [one.covariance for one in surveys], 1)
        warped = np.tensordot(settings.weights, [one.covariance for one in subsets.modes[0].sketches], 1)
        straight = coordinates.without_curving_bijectors(as_sampled, warped)
        if straight.bijectors != coordinates.bijectors:
            return look(straight)
    return subsets


def _cuts(coordinates: Coordinates, surveys: Sequence[Survey], settings: Settings) -> list[Cuts]:
    if not settings.multiplies:
        return [Cuts()] * len(surveys)
    quantiles = coordinates.forward(np.array([one.quantiles for one in surveys]))
    return find_cuts(quantiles, [one.distinct for one in surveys], coordinates.continuous)


def _derived(subsets: Subsets) -> Mask:
    """(modes, free columns): those that no Gaussian can stand for. A warp or a cut can straighten a ridge."""
    free, modes = subsets.coordinates.ties.free, len(subsets.projections[0].cuts.values) + 1
    derived = np.tile(subsets.roles.kinds[free] != Kind.FREE, (modes, 1))
    if modes > 1 or (derived.any() and subsets.coordinates.bijectors):
        order = np.argsort(np.argsort(subsets.roles.order)[free] + len(subsets.roles.order) * derived[0]).tolist()
        rounding = np.max([one.rounding[free] for one in subsets.surveys], axis=0)
        rounding[list(subsets.coordinates.bijectors)] = 0
        answers = subsets.owners.inspect_some([partial(_kinds, one, order, rounding) for one in subsets.projections], 3)
        derived = np.mean(np.array(answers) != Kind.FREE, axis=0) > 0.5
    for mask in derived:
        if (without := mask | np.isin(np.arange(len(free)), list(subsets.discrete))).all():
            mask &= not mask.all()
        else:
            mask |= without
    return derived


def _kinds(projection: Projection, order: Sequence[int], rounding: Floats, table: Table) -> list[Integers]:
    return [find_derived(mode, order, rounding) for mode in projection.modes(table)]


def _survey(reader: Reader, table: Table) -> Survey:
    return survey(reader(table))


def _sketches(projection: Projection, narrowing: float, size: int, table: Table) -> list[Sketch]:
    return [sketch(mode, narrowing, size) for mode in projection.modes(table)]
