"""The paper's algorithm: ascent, moments, snap."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from raybary.errors import InputError
from raybary.limits import MIN_SPREAD
from raybary.options import Round
from raybary.owners.protocol import Moments, Owners, Request, Spread
from raybary.solver.descent import descend
from raybary.solver.settling import first_batch, settle
from raybary.solver.snap import mostly_exact, score, snap, weighted_mean
from raybary.solver.split import loosen, split
from raybary.solver.state import Problem, Score, Solution, State


def solve(owners: Owners, problem: Problem, state: State, observe: Callable[[State], None]) -> Solution:
    """Run rounds from `state` to the end, showing each new state to `observe`."""
    started = time.perf_counter() - (state.history[-1].seconds if state.history else 0.0)
    while not state.finished:
        moments = owners.ascend(state.request)  # each owner balances its cells, and returns their masses and centroids
        state = step(_recorded(state, moments, problem, time.perf_counter() - started), moments, problem)
        observe(state)
    return _solution(state, problem)


def step(state: State, moments: Sequence[Moments], problem: Problem) -> State:
    """Snap the points to their cells' centroids, and decide what to ask next."""
    request = state.request
    scored, snapped = score(request.points, moments, problem), snap(request.points, moments, problem)
    if request.stage == "final":
        return replace(state, best=scored, finished=True)
    if request.stage == "splitting":
        return split(state, snapped, moments, problem)
    if request.stage == "rough":
        return loosen(state, snapped, moments, problem)
    if request.batch:
        state = replace(state, balanced=all(cells.balanced for cells in moments))
        cheap = problem.ascent != "momentum" and not mostly_exact(moments, problem)
        return settle(state, scored, snapped, problem, cheap=cheap)
    return descend(state, scored, snapped, problem)


def start(spreads: Sequence[Spread], problem: Problem) -> State:
    """One point at the barycenter's mean, unless points were given. Means separate exactly, so all work is centred."""
    if 0 < max(spread.extent for spread in spreads) < MIN_SPREAD:
        raise InputError(
            f"No measure spreads as far as {MIN_SPREAD:g}, so squared distances vanish. Use a smaller unit."
        )
    centre = np.sum([weight * one.mean for weight, one in zip(problem.measure_weights, spreads, strict=True)], axis=0)
    points = np.zeros((1, len(centre))) if problem.init is None else problem.init - centre
    stochastic = problem.ascent == "momentum" or any(spread.sampled for spread in spreads)
    request = Request(
        number=0,
        points=points,
        centre=centre,
        quotas=np.full(len(points), problem.size // len(points)),
        parents=points[:0],
        ascent=problem.ascent,
        batch=first_batch(problem) if stochastic else 0,
        stage="full" if len(points) == problem.size else "splitting",
    )
    return State(request, best=Score(points, np.inf, np.empty(0), np.empty(0)), move=points[:0])


def _recorded(state: State, moments: Sequence[Moments], problem: Problem, seconds: float) -> State:
    """A round is a snap and the ascent that scores it. At full size, what comes before the first snap is the start."""
    if len(state.request.points) == problem.size and state.snaps == 0:
        return state
    objective = weighted_mean(np.array([cells.distance for cells in moments]), problem)
    return replace(state, history=(*state.history, Round(len(state.request.points), objective, seconds)))


def _solution(state: State, problem: Problem) -> Solution:
    points = state.best.points + state.request.centre
    if problem.init is not None:
        points[: problem.fixed] = problem.init[: problem.fixed]  # centring and back would round them
    converged, warnings = state.converged and state.balanced, []
    if problem.ascent == "momentum" and not converged:
        cause = "its steps reached their cap before the cells balanced" if not state.balanced else "the rounds ran out"
        warnings.append(f'The momentum ascent has not converged: {cause}. Use ascent="auto", or more iterations.')
    objective = weighted_mean(state.best.distances, problem)
    error = math.hypot(*(problem.measure_weights * state.best.errors))
    return Solution(points, objective, error, state.best.distances, converged, list(state.history), warnings)
