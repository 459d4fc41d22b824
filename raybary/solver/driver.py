"""The paper's algorithm: ascent, moments, snap."""

import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from raybary.balance.messages import Moments, Request, Spread
from raybary.errors import InputError
from raybary.limits import MIN_SPREAD
from raybary.options import Round
from raybary.solver.settling import first_batch
from raybary.solver.snap import score, snap, weighted_mean
from raybary.solver.splitting import Splitting
from raybary.solver.state import Finished, Problem, Snap, Solution, State


def rounds(ascend: Callable[[Request], Sequence[Moments]], problem: Problem, state: State) -> Iterator[State]:
    """Algorithm 1: the state after each round, from `state` to the end."""
    policy, request, history = state.policy, state.request, state.history
    started = time.perf_counter() - (history[-1].seconds if history else 0.0)
    while not isinstance(policy, Finished):
        moments = ascend(request)  # each measure balances its cells, and returns their masses and centroids
        snapped = snap(request.points, moments, problem)  # each point goes to the mean of its cells' centroids
        scored = score(request.points, moments, problem)
        if policy.snaps or len(snapped) < problem.size:  # at full size, all before the first snap is the start
            history += (Round(len(snapped), weighted_mean(scored.distances, problem), time.perf_counter() - started),)
        policy, request = policy.step(Snap(request, moments, scored, snapped), problem)  # split, go further, or stop
        yield State(policy, request, history)


def start(spreads: Sequence[Spread], problem: Problem) -> State:
    """One point at the barycenter's mean, unless points were given. Means separate exactly, so all work is centred."""
    if 0 < max(spread.extent for spread in spreads) < MIN_SPREAD:
        raise InputError(
            f"No measure spreads as far as {MIN_SPREAD:g}, so squared distances vanish. Use a smaller unit."
        )
    centre = np.sum([weight * one.mean for weight, one in zip(problem.weights, spreads, strict=True)], axis=0)
    points = np.zeros((1, len(centre))) if problem.init is None else problem.init - centre
    quotas = np.full(len(points), problem.size // len(points))
    batch = first_batch(problem) if problem.ascent == "momentum" or any(one.sampled for one in spreads) else 0
    return State(*Splitting.init(Request(0, points, centre, quotas, points[:0], problem.ascent, batch), problem))


def solution(state: State, problem: Problem) -> Solution:
    end = state.policy
    assert isinstance(end, Finished)
    points = end.best.points + state.request.centre
    if problem.init is not None:
        points[: problem.fixed] = problem.init[: problem.fixed]  # centring and back would round them
    converged, warnings = end.converged and end.balanced, []
    if problem.ascent == "momentum" and not converged:
        cause = "its steps reached their cap before the cells balanced" if not end.balanced else "the rounds ran out"
        warnings.append(f'The momentum ascent has not converged: {cause}. Use ascent="auto", or more iterations.')
    objective, error = weighted_mean(end.best.distances, problem), math.hypot(*(problem.weights * end.best.errors))
    return Solution(points, objective, error, end.best.distances, converged, list(state.history), warnings)
