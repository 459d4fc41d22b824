"""The paper's algorithm: ascent, moments, snap."""

import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats
from raybary.common.limits import MIN_SPREAD
from raybary.common.options import Round
from raybary.errors import InputError
from raybary.optimal_transport.balance.messages import Moments, Request, Spread
from raybary.optimal_transport.solver.learning import Learning
from raybary.optimal_transport.solver.settling import first_batch, last_batch
from raybary.optimal_transport.solver.splitting import Splitting
from raybary.optimal_transport.solver.state import Finished, Problem, Score, Snap, Solution, State


def rounds(ascend: Callable[[Request], Sequence[Moments]], problem: Problem, state: State) -> Iterator[State]:
    """Algorithm 1: the state after each round, from `state` to the end."""
    policy, request, history = state.policy, state.request, state.history
    started = time.perf_counter() - (history[-1].seconds if history else 0.0)
    while not isinstance(policy, Finished):
        moments = ascend(request)  # each measure balances its cells, and returns their masses and centroids
        snapped = _snap(request.points, moments, problem)  # each point goes to the mean of its cells' centroids
        scored = _score(request, moments, problem)
        # At full size, all before the first snap is the start.
        if request.stage != "probing" and (policy.snaps or problem.sketch or len(snapped) < problem.size):
            history += (Round(len(snapped), problem.weighted_mean(scored.distances), time.perf_counter() - started),)
        policy, request = policy.step(Snap(request, moments, scored, snapped), problem)  # split, go further, or stop
        yield State(policy, request, history)


def _snap(points: Floats, moments: Sequence[Moments], problem: Problem) -> Floats:
    """x = Σ λ a b / Σ λ a. A fixed point stays, and so does one whose cell is empty in every measure."""
    masses, sums = np.zeros((len(points), 1)), np.zeros_like(points)
    for weight, cells in zip(problem.weights, moments, strict=True):
        masses += (weighted := weight * cells.masses[:, None])
        sums += weighted * cells.centroids
    masses[: problem.fixed] = 0.0
    return np.divide(sums, masses, out=points.copy(), where=masses > 0)


def _score(request: Request, moments: Sequence[Moments], problem: Problem) -> Score:
    costs, distances, errors = np.array([(cells.cost, cells.distance, cells.error) for cells in moments]).T
    centroids = tuple(cells.centroids for cells in moments)
    return Score(request.points, problem.weighted_mean(costs), distances, errors, request.masses, centroids)


def start(spreads: Sequence[Spread], problem: Problem) -> State:
    """One point at the barycenter's mean, unless points were given. Means separate exactly, so all work is centred."""
    if 0 < max(spread.extent for spread in spreads) < MIN_SPREAD:
        raise InputError(
            f"No measure spreads as far as {MIN_SPREAD:g}, so squared distances vanish. Use a smaller unit."
        )
    centre = problem.weighted_arrays([spread.mean for spread in spreads])
    points = np.zeros((1, len(centre))) if problem.init is None else problem.init - centre
    quotas = np.full(len(points), problem.size // len(points))
    batch = first_batch(problem) if problem.ascent == "momentum" or any(spread.sampled for spread in spreads) else 0
    masses = None if problem.masses is None else problem.masses if problem.init is not None else np.ones(1)
    request = Request(0, points, centre, quotas, points[:0], problem.ascent, batch, masses=masses)
    if problem.free and np.count_nonzero(problem.weights) == 1 and not problem.fixed:
        points, quotas = np.resize(points, (problem.size, len(centre))), np.ones(problem.size, np.int64)
        request = Request(0, points, centre, quotas, points[:0], problem.ascent, last_batch(problem), "clustering")
        return State(Learning(), request)
    return State(*Splitting.init(request, problem))


def solution(state: State, problem: Problem, spreads: Sequence[Spread]) -> Solution:
    end = state.policy
    assert isinstance(end, Finished)
    order = np.arange(problem.size)
    if problem.masses is not None and problem.init is None:  # splitting gave the masses out from the largest down
        order[np.argsort(-problem.masses, kind="stable")] = np.arange(problem.size)
    points, masses = end.best.points[order] + state.request.centre, np.full(problem.size, 1 / problem.size)
    masses = masses if end.best.masses is None else end.best.masses[order]
    measures = () if problem.sketch else zip(end.best.centroids, spreads, strict=True)
    centroids = np.array([centred[order] + spread.mean for centred, spread in measures])
    if problem.init is not None:
        points[: problem.fixed] = problem.init[: problem.fixed]  # centring and back would round them
    converged, warnings = end.converged and end.balanced, []
    if problem.ascent == "momentum" and not converged:
        cause = "its steps reached their cap before the cells balanced" if not end.balanced else "the rounds ran out"
        warnings.append(f'The momentum ascent has not converged: {cause}. Use ascent="auto", or more iterations.')
    elif not end.balanced:
        warnings.append(
            "The cells of a picture did not quite balance, so the objective is only a lower bound. That happens with "
            "many separate marks on white. Use more points, or give the background a little mass."
        )
    objective, error = problem.weighted_mean(end.best.distances), math.hypot(*(problem.weights * end.best.errors))
    return Solution(
        points, objective, error, end.best.distances, converged, list(state.history), warnings, masses, centroids
    )


def with_new_points(points: Floats, count: int, seed: int) -> Floats:
    """The start when a barycenter grows: its points, then `count` new ones beside old ones taken evenly through it.

    The paper draws a new point uniformly from the whole space. One drawn beside the old points starts near the support,
    and in the same proportions.
    """
    rng = np.random.default_rng(seed)
    tree = KDTree(points, leafsize=1)
    parents = points[tree.indices[((np.arange(count) + rng.random()) * len(points) / count).astype(int)]]
    # One point gives no scale, and needs none: its children's first ascent depends on their directions alone.
    spacing = tree.query(parents, k=[2])[0] if len(points) > 1 else np.abs(points).max() * 1e-3 or 1.0
    directions = rng.normal(size=parents.shape)
    return np.vstack((points, parents + 0.4 * spacing * directions / np.linalg.norm(directions, axis=1, keepdims=True)))
