"""How the points move when every ascent is exact.

The snap is the lowest point of a bowl that touches the objective at the present points and lies above it elsewhere.
So going up to twice as far still descends, and it crosses the shallow minima that plain snaps stop in.
"""

from dataclasses import replace

import numpy as np

from raybary.arrays import Floats
from raybary.solver.state import Problem, Score, State

OMEGA = 2.0
OMEGA_NOISY = 1.5
NOISE = 0.0
NOISY = 30

def descend(state: State, score: Score, snapped: Floats, problem: Problem) -> State:
    """Over-relax until a round gains too little, and end when a plain snap gains too little too."""
    move = snapped - score.points
    noisy = min(NOISY, problem.iterations * 2 // 3) if NOISE else 0
    stalled = state.snaps > noisy and state.cost - score.cost <= problem.tolerance * score.cost
    converged = state.snaps > 0 and state.phase == "closing" and stalled
    best = score if score.cost <= state.best.cost else state.best
    state = replace(state, best=best, cost=score.cost, converged=converged)
    if converged or state.snaps == problem.iterations:
        return replace(state, finished=True)
    state = replace(state, snaps=state.snaps + 1)
    if stalled or state.snaps == problem.iterations:
        return replace(state, phase="closing").moved_to(snapped)
    if state.snaps <= noisy:
        if state.snaps == 1:
            state = replace(state, move=move)
        noise = problem.stream(state.request.number).normal(size=move.shape)
        noise -= noise.mean(axis=0)
        scale = NOISE * np.sqrt(np.mean(state.move**2)) * (1 - state.snaps / noisy)
        return replace(state, phase="moving").moved_to(score.points + OMEGA_NOISY * move + scale * noise)
    return replace(state, phase="moving").moved_to(score.points + OMEGA * move)
