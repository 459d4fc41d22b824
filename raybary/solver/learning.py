"""How the points and their masses move when the masses are free.

The objective's gradient in a point's mass is its *tilt*: the weighted mean of its potentials in the measures. Three
kinds of move are tried in turn. A *probe* takes the tilt off every measure's potentials, and asks what the cells then
hold. That is a Newton step, and it lands on atoms exactly. Then points are relocated. Last, the masses slide down the
gradient, which still gains where the points outnumber the draws.
"""

from dataclasses import dataclass, replace

import numpy as np

from raybary.arrays import Floats
from raybary.balance.messages import Request
from raybary.solver.relocation import relocated
from raybary.solver.settling import Scoring, last_batch
from raybary.solver.snap import common_axes
from raybary.solver.state import Problem, Snap, Step

_SHORTEST_STEP = 0.1  # of a probe's
_BOLD, _SAFE = 3.0, 1.0
_RATE, _DECAY, _PATIENCE = 0.1, 0.95, 10
_NO_MASS = 1e-12


@dataclass(frozen=True, eq=False)
class Kept:
    """The best so far."""

    points: Floats
    masses: Floats
    axes: Floats
    cost: float
    """What the snap to these points brought it down to, at least."""


@dataclass(frozen=True, eq=False)
class Learning:
    snaps: int = 0
    kept: Kept | None = None
    move: str = "probe"
    """The kind that the round in hand tries."""
    length: float = 1.0
    target: Floats | None = None
    """The masses that the last probe found."""
    costs: tuple[float, ...] = ()
    """The best after each slide."""

    @classmethod
    def init(cls, request: Request, problem: Problem, snaps: int = 0) -> Step:
        """Moves are judged by their costs, so a sampler gives the same draws each time."""
        batch = problem.batch or max(last_batch(problem) // 4, 16 * problem.size)
        masses = request.amounts / request.amounts.sum()
        return cls(snaps), replace(request, stage="learning", masses=masses, batch=batch, replay=request.number + 1)

    def step(self, snap: Snap, problem: Problem) -> Step:
        if snap.request.stage == "clustering":
            return self._clustered(snap, problem)
        if self.kept and snap.request.stage == "probing":
            return replace(self, target=_mean([one.masses for one in snap.moments], problem))._towards(snap, problem)
        masses, moves = np.asarray(snap.request.amounts, np.float64), snap.points - snap.request.points
        cost = snap.score.cost - float(masses @ np.sum(moves**2, axis=1))
        gain = self.kept.cost - cost if self.kept else np.inf
        kept = self.kept
        if kept is None or gain > 0:
            kept = Kept(snap.points, masses, common_axes(snap.moments, problem.weights), cost)
        now, enough = replace(self, snaps=self.snaps + 1, kept=kept), problem.tolerance * max(kept.cost, 0.0)
        tilt = _mean([one.potentials for one in snap.moments], problem)
        costs = (*self.costs, kept.cost) if self.move == "slide" else ()
        converged = len(costs) > _PATIENCE and costs[-_PATIENCE - 1] - kept.cost <= enough / 4
        if converged or now.snaps >= problem.iterations:
            return Scoring.init(snap, kept.points, problem, now.snaps, bool(converged), masses=kept.masses)
        if self.move != "slide" and gain > enough:
            length = min(2 * self.length, 1.0) if self.move == "probe" else 1.0
            return replace(now, move="probe", length=length), snap.ask(snap.request.points, stage="probing", tilt=tilt)
        if self.move == "probe" and gain <= 0 and self.length / 3 >= _SHORTEST_STEP:
            return replace(now, length=self.length / 3)._towards(snap, problem)
        for boldness in (_BOLD, _SAFE)[("probe", "bold", "safe", "slide").index(self.move) :]:
            points, moved = relocated(kept.points, kept.masses, kept.axes, problem.fixed, boldness)
            if not np.array_equal(moved, kept.masses):
                return replace(now, move="bold" if boldness == _BOLD else "safe"), _anew(snap, points, moved)
        if self.move != "slide" and gain <= 0:  # the tilt is not that of the best
            return replace(now, move="slide", length=_RATE), _anew(snap, kept.points, kept.masses)
        tilt, rate = tilt - masses @ tilt, _DECAY * self.length if self.move == "slide" else _RATE
        slid = masses * np.exp(-rate * np.clip(tilt / (np.sqrt(masses @ tilt**2) or 1.0), -3, 3))
        points = snap.points + OMEGA * moves
        return replace(now, move="slide", length=rate, costs=costs), snap.ask(points, masses=slid / slid.sum())

    def _towards(self, snap: Snap, problem: Problem) -> Step:
        assert self.kept is not None and self.target is not None
        masses = self.kept.masses + self.length * (self.target - self.kept.masses)
        masses = np.where(masses > _NO_MASS, masses, 0.0)
        return self, _anew(snap, *relocated(self.kept.points, masses / masses.sum(), self.kept.axes, problem.fixed, 0))

    def _clustered(self, snap: Snap, problem: Problem) -> Step:
        found = snap.moments[int(problem.weights.argmax())]
        points, masses = relocated(found.centroids, found.masses, 0 * found.centroids, 0, 0)
        return Scoring.init(snap, points, problem, 1, True, masses=masses, parents=points[:0])


OMEGA = 0.9


def _anew(snap: Snap, points: Floats, masses: Floats) -> Request:
    """As after a split: the potentials are extended to the points, wherever they went."""
    return snap.ask(points, parents=snap.request.points, masses=masses, stage="learning", tilt=None)


def _mean(arrays: list[Floats], problem: Problem) -> Floats:
    return np.sum([weight * one for weight, one in zip(problem.weights, arrays, strict=True)], axis=0)
