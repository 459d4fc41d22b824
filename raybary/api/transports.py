"""The public function that returns a `Transport`."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from raybary import ascent
from raybary.api.budget import check_fit
from raybary.api.inputs import common_columns, label_of, outline, read_here
from raybary.ascent import Cloud
from raybary.checks import point_count
from raybary.errors import InputError, RaybaryWarning
from raybary.measures.table import Table
from raybary.owners.blas import one_blas_thread
from raybary.owners.loading import centred_cloud, load_measure
from raybary.owners.protocol import Assignment
from raybary.owners.threads import available_cores
from raybary.results import Transport


def transport(points: Any, measure: Any, *, storage_options: dict[str, Any] | None = None) -> Transport:
    """Solve the optimal transport from points of equal mass to a measure, exactly and with no m × n array.

    Args:
        points: (m, D), as an array, a table, a file or a `Barycenter`.
        measure: n points of the same dimension, as any measure that `barycenter` takes but a sampler.
        storage_options: Options for fsspec, if either is a URI.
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
    for note in (*source.notes, *target.notes):
        warnings.warn(note, RaybaryWarning, stacklevel=2)
    return _solve(Cloud.of(source.values), (reorder(target) if reorder else target).checked())


@one_blas_thread()
def _solve(points: Cloud, table: Table) -> Transport:
    ascent.compile_kernels()
    threads = available_cores()
    samples, mean, rows = centred_cloud(table)
    cells, shift = Cloud.of(points.points - points.mean), points.mean - mean
    weights, plan = ascent.ascend(samples, cells, ascent.cold_weights(samples, cells, threads), threads)
    cost = ascent.cell_moments(samples.points, cells.points, plan)[2]
    gap = cost - ascent.c_transform(samples, cells, weights, threads).dual
    plan = ascent.share_out(plan.reversed(), rows.group, rows.fractions).reversed()
    matrix = csr_array((plan.masses, (plan.cells, rows.kept[plan.samples])), shape=(len(cells), len(table.values)))
    matrix.eliminate_zeros()
    potentials = weights + 2 * cells.points @ shift
    cost += float(shift @ (shift + 2 * (cells.mean - samples.mean)))
    return Transport(float(max(cost, 0.0)), potentials - potentials.mean(), float(gap), matrix)
