"""Growth by splitting: from one point, each round cuts every cell in two, until there are enough."""

from collections.abc import Sequence

import numpy as np

from raybary.arrays import Floats
from raybary.owners.protocol import Moments
from raybary.solver.state import Problem, State

REACH = 1.0  # each half of a Gaussian has its centroid this many standard deviations from the middle
_POWER_STEPS = 3
EXTRA, EFROM, ETO, EOMEGA, SOMEGA = 3, 2, 32, 1.8, 1.6


def split(state: State, snapped: Floats, moments: Sequence[Moments], problem: Problem) -> State:
    """Share each point's quota between two children, on either side of it along its cell's axis."""
    quotas = state.request.quotas
    parents = np.repeat(np.arange(len(quotas)), np.minimum(quotas, 2))
    elder = np.diff(parents, prepend=-1) > 0
    children = (quotas[parents] + elder) // 2
    # The lighter child goes further, so that the pair's mean is the parent. An only child stays.
    offsets = np.where(elder, 2 * REACH, -2 * REACH) * (1 - children / quotas[parents])
    points = snapped[parents] + offsets[:, None] * _common_axes(moments, problem.measure_weights)[parents]
    return state.moved_to(points, snapped, quotas=children, stage="full" if len(points) == problem.size else "coarse")


def _common_axes(moments: Sequence[Moments], measure_weights: Floats) -> Floats:
    """For each cell, the principal axis of its axes in all the measures. An axis has no sign, so no mean will do."""
    axes = np.stack([weight**0.5 * cells.axes for weight, cells in zip(measure_weights, moments, strict=True) if weight])
    unit = np.abs(axes).max() or 1.0
    axes /= unit
    common = axes[np.einsum("jid,jid->ji", axes, axes).argmax(axis=0), np.arange(axes.shape[1])]
    for _ in range(_POWER_STEPS):
        along = np.einsum("jid,id->ji", axes, common)
        along /= np.maximum(np.sqrt(np.einsum("ji,ji->i", along, along)), 1e-300)
        common = np.einsum("jid,ji->id", axes, along)
    return unit * common
