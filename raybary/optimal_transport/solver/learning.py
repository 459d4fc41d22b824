"""How the points and their masses move when the masses are free.

Moves of several kinds are tried in turn, until a whole cycle gains too little. A merge-and-split move that gains is
repeated, and any other restarts the cycle.

- *Tilted*: a Newton step. The objective's gradient in a point's mass is the weighted mean of its potentials. Each
  measure subtracts that from its potentials, and a probe returns the cells' masses.
- *Nearest*: a probe returns the masses of the centroids' Voronoi cells. It finds atoms, where the potentials are
  not unique.
- *Bold* and *safe*: merge-and-split moves. Two close points merge, and the spare one splits a wide cell.
- *Snap*: only the points move.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats
from raybary.optimal_transport.balance.messages import Request
from raybary.optimal_transport.solver.settling import Scoring, last_batch
from raybary.optimal_transport.solver.state import Problem, Snap, Step

_MOVES = ("tilted", "nearest", "bold", "safe", "snap")
_MERGE_FACTORS = {"bold": 3.0, "safe": 1.0}
_SHORTEST_STEP = 0.01  # towards the masses that a tilted probe found
_NO_MASS = 1e-12
_SHARE = 0.05  # of the tolerance. One move gains little, but it opens the way for others
_REACH = 0.8  # in a cell's standard deviations: where the centroids of its halves lie


@dataclass(frozen=True, eq=False)
class Kept:
    """The best so far."""

    points: Floats
    masses: Floats
    axes: Floats
    cost: float
    """An upper bound on the cost at these points."""


@dataclass(frozen=True, eq=False)
class Learning:
    snaps: int = 0
    kept: Kept | None = None
    move: str = "tilted"
    """The kind that the current round tries."""
    length: float = 1.0
    target: Floats | None = None
    """The masses that the last probe found."""
    relocated: bool = False
    """Whether a merge-and-split move has gained in this cycle."""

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
            target = problem.weighted_arrays([cells.masses for cells in snap.moments])
            return replace(self, target=target)._towards(snap, problem)
        masses, moves = np.asarray(snap.request.amounts, np.float64), snap.points - snap.request.points
        cost = snap.score.cost - float(masses @ np.sum(moves**2, axis=1))
        gain, kept = self.kept.cost - cost if self.kept else np.inf, self.kept
        if kept is None or gain > 0:
            kept = Kept(snap.points, masses, snap.common_axes(problem.weights), cost)
        now, gained = replace(self, snaps=self.snaps + 1, kept=kept), gain > _SHARE * problem.tolerance * max(cost, 0.0)
        restart = (gained and self.move not in _MERGE_FACTORS) or (self.move == "snap" and self.relocated)
        if (converged := not restart and self.move == "snap") or now.snaps >= problem.iterations:
            return Scoring.init(snap, kept.points, problem, now.snaps, converged, masses=kept.masses)
        if restart:
            tilt = problem.weighted_arrays([cells.potentials for cells in snap.moments])
            probe = snap.ask(snap.request.points, stage="probing", tilt=tilt)
            return replace(now, move="tilted", length=min(2 * self.length, 1.0), relocated=False), probe
        if self.move == "tilted" and gain <= 0 and self.length / 3 >= _SHORTEST_STEP:
            return replace(now, length=self.length / 3)._towards(snap, problem)
        if self.move == "tilted":
            return replace(now, move="nearest"), snap.ask(snap.request.points, stage="probing")
        now = replace(now, relocated=self.relocated or bool(gained))
        for move in _MOVES[_MOVES.index(self.move) + (not gained) : -1]:
            points, moved = _relocated(kept.points, kept.masses, kept.axes, problem.fixed, _MERGE_FACTORS[move])
            if not np.array_equal(moved, kept.masses):
                return replace(now, move=move), _trial(snap, points, moved)
        return replace(now, move="snap"), _trial(snap, kept.points, kept.masses)

    def _towards(self, snap: Snap, problem: Problem) -> Step:
        assert self.kept is not None and self.target is not None
        masses = self.kept.masses + (self.length if self.move == "tilted" else 1) * (self.target - self.kept.masses)
        masses = np.where(masses > _NO_MASS, masses, 0.0)
        return self, _trial(
            snap, *_relocated(self.kept.points, masses / masses.sum(), self.kept.axes, problem.fixed, 0)
        )

    def _clustered(self, snap: Snap, problem: Problem) -> Step:
        cells = snap.moments[int(problem.weights.argmax())]
        points, masses = _relocated(cells.centroids, cells.masses, 0 * cells.centroids, 0, 0)
        return Scoring.init(snap, points, problem, 1, True, masses=masses, parents=points[:0])


def _trial(snap: Snap, points: Floats, masses: Floats) -> Request:
    """As after a split: the potentials are extended to the points, wherever they went."""
    return snap.ask(points, parents=snap.request.points, masses=masses, stage="learning", tilt=None)


def _relocated(points: Floats, masses: Floats, axes: Floats, fixed: int, factor: float) -> tuple[Floats, Floats]:
    """Move each point that has no mass, or whose merging costs less than `factor` times what a split would gain."""
    points, masses, held = points.copy(), masses.copy(), np.flatnonzero(masses > 0)
    partners, losses = np.arange(len(points)), np.where(masses > 0, np.inf, -1.0)
    if len(held) > 1 and factor:
        distances, nearest = KDTree(points[held]).query(points[held], k=2)
        partners[held] = held[np.where(held[nearest[:, 0]] == held, nearest[:, 1], nearest[:, 0])]
        losses[held] = distances[:, 1] ** 2 / (1 / masses[held] + 1 / masses[partners[held]])
    gains = masses * np.sum((_REACH * axes) ** 2, axis=1)
    wide, used = [cell for cell in np.argsort(gains, kind="stable").tolist() if masses[cell] > 0], set[int]()
    for cell in (cell for cell in np.argsort(losses, kind="stable").tolist() if cell >= fixed or not masses[cell]):
        if used & (pair := {cell, int(partners[cell])}):
            continue
        while wide and wide[-1] in used | pair:
            wide.pop()
        if masses[cell] and not (wide and losses[cell] < factor * gains[wide[-1]]):
            break
        split, partner = wide.pop() if wide else int(masses.argmax()), partners[cell]
        if partner != cell:
            masses[partner] += masses[cell]
            points[partner] += (partner >= fixed) * masses[cell] / masses[partner] * (points[cell] - points[partner])
        masses[cell] = masses[split] = masses[split] / 2
        if cell >= fixed:
            points[cell] = points[split] + _REACH * axes[split]
            points[split] -= (split >= fixed) * _REACH * axes[split]
        used |= {*pair, split}
    return points, masses
