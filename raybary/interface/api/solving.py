"""The steps of a run that returns a `Barycenter`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raybary.common.arrays import Floats
from raybary.common.checks import one_of, ranges_in, whole_number
from raybary.common.limits import MAX_DRAWS
from raybary.common.options import RunOptions
from raybary.interface import report
from raybary.interface.api import inputs
from raybary.interface.api.arguments import measure_weights
from raybary.interface.api.periodic import Ranges, cut_in_owners, not_proven
from raybary.interface.api.run import Run
from raybary.interface.results import Barycenter
from raybary.measures import Circles, Image, Table, unwrapped, wrapped
from raybary.optimal_transport import rasterising, solver
from raybary.optimal_transport.balance.messages import Ascent
from raybary.optimal_transport.balance.periodic import crossable, potentials_on_circles
from raybary.optimal_transport.balance.transport import solve_transport
from raybary.owners.loading import fingerprint
from raybary.owners.protocol import Transform
from raybary.storage.formats import AsPoints

_PREVIEWS = 12
_SCATTER_DRAWS = 2**16  # of a sampler, for its covariance
_MOST_COVARIANCES = 2**25  # numbers in all the inputs' matrices: 256 MiB


@dataclass(frozen=True)
class _Settings:
    size: int
    weights: list[float]
    ascent: Ascent
    batch: int | None
    init: str | None
    """The fingerprint of the starting points."""
    fixed: int
    canvas: tuple[int, ...] | None = None  # a stipple's (width, height), which is what marks a result as a stipple
    columns: tuple[str, ...] | None = None
    masses: str = "equal"
    """Or "free", or the fingerprint of the given masses."""
    weight_column: str | None = None
    dense: str = "dark"
    periodic: Ranges | None = None


def solve(
    measures: Sequence[tuple[str, Any]],
    size: int,
    options: RunOptions,
    use: AsPoints,
    *,
    weights: ArrayLike | None = None,
    ascent: Ascent = "auto",
    batch: int | None = None,
    start: Table | None = None,
    fixed: int = 0,
    masses: Floats | None = None,
    free: bool = False,
    periodic: Ranges | None = None,
) -> Barycenter:
    labels = [label for label, _ in measures]
    weights, masses = measure_weights(weights, labels), masses if masses is not None and np.ptp(masses) else None
    settings = _Settings(
        size=size,
        weights=weights.tolist(),
        ascent=one_of("ascent", ascent, Ascent),
        batch=None if batch is None else whole_number("batch", batch, max(size, 2), MAX_DRAWS),
        init=fingerprint(start) if start else None,
        fixed=fixed,
        canvas=image.masses.shape if isinstance(image := measures[0][1], Image) else None,
        columns=use.columns,
        masses="free" if free else "equal" if masses is None else fingerprint(Table("masses", masses[:, None])),
        weight_column=use.weight_column,
        dense=use.dense or "dark",
        periodic=ranges_in("periodic", periodic),
    )
    assignments = inputs.assign(measures, options, use)

    with Run(Barycenter, settings, options) as run:
        run.read(assignments)
        if stored := run.finished():
            return stored
        owners = run.owners
        inputs.refuse_unused_weight_column(use, owners.descriptions)
        described = [inputs.outline(start), *owners.descriptions] if start else owners.descriptions
        names, transforms = inputs.common_columns(described)
        transforms, circles = transforms[-len(labels) :], cut_in_owners(owners, names, settings.periodic)
        init = unwrapped(start.values, circles) if start else None
        choices = {"ascent": ascent, "batch": settings.batch, "init": init, "fixed": fixed}
        solution = run.solve(dict(enumerate(transforms)), size, weights, masses=masses, free=free, **choices)
        if crossable(circles):
            points = Table("points", solution.points, masses=solution.masses)
            if not all(owners.inspect([partial(_is_exact, points, circles, one) for one in transforms])):
                raise not_proven(names, circles)
        warnings = [*inputs.notes_of(described), *solution.warnings, *_rounding_warnings(solution)]
        solution = replace(solution, warnings=list(dict.fromkeys(warnings)))
        frame = rasterising.common_frame([measure.frame for measure in owners.descriptions if measure.frame])
        diagonal = len(labels) * len(names) ** 2 > _MOST_COVARIANCES
        scatters = owners.scatters(settings.batch or _SCATTER_DRAWS, diagonal=diagonal)
        page = partial(report.barycenter_page, solution, names, labels, owners.previews(_PREVIEWS), run.settings)
        fields = {name: value for name, value in vars(solution).items() if name != "centroids"}
        fields["points"] = wrapped(solution.points, circles)
        if start and circles:
            fields["points"][:fixed] = start.values[:fixed]
        origin = replace(run.origin(partial(page, None if circles else frame)), circles=circles)
        kept: dict[str, Any] = {"_centroids": solution.centroids, "_scatters": scatters, "_frame": frame}
        return run.store(Barycenter(**fields, **kept, names=names, _origin=origin))


def _is_exact(points: Table, circles: Circles, transform: Transform, table: Table) -> bool:
    table = transform(table) if transform else table
    return potentials_on_circles(points.values, table.values, solve_transport(points, table, 1), circles) is not None


def _rounding_warnings(solution: solver.Solution) -> Iterator[str]:
    """Rounding error in power distances grows with the squared extent. An objective of about zero is still right."""
    squared_extent = float(np.ptp(solution.points, axis=0).max()) ** 2
    if solution.points.shape[1] > 1 and 1e-26 * squared_extent < solution.objective < 1e-14 * squared_extent:
        yield (
            "The points spread over 10 million times further than they lie from the inputs, so rounding may have "
            "spoiled the cells, and the objective may be too high. Bring the columns to similar scales, or solve "
            "far-apart groups separately."
        )
