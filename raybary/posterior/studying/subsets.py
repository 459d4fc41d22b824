"""The subsets as the driver knows them: by the answers that their owners give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from raybary.measures.table import Table
from raybary.owners.protocol import Owners
from raybary.posterior.settings import Settings
from raybary.posterior.studying.columns import Columns, Reader
from raybary.posterior.studying.coordinates import Coordinates, choose_coordinates
from raybary.posterior.studying.modes import Cuts, find_cuts
from raybary.posterior.studying.moments import Frame, frame_of
from raybary.posterior.studying.sketch import Sketch, sketch
from raybary.posterior.studying.survey import Survey, survey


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
    projections: Sequence[Projection]
    modes: Sequence[Mode]
    """Empty if every parameter is constant."""

    @property
    def coordinates(self) -> Coordinates:
        return self.projections[0].coordinates

    @property
    def need_barycenter(self) -> bool:
        return self.settings.method == "barycenter" and bool(self.modes)


def study(owners: Owners, columns: Columns, settings: Settings) -> Subsets:
    """Look at the subsets twice: as sampled to choose the coordinates, and in those to find their moments."""
    surveys = owners.inspect([partial(_survey, reader) for reader in columns.readers])
    size = settings.size_for(len(columns.names))

    def look(coordinates: Coordinates) -> Subsets:
        cuts = _cuts(coordinates, surveys, settings)
        projections = [Projection(reader, coordinates, own) for reader, own in zip(columns.readers, cuts, strict=True)]
        if not coordinates.free_names:
            return Subsets(owners, columns, settings, size, surveys, projections, modes=[])
        narrowed = zip(projections, settings.narrowing, strict=True)
        answers = owners.inspect([partial(_sketches, *pair, size) for pair in narrowed])
        modes = [Mode(sketches, frame_of(sketches, settings.weights)) for sketches in zip(*answers, strict=True)]
        return Subsets(owners, columns, settings, size, surveys, projections, modes)

    coordinates = choose_coordinates(columns.names, surveys, columns.bounds, settings)
    subsets = look(coordinates)
    if coordinates.warps and len(subsets.modes) == 1:
        as_sampled = np.tensordot(settings.weights * settings.narrowing**2, [one.covariance for one in surveys], 1)
        warped = np.tensordot(settings.weights, [one.covariance for one in subsets.modes[0].sketches], 1)
        straight = coordinates.without_bends(as_sampled, warped)
        if straight.warps != coordinates.warps:
            return look(straight)
    return subsets


def _cuts(coordinates: Coordinates, surveys: Sequence[Survey], settings: Settings) -> list[Cuts]:
    if not settings.multiplies:
        return [Cuts()] * len(surveys)
    quantiles = coordinates.forward(np.array([one.quantiles for one in surveys]))
    return find_cuts(quantiles, [one.distinct for one in surveys], coordinates.continuous)


def _survey(reader: Reader, table: Table) -> Survey:
    return survey(reader(table))


def _sketches(projection: Projection, narrowing: float, size: int, table: Table) -> list[Sketch]:
    return [sketch(mode, narrowing, size) for mode in projection.modes(table)]
