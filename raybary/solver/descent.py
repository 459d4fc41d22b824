"""How the points move when every ascent is exact.

The snap is the lowest point of a bowl that touches the objective at the present points and lies above it elsewhere.
So going up to twice as far cannot ascend, and it crosses the shallow minima that plain snaps stop in.
"""

from dataclasses import replace

from raybary.arrays import Floats
from raybary.solver.state import Problem, Score, State


def descend(state: State, score: Score, snapped: Floats, problem: Problem) -> State:
    """Over-relax until a round gains too little, and end when a plain snap gains too little too."""
    stalled = state.cost - score.cost <= problem.tolerance * score.cost
    converged = stalled and state.phase == "closing"
    best = score if score.cost <= state.best.cost else state.best
    state = replace(state, best=best, cost=score.cost, converged=converged)
    if converged or state.snaps == problem.iterations:
        return replace(state, finished=True)
    state = replace(state, snaps=state.snaps + 1)
    if stalled or state.phase == "closing" or state.snaps == problem.iterations:
        return replace(state, phase="closing").moved_to(snapped)
    return state.moved_to(2 * snapped - score.points)
