"""Cells that are balanced on a batch of draws, and their moments."""

from collections.abc import Callable

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.optimal_transport import ascent
from raybary.optimal_transport.ascent import Ascended, Cloud, Hints, Previous
from raybary.optimal_transport.ascent.plan import Plan
from raybary.optimal_transport.balance.messages import Moments, Request


def balance(
    batch: Cloud, mean: Floats, request: Request, previous: Previous | None, threads: int, *, rough: bool
) -> tuple[Moments, Plan]:
    """Balance the cells on these draws, which are relative to `mean`: exactly, or to within the draws' noise."""
    ascent.compile_kernels()
    cells = request.cells
    potentials, plan, gaps = _ascend(batch, cells, previous, threads, ascent.ascend_roughly if rough else ascent.ascend)
    masses, centroids, cost = ascent.cell_moments(batch.points, cells.points, plan)
    splitting = request.stage in ("splitting", "learning")
    axes = ascent.principal_axes(batch.points, plan, masses, centroids) if splitting else centroids[:0]
    distance = cost + separation(request.centre - mean, cells.mean, batch.mean)
    return Moments(masses, centroids, potentials, axes, cost, distance, error=0.0, balanced=True, gaps=gaps), plan


def _ascend(
    batch: Cloud, cells: Cloud, previous: Previous | None, threads: int, ascend: Callable[..., Ascended]
) -> Ascended:
    distinct, group = distinct_cells(cells)
    start = ascent.starting_potentials(batch, distinct, previous, threads)
    hints = Hints(threads, previous.gaps, ascent.cold_start) if previous else Hints(threads)
    ascended = ascend(batch, distinct, start, hints)
    if distinct is cells:
        return ascended
    plan = ascent.share_out(ascended.plan, group, cells.masses / distinct.masses[group])
    return Ascended(ascended.potentials[group], plan, ascended.gaps)


def distinct_cells(cells: Cloud) -> tuple[Cloud, Integers]:
    """Equal points tie for every sample, so they ascend as one."""
    return cells.repeats or (cells, np.arange(len(cells)))


def separation(shift: Floats, points_mean: Floats, batch_mean: Floats) -> float:
    """What W2² gains when the points move by `shift` against the draws. The plan stays the same."""
    return float(shift @ (shift + 2 * (points_mean - batch_mean)))
