"""The public function that returns a `Transport`."""

from collections.abc import Sequence
from typing import Any

from raybary.common.checks import names_in, point_count
from raybary.common.limits import check_fit
from raybary.errors import InputError, warn
from raybary.interface.api.inputs import common_columns, label_of, notes_of, outline, read_here
from raybary.interface.results import Barycenter, Transport
from raybary.measures import Table
from raybary.optimal_transport.ascent import Cloud
from raybary.optimal_transport.balance.transport import solve_transport
from raybary.owners.blas import one_blas_thread
from raybary.owners.loading import load_measure
from raybary.owners.protocol import Assignment
from raybary.owners.threads import available_cores
from raybary.storage.formats import AsPoints

_TOLERATED = 1e-6  # of the cost


def transport(
    points: Any, measure: Any, *, columns: Sequence[str] | None = None, storage_options: dict[str, Any] | None = None
) -> Transport:
    """Solve the optimal transport from points to a measure, exactly and with no m × n array.

    Args:
        points: (m, D), as an array, a table, a file, an `Empirical` or a `Barycenter`. Their masses count.
        measure: n points of the same dimension, as any measure that `barycenter` takes but a sampler or a grid.
        columns: The names of the columns that are coordinates, in both. By default all are, but for `weight`.
        storage_options: Options for fsspec, if either is a URI.

    Returns:
        A `Transport`, with the cost, the plan and the potentials that prove it optimal.

    Raises:
        InputError: Either side is bad, or the measure is a sampler or a grid.

    Example:
        >>> moved = raybary.transport([0.0, 1.0], [3.0, 2.0])
        >>> moved.cost, moved.plan.toarray().tolist()
        (4.0, [[0.0, 0.5], [0.5, 0.0]])

    References:
        Peyré and Cuturi, "Computational Optimal Transport", 2019, chapters 3 and 5.
    """
    use = AsPoints(names_in("columns", columns))
    source = read_here(points, "points", storage_options, weight_column=True)
    source = (use(source, as_given=True) if source.names else source).checked("columns")
    masses = points._unequal if isinstance(points, Barycenter) else source.masses
    if masses is not None and not masses.all():
        raise InputError(f"{source.label}, row {masses.argmin()}: the point has no mass. Leave it out.")
    target, _ = load_measure(Assignment(measure, label_of(measure, "measure"), 0, 0, 0, use, storage_options))
    if not isinstance(target, Table):
        raise InputError(
            f"{target.label} is a sampler or a grid, and a plan needs points. Draw from it, and give the draws."
        )
    _, (_, reorder) = common_columns(both := [outline(source), outline(target)])
    size, dimension = source.values.shape
    check_fit(point_count("The number of points", size), dimension, 1, [len(target.values)], 1)
    warn(*notes_of(both))
    with one_blas_thread():
        solved = solve_transport(
            Cloud.of(source.values, None if masses is None else masses / masses.max()),
            (reorder(target) if reorder else target).checked("columns"),
            available_cores(),
        )
    if solved.rounding > _TOLERATED * solved.cost > 0:
        warn(
            f"The data's scales differ by so many orders of magnitude that rounding may defeat the search for the best "
            f"plan. Its cost, {solved.cost:.6g}, may be too high by about {min(solved.rounding, solved.cost):.2g}. "
            "Bring the columns to similar scales, or solve far-apart groups separately."
        )
    return Transport(solved.cost, solved.potentials - solved.potentials.mean(), solved.gap, solved.plan.tocsr())
