"""How the points move when every ascent is exact.

The snap minimises a quadratic that majorises the objective and touches it at the present points. So over-relaxing by
a factor of up to 2 cannot raise the objective, and it escapes the shallow local minima that plain snaps stop in.
"""

import math
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent import SOFT_DIMENSION
from raybary.optimal_transport.solver.learning import Learning
from raybary.optimal_transport.solver.state import Finished, Problem, Score, Snap, Step

_BEYOND = 0.7  # the damped over-relaxation factor, less 1
_SIMPLEX_GAIN = 10  # in tolerances. Long moves make the simplex dear, so they stop when they gain less than this
_SNAPS_SHARE = 0.5  # of a plain round's gain. The ascent that follows brings the rest
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Descent:
    """Over-relax until a round gains too little, and end when a plain snap gains or would gain too little too."""

    best: Score | None = None
    last_cost: float = math.inf
    snaps: int = 0
    plain: bool = False

    def step(self, snap: Snap, problem: Problem) -> Step:
        if not self.snaps and not self.plain and (atoms := _atoms_to_match(snap, problem)) is not None:
            return Descent(plain=True), snap.ask(atoms, parents=atoms[:0])
        score, snaps = snap.score, self.snaps + 1
        gain, enough = self.last_cost - score.cost, problem.tolerance * score.cost
        best = score if self.best is None or score.cost <= self.best.cost else self.best
        if problem.free and (gain <= enough or snaps >= problem.iterations // 2):
            return Learning.init(snap.ask(snap.points), problem, snaps)
        settled = gain <= enough or snap.gains_little(snap.points - score.points, _SNAPS_SHARE * problem.tolerance)
        if (converged := bool(settled and self.plain and self.snaps)) or snaps > problem.iterations:
            return Finished(best, converged, all(cells.balanced for cells in snap.moments)), snap.request
        dear = any(cells.solver == "simplex" for cells in snap.moments) and not problem.free
        plain = bool(self.plain or gain <= (_SIMPLEX_GAIN if dear else 1) * enough or snaps == problem.iterations)
        # In many dimensions the rough rounds have crossed those minima already. At gaps, each long move is costly.
        damped = score.points.shape[1] >= SOFT_DIMENSION or any(cells.gaps for cells in snap.moments)
        points = snap.points if plain else snap.points + (_BEYOND if damped else 1.0) * (snap.points - score.points)
        return Descent(best, score.cost, snaps, plain), snap.ask(points)


def _atoms_to_match(snap: Snap, problem: Problem) -> Floats | None:
    """With two measures and one atom in each cell, the optimum is one snap away from either measure's own atoms.

    The other measure's ascent then finds the optimal matching, which local moves of the points can miss.
    """
    pulling = [cells for weight, cells in zip(problem.weights, snap.moments, strict=True) if weight]
    if len(pulling) != 2 or problem.fixed or problem.masses is not None:
        return None
    for cells in pulling:
        between = cells.masses @ np.sum((cells.centroids - snap.request.points) ** 2, axis=1)
        if cells.cost - between > _ROUNDING * cells.cost:
            return None
    return pulling[0].centroids
