"""The public function that returns a `Transport`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from raybary.common.checks import point_count, ranges_in
from raybary.common.limits import check_fit
from raybary.common.options import Dense
from raybary.errors import warn
from raybary.interface.api import inputs
from raybary.interface.api.arguments import DARK, as_points
from raybary.interface.api.periodic import Ranges, cut_here, not_proven
from raybary.interface.results import Barycenter, Transport
from raybary.measures import Table, unwrapped
from raybary.optimal_transport.balance.periodic import potentials_on_circles
from raybary.optimal_transport.balance.transport import solve_transport
from raybary.owners.blas import one_blas_thread
from raybary.owners.loading import as_atoms, load_measure
from raybary.owners.protocol import Assignment, Description
from raybary.owners.threads import available_cores
from raybary.storage.formats import AsPoints

_TOLERATED = 1e-6  # of the cost


def transport(
    points: Any,
    measure: Any,
    *,
    columns: Sequence[str] | None = None,
    weight_column: str | None = None,
    dense: Dense = DARK,
    periodic: Ranges | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Transport:
    """Solve the optimal transport from points to a measure, exactly and with no m × n array.

    Args:
        points: m points with their masses, as a `Barycenter` or any measure that `barycenter` takes but a sampler.
            A grid or a picture has each cell's mass at its centre, in the order of its flattened array.
        measure: n points of the same dimension, in the same way.
        columns: The names of the columns that are coordinates, in both. By default all are, but for `weight`.
        weight_column: The column that holds the masses, such as a histogram's "counts", in the tables that have it.
        dense: Which pixels of a picture are heavy: the "dark" ones, or the "light" ones.
        periodic: Columns that lie on a circle, and their ranges: {"lon": (-180, 180)}.
        storage_options: Options for fsspec, if either is a URI.

    Returns:
        A `Transport`, with the cost, the plan and the potentials that prove it optimal.

    Raises:
        InputError: Either side is bad or is a sampler, or periodic data leave too small a gap.

    Example:
        >>> moved = raybary.transport([0.0, 1.0], [3.0, 2.0])
        >>> moved.cost, moved.plan.toarray().tolist()
        (4.0, [[0.0, 0.5], [0.5, 0.0]])

    References:
        Peyré and Cuturi, "Computational Optimal Transport", 2019, chapters 3 and 5.
    """
    use, ranges = as_points(columns, weight_column, dense), ranges_in("periodic", periodic)
    source, of_source = _atoms(points, "points", use, storage_options)
    target, of_target = _atoms(measure, "measure", use, storage_options)
    inputs.refuse_unused_weight_column(use, both := [of_target, of_source])
    names, (_, reorder) = inputs.common_columns(both := both[::-1])
    source, target = source.checked("columns"), (reorder(target) if reorder else target).checked("columns")
    check_fit(point_count("The number of points", len(source.values)), len(names), 1, [len(target.values)], 1)
    circles = cut_here([source, target], names, ranges)
    source, target = (replace(table, values=unwrapped(table.values, circles)) for table in (source, target))
    warn(*inputs.notes_of(both))
    with one_blas_thread():
        solved = solve_transport(source, target, available_cores())
        if (potentials := potentials_on_circles(source.values, target.values, solved, circles)) is None:
            raise not_proven(names, circles)
    if solved.rounding > _TOLERATED * solved.cost > 0:
        warn(
            f"The data's scales differ by so many orders of magnitude that rounding may defeat the search for the best "
            f"plan. Its cost, {solved.cost:.6g}, may be too high by about {min(solved.rounding, solved.cost):.2g}. "
            "Bring the columns to similar scales, or solve far-apart groups separately."
        )
    return Transport(solved.cost, potentials - potentials.mean(), solved.gap, solved.plan.tocsr())


def _atoms(source: Any, place: str, use: AsPoints, storage_options: dict[str, Any] | None) -> tuple[Table, Description]:
    label = inputs.label_of(source, place)
    if isinstance(source, Barycenter):
        table = replace(inputs.table_of(source, source.points, label), masses=source._unequal)
        table = AsPoints(use.columns)(table, as_given=True) if table.names else table
        return table, inputs.outline(table)
    use = replace(use, as_written=place == "points")
    measure, description = load_measure(Assignment(source, label, 0, 0, 0, use, storage_options))
    return as_atoms(measure, "a plan"), description
