"""How the points move when each round sees fresh draws, so that every snap is noisy.

While two moves in a row point the same way, there is progress to make. Once they point against each other, noise has
the upper hand, and the batch grows. At the largest batch the snaps are averaged, so more draws keep helping.
"""

from dataclasses import replace

import numpy as np

from raybary.arrays import Floats
from raybary.solver.state import Problem, Score, State

_FIRST_PER_CELL, _FIRST_LEAST = 16, 2**12
_LAST_PER_CELL, _LAST_LEAST, _LAST_MOST = 256, 2**16, 2**20
_MOMENTUM_SHARE = 4  # its moments are means over many batches, so each can be this many times smaller
_RELAXATION = 1.7  # of the snaps before the largest batch, whose added noise later rounds remove


def first_batch(problem: Problem) -> int:
    return problem.batch or max(_FIRST_PER_CELL * problem.size, _FIRST_LEAST)


def last_batch(problem: Problem) -> int:
    return problem.batch or max(min(_LAST_PER_CELL * problem.size, _LAST_MOST), _LAST_LEAST, first_batch(problem))


def settle(state: State, score: Score, snapped: Floats, problem: Problem, *, cheap: bool) -> State:
    """The points drift on under the noise. So where rounds are `cheap`, small batches get more and longer ones."""
    move, batch = snapped - score.points, state.request.batch
    largest = last_batch(problem) // (_MOMENTUM_SHARE if problem.ascent == "momentum" and not problem.batch else 1)
    state = replace(state, snaps=state.snaps + 1)
    if state.phase == "closing":
        state = replace(state, rounds_in_phase=state.rounds_in_phase + 1)
        step = move / (state.rounds_in_phase + 1)
        gain = np.vdot(step, step) / len(step)  # what a move of this length takes off the objective
        state = replace(state, converged=bool(gain <= problem.tolerance * max(score.cost, 0.0)))
    else:
        step = _RELAXATION * move if cheap and batch < largest else move
        patience = min(max(largest // batch, 2), 16) if cheap else 2
        noisy = state.snaps > 1 and np.vdot(move, state.move) <= 0
        state = replace(state, move=move, rounds_in_phase=state.rounds_in_phase + int(noisy))
        if batch >= largest and noisy:
            state = replace(state, phase="closing", rounds_in_phase=0)
        elif state.rounds_in_phase >= patience or _must_hurry(state, batch, largest, problem):
            state, batch = replace(state, rounds_in_phase=0), max(batch, min(2 * batch, largest))
    if state.converged or state.snaps == problem.iterations:
        return state.moved_to(score.points + step, stage="final", batch=last_batch(problem))
    return state.moved_to(score.points + step, batch=batch)


def _must_hurry(state: State, batch: int, largest: int, problem: Problem) -> bool:
    """Whether the rounds left are only just enough to reach the largest batch."""
    return problem.iterations - state.snaps <= np.log2(largest / batch) + 1
