"""The start: from one point, cut every cell in two until there are enough, with rough rounds in between."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from raybary.arrays import Floats
from raybary.ascent import SOFT_DIMENSION
from raybary.owners.protocol import Moments
from raybary.solver.snap import mostly_exact
from raybary.solver.state import Problem, State

_REACH = 1.0  # how far from its parent a child starts, in the cell's standard deviations
_RELAXATION = 1.6
_POWER_STEPS = 3
_FEW_POINTS = 16
_EARLY_ROUNDS = 2  # the first cuts decide which parts of the measures meet, and cost little to get right
_LOOSENING_ROUNDS = 5


def split(state: State, snapped: Floats, moments: Sequence[Moments], problem: Problem) -> State:
    """Share each point's quota between two children, on either side of it along its cell's axis."""
    points, quotas = state.request.points, state.request.quotas
    moved = points + _RELAXATION * (snapped - points)
    parents = np.repeat(np.arange(len(quotas)), np.minimum(quotas, 2))
    elder = np.diff(parents, prepend=-1) > 0
    shares = (quotas[parents] + elder) // 2
    # The lighter child goes further, so that the pair's mean is the parent. An only child stays.
    offsets = np.where(elder, 2 * _REACH, -2 * _REACH) * (1 - shares / quotas[parents])
    children = moved[parents] + offsets[:, None] * _common_axes(moments, problem.measure_weights)[parents]
    if len(children) < problem.size:
        rounds = _EARLY_ROUNDS if len(children) <= _FEW_POINTS else 0
    else:
        rounds = _LOOSENING_ROUNDS if children.shape[1] >= SOFT_DIMENSION and not state.request.batch else 0
    return _with_rough_rounds(state.moved_to(children, moved, quotas=shares), rounds, problem)


def loosen(state: State, snapped: Floats, moments: Sequence[Moments], problem: Problem) -> State:
    """After a rough round, go twice as far as the snap.

    In many dimensions a cell of few samples clings to them, as they made its point. Rough rounds share the samples
    near borders, which loosens that hold: each gains more than an exact round, in a third of the time.
    """
    points, rounds = state.request.points, state.rounds_in_phase - 1
    if len(points) == problem.size and mostly_exact(moments, problem):  # they are no cheaper here, so let them count
        rounds = 0
    return _with_rough_rounds(state.moved_to(2 * snapped - points), rounds, problem)


def _with_rough_rounds(state: State, rounds: int, problem: Problem) -> State:
    full = len(state.request.points) == problem.size
    request = replace(state.request, stage="rough" if rounds else "full" if full else "splitting")
    return replace(state, rounds_in_phase=rounds, request=request)


def _common_axes(moments: Sequence[Moments], measure_weights: Floats) -> Floats:
    """For each cell, the principal axis of its axes in all the measures. An axis has no sign, so no mean will do."""
    axes = np.stack(
        [weight**0.5 * cells.axes for weight, cells in zip(measure_weights, moments, strict=True) if weight]
    )
    unit = np.abs(axes).max() or 1.0
    axes /= unit
    common = axes[np.einsum("jid,jid->ji", axes, axes).argmax(axis=0), np.arange(axes.shape[1])]
    for _ in range(_POWER_STEPS):
        along = np.einsum("jid,id->ji", axes, common)
        along /= np.maximum(np.sqrt(np.einsum("ji,ji->i", along, along)), 1e-300)
        common = np.einsum("jid,ji->id", axes, along)
    return unit * common
