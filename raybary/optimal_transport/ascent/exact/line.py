"""The exact ascent in one dimension, where the optimal plan is the monotone rearrangement."""

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.optimal_transport.ascent.cloud import Cloud, Plan, in_units


def plan_by_sorting(samples: Cloud, cells: Cloud) -> Plan:
    supplied, filled = _running_totals(samples, cells)
    ends = np.sort(np.concatenate((supplied, filled)), kind="stable")
    amounts = np.diff(ends, prepend=0)
    ends, amounts = ends[amounts > 0], amounts[amounts > 0]
    sources, targets = samples.order[np.searchsorted(supplied, ends)], cells.order[np.searchsorted(filled, ends)]
    return Plan(sources.astype(np.int32), targets.astype(np.int32), amounts / supplied[-1])


def potentials_by_sorting(samples: Cloud, cells: Cloud) -> Floats:
    """Neighbouring cells tie at their border: at the sample they share, or midway between the last and the next."""
    supplied, filled = _running_totals(samples, cells)
    borders = (samples.order[np.searchsorted(supplied, filled[:-1], side)] for side in ("left", "right"))
    last, following = (samples.points[rows, 0] for rows in borders)
    return potentials_with_borders(cells, (last + following) / 2)


def potentials_with_borders(cells: Cloud, borders: Floats) -> Floats:
    potentials, points = np.zeros(len(cells)), cells.points[cells.order, 0]
    potentials[cells.order[1:]] = np.cumsum(np.diff(points) * (points[1:] + points[:-1] - 2 * borders))
    return potentials


def _running_totals(samples: Cloud, cells: Cloud) -> tuple[Integers, Integers]:
    supplies, capacities = in_units(samples, cells)
    return np.cumsum(supplies.take(samples.order)), np.cumsum(capacities.take(cells.order))
