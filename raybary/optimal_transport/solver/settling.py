"""How the points move when each round sees fresh draws, so that every snap is noisy.

While successive moves have a positive inner product, there is progress to make. Once it is negative, noise dominates,
and the batch grows. At the largest batch the iterates are averaged (Polyak-Ruppert), so more draws keep helping.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.solver.state import Finished, Problem, Snap, Step

_FIRST_PER_CELL, _FIRST_LEAST = 16, 2**12
_LAST_PER_CELL, _LAST_LEAST, _LAST_MOST = 256, 2**16, 2**20
_MOMENTUM_SHARE = 4  # its moments are means over many batches, so each can be this many times smaller
_RELAXATION = 1.7  # of the snaps before the largest batch, whose added noise later rounds remove


def first_batch(problem: Problem) -> int:
    return problem.batch or max(_FIRST_PER_CELL * problem.size, _FIRST_LEAST)


def last_batch(problem: Problem) -> int:
    return problem.batch or max(min(_LAST_PER_CELL * problem.size, _LAST_MOST), _LAST_LEAST, first_batch(problem))


@dataclass(frozen=True, eq=False)
class Settling:
    """Grow the batch. The points still drift under the noise, so cheap rounds are repeated more, and over-relaxed."""

    last_move: Floats
    snaps: int = 0
    noisy_rounds: int = 0
    """On batches of the present size."""

    def step(self, snap: Snap, problem: Problem) -> Step:
        move, batch, snaps = snap.points - snap.request.points, snap.request.batch, self.snaps + 1
        largest = last_batch(problem) // (_MOMENTUM_SHARE if problem.ascent == "momentum" and not problem.batch else 1)
        cheap = problem.ascent != "momentum" and not snap.mostly_exact(problem)
        points = snap.request.points + (_RELAXATION * move if cheap and batch < largest else move)
        noisy = snaps > 1 and bool(np.vdot(move, self.last_move) <= 0)
        if snaps == problem.iterations:
            return Scoring.init(snap, points, problem, snaps, converged=False)
        if self.snaps and problem.ascent == "auto" and not problem.batch and any(cells.gaps for cells in snap.moments):
            return Replaying(snaps), snap.ask(snap.points, batch=largest, replay=snap.request.number)
        if noisy and batch >= largest:
            return Averaging(snaps), snap.ask(points)
        patience = min(max(largest // batch, 2), 16) if cheap else 2
        short_of_rounds = problem.iterations - snaps <= np.log2(largest / batch) + 1
        if self.noisy_rounds + noisy >= patience or short_of_rounds:
            return Settling(move, snaps), snap.ask(points, batch=max(batch, min(2 * batch, largest)))
        return Settling(move, snaps, self.noisy_rounds + noisy), snap.ask(points)


@dataclass(frozen=True)
class Averaging:
    """Keep the running mean of the snaps, until a step is worth less than the tolerance."""

    snaps: int
    averaged: int = 1

    def step(self, snap: Snap, problem: Problem) -> Step:
        step, snaps = (snap.points - snap.request.points) / (self.averaged + 1), self.snaps + 1
        if (converged := snap.gains_little(step, problem.tolerance)) or snaps == problem.iterations:
            return Scoring.init(snap, snap.request.points + step, problem, snaps, converged)
        return Averaging(snaps, self.averaged + 1), snap.ask(snap.request.points + step)


@dataclass(frozen=True)
class Replaying:
    """Reuse one large batch in every round. The noise of fresh batches would move points to and fro across gaps."""

    snaps: int
    last_cost: float = np.inf

    def step(self, snap: Snap, problem: Problem) -> Step:
        cost, snaps = snap.score.cost, self.snaps + 1
        converged = cost >= self.last_cost or snap.gains_little(snap.points - snap.request.points, problem.tolerance)
        if converged or snaps == problem.iterations:
            return Scoring.init(snap, snap.points, problem, snaps, converged)
        return Replaying(snaps, cost), snap.ask(snap.points)


@dataclass(frozen=True)
class Scoring:
    """One last round, in which nothing moves, to measure the objective on unseen draws."""

    snaps: int
    converged: bool
    balanced: bool

    @classmethod
    def init(cls, snap: Snap, points: Floats, problem: Problem, snaps: int, converged: bool, **changes: Any) -> Step:
        request = snap.ask(points, stage="final", batch=last_batch(problem), replay=None, **changes)
        return cls(snaps, converged, all(cells.balanced for cells in snap.moments)), request

    def step(self, snap: Snap, problem: Problem) -> Step:
        return Finished(snap.score, self.converged, self.balanced), snap.request
