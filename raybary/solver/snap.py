"""The paper's snap step, and the sums over measures that go with it."""

from collections.abc import Sequence

import numpy as np

from raybary.arrays import Floats
from raybary.balance.messages import Moments
from raybary.solver.state import Problem, Score


def snap(points: Floats, moments: Sequence[Moments], problem: Problem) -> Floats:
    """x = Σ λ a b / Σ λ a. A fixed point stays, and so does one whose cell is empty in every measure."""
    masses, sums = np.zeros((len(points), 1)), np.zeros_like(points)
    for weight, cells in zip(problem.weights, moments, strict=True):
        masses += (weighted := weight * cells.masses[:, None])
        sums += weighted * cells.centroids
    masses[: problem.fixed] = 0.0
    return np.divide(sums, masses, out=points.copy(), where=masses > 0)


def score(points: Floats, moments: Sequence[Moments], problem: Problem) -> Score:
    costs, distances, errors = np.array([(cells.cost, cells.distance, cells.error) for cells in moments]).T
    return Score(points, weighted_mean(costs, problem), distances, errors)


def weighted_mean(values: Floats, problem: Problem) -> float:
    return float(sum(problem.weights * values))  # in order, so that a zero weight changes no bit


def mostly_exact(moments: Sequence[Moments], problem: Problem) -> bool:
    """Whether most of the ascents were exact, which makes a round slow."""
    return weighted_mean(np.array([np.ptp(cells.masses) < 1e-12 for cells in moments]), problem) > 0.501
