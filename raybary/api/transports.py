"""The public function that returns a `Transport`."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from raybary import ascent
from raybary.api.budget import check_fit
from raybary.api.inputs import common_columns, label_of, outline, read_here
from raybary.ascent import Cloud
from raybary.balance.cells import balance
from raybary.balance.centred import centred_cloud
from raybary.balance.messages import Request
from raybary.checks import point_count
from raybary.errors import InputError, warn
from raybary.measures.table import Table
from raybary.owners.blas import one_blas_thread
from raybary.owners.loading import load_measure
from raybary.owners.protocol import Assignment
from raybary.owners.threads import available_cores
from raybary.results import Transport


def transport(points: Any, measure: Any, *, storage_options: dict[str, Any] | None = None) -> Transport:
    """Solve the optimal transport from points of equal mass to a measure, exactly and with no m × n array.

    Args:
        points: (m, D), as an array, a table, a file or a `Barycenter`.
        measure: n points of the same dimension, as any measure that `barycenter` takes but a sampler.
        storage_options: Options for fsspec, if either is a URI.

    Returns:
        A `Transport`, with the cost, the plan and the potentials that prove it optimal.

    Raises:
        InputError: Either side is bad, the measure is a sampler, or the points have unequal masses.

    Example:
        >>> moved = raybary.transport([0.0, 1.0], [3.0, 2.0])
        >>> moved.cost, moved.plan.toarray().tolist()
        (4.0, [[0.0, 0.5], [0.5, 0.0]])

    References:
        Peyré and Cuturi, "Computational Optimal Transport", 2019, chapters 3 and 5.
    """
    source = read_here(points, "points", storage_options, weight_column=True).checked()
    if source.masses is not None and np.ptp(source.masses) > 0:
        raise InputError(f"{source.label} has unequal masses, which only the second argument may have. Swap the two.")
    target, _ = load_measure(Assignment(measure, label_of(measure, "measure"), 0, 0, 0, True, storage_options))
    if not isinstance(target, Table):
        raise InputError(f"{target.label} is a sampler, and a plan needs points. Draw from it, and give the draws.")
    _, (_, reorder) = common_columns([outline(source), outline(target)])
    size, dimension = source.values.shape
    check_fit(point_count("The number of points", size), dimension, 1, [len(target.values)], 1)
    warn(*source.notes, *target.notes)
    return _solve(Cloud.of(source.values), (reorder(target) if reorder else target).checked())


@one_blas_thread()
def _solve(points: Cloud, table: Table) -> Transport:
    (samples, mean, rows), threads = centred_cloud(table), available_cores()
    cells, quotas = Cloud.of(points.points - points.mean), np.ones(len(points), np.int64)
    request = Request(0, cells.points, points.mean, quotas, cells.points[:0], "exact", batch=0)
    moments, plan = balance(samples, mean, request, None, threads, rough=False)
    gap = moments.cost - ascent.c_transform(samples, cells, moments.potentials, threads).dual
    plan = ascent.share_out(plan.reversed(), rows.group, rows.fractions).reversed()
    matrix = csr_array((plan.masses, (plan.cells, rows.kept[plan.samples])), shape=(len(cells), len(table.values)))
    matrix.eliminate_zeros()
    potentials = moments.potentials + 2 * cells.points @ (points.mean - mean)
    return Transport(float(max(moments.distance, 0.0)), potentials - potentials.mean(), float(gap), matrix)
