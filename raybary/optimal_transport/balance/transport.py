"""One exact transport, with its plan, from points to a table."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from raybary.common.arrays import Floats, Integers
from raybary.common.limits import MAX_SIZE
from raybary.measures import Table
from raybary.optimal_transport import ascent
from raybary.optimal_transport.ascent import Cloud
from raybary.optimal_transport.balance.centred import centred_cloud
from raybary.optimal_transport.balance.messages import Request
from raybary.optimal_transport.balance.rounds import balance

_EPSILON = 1e-15
_EXACT = 1e-9  # of the cost: rounding that is not worth removing


class Solved(NamedTuple):
    cost: float
    potentials: Floats
    gap: float
    plan: coo_array
    rounding: float  # about how far the cost may lie above the least one


def solve_transport(points: Table, table: Table, threads: int) -> Solved:
    """A point with no mass gets the highest potential at which it would take none."""
    if points.masses is None:
        return _by_groups(Cloud.of(points.values), table, threads)
    held = np.flatnonzero(amounts := points.masses / points.masses.max())
    solved = _by_groups(cells := Cloud.of(points.values[held], amounts[held]), table, threads)
    if len(held) == len(amounts):
        return solved
    plan, potentials = solved.plan, np.empty(len(amounts))
    rows, first = np.unique(plan.col, return_index=True)
    powers = (
        np.sum((cells.points[plan.row[first]] - table.values[rows]) ** 2, axis=1) - solved.potentials[plan.row[first]]
    )
    potentials[:] = highest_potentials(points.values - cells.mean, table.values[rows] - cells.mean, powers)
    potentials[held] = solved.potentials
    plan = coo_array((plan.data, (held[plan.row], plan.col)), shape=(len(amounts), plan.shape[1]))
    return solved._replace(potentials=potentials, plan=plan)


def highest_potentials(points: Floats, rows: Floats, powers: Floats) -> Floats:
    """The c-transform: under these potentials, no point offers any row less than its power."""
    targets, blocks = Cloud.of(points), (slice(start, start + MAX_SIZE) for start in range(0, len(rows), MAX_SIZE))
    return np.min([ascent.c_transform(targets, Cloud.of(rows[one]), powers[one]).choices.powers for one in blocks], 0)


def _by_groups(points: Cloud, table: Table, threads: int) -> Solved:
    """Powers are rounded in proportion to the squared extent, so groups that lie far apart are solved one by one."""
    whole = _at_once(points, table, threads)
    inexact = whole.rounding > _EXACT * whole.cost > 0
    if not inexact or (groups := _far_groups(points.points, table.values, whole.plan)) is None:
        return whole
    parts, potentials = [], np.empty(len(points))
    for cells, rows in groups:
        part = _by_groups(some := Cloud.of(points.points[cells], points.amounts[cells]), table.take(rows), threads)
        potentials[cells] = _narrowed(part.potentials, _longest_move(some.points, table.values[rows], part.plan))
        share = some.amounts.sum() / points.amounts.sum()
        totals = share * np.array([part.cost, part.gap, part.rounding])
        parts.append((totals, share * part.plan.data, cells[part.plan.row], rows[part.plan.col]))
    totals, *entries = zip(*parts, strict=True)
    (cost, gap, rounding), (masses, *places) = np.sum(totals, axis=0).tolist(), map(np.concatenate, entries)
    return Solved(cost, potentials, gap, coo_array((masses, places), shape=whole.plan.shape), rounding)


def _at_once(points: Cloud, table: Table, threads: int) -> Solved:
    ascent.compile_kernels()
    values, (samples, mean, rows) = points.points, centred_cloud(table)
    cells, quotas = Cloud.of(values - points.mean, points.amounts), np.ones(len(points), np.int64)
    request = Request(0, cells.points, points.mean, quotas, cells.points[:0], "exact", batch=0, masses=cells.amounts)
    moments, plan = balance(samples, mean, request, None, threads, rough=False)
    gap = float(moments.cost - ascent.c_transform(samples, cells, moments.potentials, threads).dual)
    plan = ascent.share_out(plan.reversed(), rows.group, rows.fractions).reversed()
    matrix = coo_array((plan.masses, (plan.cells, rows.kept[plan.samples])), shape=(len(cells), len(table.values)))
    matrix.eliminate_zeros()
    potentials, cost = moments.potentials + 2 * cells.points @ (points.mean - mean), float(max(moments.distance, 0.0))
    rounding = abs(gap) + _EPSILON * (np.abs(moments.potentials).max() + samples.extent * cost**0.5)
    if rounding > _EXACT * cost:  # then centring has cost digits too
        moves = values[matrix.row] - table.values[matrix.col]
        cost = float(matrix.data @ np.sum(moves**2, axis=1))
        if np.all(np.abs(moves) <= _EPSILON * np.abs(values).max(axis=0)):  # only last digits move: no plan is better
            rounding = 0.0
    return Solved(cost, potentials, gap, matrix, float(rounding) if len(cells) > 1 else 0.0)


def _far_groups(points: Floats, rows: Floats, plan: coo_array) -> list[tuple[Integers, Integers]] | None:
    """The cells and rows between wide gaps along some axis, or None if there is no such gap.

    No cycle through m cells can save more than m times the plan's longest squared move. So no better plan crosses a gap
    whose square is larger.
    """
    reach = np.sqrt(len(points) * _longest_move(points, rows, plan))
    used = np.unique(plan.col)
    for axis in np.argsort(-np.ptp(points, axis=0)):
        ordered = np.sort(np.append(points[:, axis], rows[used, axis]))
        if len(ends := ordered[:-1][np.diff(ordered) > reach]):
            cells, columns = (_members(np.searchsorted(ends, side[:, axis])) for side in (points, rows[used]))
            return [(group, used[members]) for group, members in zip(cells, columns, strict=True)]
    return None


def _longest_move(points: Floats, rows: Floats, plan: coo_array) -> float:
    """Squared."""
    return float(np.sum((points[plan.row] - rows[plan.col]) ** 2, axis=1).max())


def _narrowed(potentials: Floats, longest_move: float) -> Floats:
    """Optimal potentials that lie too close together for a cell to reach across a gap, into another group.

    A difference of the longest squared move already keeps a cell's rows from lower cells, so larger ones are clipped.
    """
    order, narrowed = np.argsort(potentials), np.zeros_like(potentials)
    narrowed[order[1:]] = np.cumsum(np.minimum(np.diff(potentials[order]), longest_move))
    return narrowed


def _members(groups: Integers) -> list[Integers]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
