"""The exact ascent in one dimension, where the optimal plan pairs the masses off in sorted order."""

import numpy as np

from raybary.arrays import Floats
from raybary.ascent.cloud import Cloud, in_units
from raybary.ascent.plan import Plan


def ascend_by_sorting(samples: Cloud, cells: Cloud) -> tuple[Floats, Plan]:
    supplies, capacities = in_units(samples, cells)
    sample_order = np.argsort(samples.points[:, 0], kind="stable")
    cell_order = np.argsort(cells.points[:, 0], kind="stable")
    supplied, filled = np.cumsum(supplies[sample_order]), np.cumsum(capacities[cell_order])
    ends = np.sort(np.concatenate((supplied, filled)), kind="stable")
    amounts = np.diff(ends, prepend=0)
    ends, amounts = ends[amounts > 0], amounts[amounts > 0]
    plan = Plan(
        sample_order[np.searchsorted(supplied, ends)].astype(np.int32),
        cell_order[np.searchsorted(filled, ends)].astype(np.int32),
        amounts / supplied[-1],
    )
    # Neighbouring cells tie at their border: at the sample they share, or midway between the last and the next.
    positions, points = samples.points[sample_order, 0], cells.points[cell_order, 0]
    last, following = (positions[np.searchsorted(supplied, filled[:-1], side)] for side in ("left", "right"))
    weights = np.zeros(len(cells))
    weights[cell_order[1:]] = np.cumsum(np.diff(points) * (points[1:] + points[:-1] - last - following))
    return weights, plan
