"""The paper's snap step, and the sums over measures that go with it."""

from collections.abc import Sequence

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.balance.messages import Moments, Request
from raybary.optimal_transport.solver.state import Problem, Score, Snap

_POWER_STEPS = 3


def snap(points: Floats, moments: Sequence[Moments], problem: Problem) -> Floats:
    """x = Σ λ a b / Σ λ a. A fixed point stays, and so does one whose cell is empty in every measure."""
    masses, sums = np.zeros((len(points), 1)), np.zeros_like(points)
    for weight, cells in zip(problem.weights, moments, strict=True):
        masses += (weighted := weight * cells.masses[:, None])
        sums += weighted * cells.centroids
    masses[: problem.fixed] = 0.0
    return np.divide(sums, masses, out=points.copy(), where=masses > 0)


def score(request: Request, moments: Sequence[Moments], problem: Problem) -> Score:
    costs, distances, errors = np.array([(cells.cost, cells.distance, cells.error) for cells in moments]).T
    centroids = tuple(cells.centroids for cells in moments)
    return Score(request.points, weighted_mean(costs, problem), distances, errors, request.masses, centroids)


def weighted_mean(values: Floats, problem: Problem) -> float:
    return float(sum(problem.weights * values))  # in order, so that a zero weight changes no bit


def weighted_arrays(arrays: Sequence[Floats], problem: Problem) -> Floats:
    """The weighted mean of one array from each measure."""
    return np.sum([weight * array for weight, array in zip(problem.weights, arrays, strict=True)], axis=0)


def mostly_exact(snapped: Snap, problem: Problem) -> bool:
    """Whether most of the ascents were exact or met gaps, which makes a round slow."""
    quotas = snapped.request.amounts / snapped.request.amounts.sum()
    slow = [cells.gaps or np.ptp(cells.masses - quotas) < 1e-12 for cells in snapped.moments]
    return weighted_mean(np.array(slow), problem) > 0.501


def gains_little(step: Floats, snapped: Snap, tolerance: float) -> bool:
    """A step towards the snap lowers the objective by about its mean square."""
    return bool(np.vdot(step, step) / len(step) <= tolerance * max(snapped.score.cost, 0.0))


def common_axes(moments: Sequence[Moments], weights: Floats) -> Floats:
    """For each cell, the principal axis of its axes in all the measures. An axis has no sign, so no mean will do."""
    axes = np.stack([weight**0.5 * cells.axes for weight, cells in zip(weights, moments, strict=True) if weight])
    unit = np.abs(axes).max() or 1.0
    axes /= unit
    common = axes[np.einsum("jid,jid->ji", axes, axes).argmax(axis=0), np.arange(axes.shape[1])]
    for _ in range(_POWER_STEPS):
        along = np.einsum("jid,id->ji", axes, common)
        along /= np.maximum(np.sqrt(np.einsum("ji,ji->i", along, along)), 1e-300)
        common = np.einsum("jid,ji->id", axes, along)
    return unit * common
