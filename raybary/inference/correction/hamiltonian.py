"""Hamiltonian Monte Carlo that tunes itself from all its chains, and runs until every parameter has converged.

The warm-up is a series of windows. The step size is adapted throughout, and the metric and the trajectories' length at
the end of each. It ends with the first window that changes neither.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.correction.jumps import Overlaid
from raybary.inference.correction.metric import Metric, improved
from raybary.inference.correction.trajectories import Trajectories, integrate, length_factor
from raybary.inference.statistics.convergence import ess_bulk, ess_tail, r_hat

_QUARTER_TURN = math.pi / 2  # the length at which a standard Gaussian's draws are independent


@dataclass(frozen=True, eq=False)
class Tuning:
    metric: Metric
    step: float
    length: float
    target_accept: float
    windows: int = 0
    """How many have ended."""
    window: tuple[Trajectories, ...] | None = ()
    """The moves of the present one. None after the warm-up."""


@dataclass(frozen=True, eq=False)
class Chains:
    positions: Floats
    """(K, D), whitened."""
    labels: Integers
    values: Floats
    """(K, 1 + D): the log density and its gradient."""
    tuning: Tuning
    iteration: int = 0
    rounds: int = 0
    sampled: int = 0
    """Iterations since the warm-up."""
    draws: tuple[Floats, ...] = ()
    """(K, D + 1) for every `stride`-th of those: the points, and each chain's divergences so far."""
    stride: int = 1
    divergences: Integers | int = 0
    """Of each chain."""
    next_check: int = 0
    done: bool = False

    @property
    def trace(self) -> Floats:
        """(D, K, draws)."""
        return np.array(self.draws)[..., :-1].T.copy()


@dataclass(frozen=True)
class Hamiltonian:
    size: int
    """How many draws are wanted."""
    target_accept: float | None = None
    """None takes the first of the `targets`, and the second if divergences are not rare with that."""
    gaussian: bool = False
    """Whether the posterior is nearly so. If not, trajectories are long, and more chains keep the rounds few."""
    targets: tuple[float, float] = (0.8, 0.95)
    rare_divergences: float = 0.002
    windows: tuple[int, ...] = (10, 15, 20, 30, 45, 25)
    longest_step: float = 1.6
    """The integrator resonates as the step nears π."""
    most_steps: int = 256
    most_rounds: int = 100_000
    r_hat: float = 1.02
    """Chains are split in 20 or more halves, so this needs about 1,000 effective draws, as 1.01 does of 4 chains."""
    least_effective: int = 400
    """In the bulk and in the tails (Vehtari and others, 2021). A larger `size` asks for more in the bulk."""
    patience: int = 200
    """Iterations before their effective size is used to predict that the rounds cannot suffice."""

    @property
    def count(self) -> int:
        """Of the chains. By default each returns 50 or 100 draws, which R-hat needs to be steady."""
        preferred = 10 if self.gaussian and self.size < 2000 else 20
        divisors = (count for count in range(8, 26) if self.size % count == 0)
        return min(divisors, key=lambda count: abs(count - preferred), default=preferred)

    def init(self, density: Overlaid, metric: Metric, points: Floats, anchor: Floats) -> Chains:
        """Points where the density is not finite move towards the `anchor`, where it is."""
        points, labels = points.copy(), np.zeros(len(points), np.int64)
        for _ in range(60):
            if not (bad := ~np.isfinite((values := density(points, labels))[:, 0])).any():
                break
            points[bad] = (points[bad] + anchor) / 2
        tuning = Tuning(metric, points.shape[1] ** -0.25, _QUARTER_TURN, self.target_accept or self.targets[0])
        return Chains(metric.whiten(points), labels, values, tuning)

    def step(self, state: Chains, density: Overlaid, rng: np.random.Generator) -> Chains:
        """One iteration of every chain."""
        tuning, warming = state.tuning, state.tuning.window is not None
        length = tuning.length * rng.uniform(0.6, 1.4)
        # While the metric is still poor, long trajectories would be wasted on it.
        count = min(math.ceil(length / tuning.step), self.most_steps, 16 << tuning.windows if warming else 2**30)
        step, density_here = min(tuning.step, length / count), partial(density, labels=state.labels)
        moves = integrate(density_here, tuning.metric, state.positions, state.values, step, count, rng)
        accepted = (rng.random(len(moves.end)) < moves.acceptance)[:, None]
        positions, values = np.where(accepted, moves.end, moves.start), np.where(accepted, moves.values, state.values)
        moves = replace(moves, values=state.values)  # the window learns from the starts, which are draws
        labels, values = density.jump(points := tuning.metric.colour(positions), state.labels, values, rng)
        state = replace(state, positions=positions, labels=labels, values=values)
        state = replace(state, iteration=state.iteration + 1, rounds=state.rounds + count)
        return self._tuned(state, moves) if warming else self._kept(state, density.actual(points, labels), moves)

    def _tuned(self, state: Chains, moves: Trajectories) -> Chains:
        tuning, window = state.tuning, [*(state.tuning.window or ()), moves]
        acceptance = moves.acceptance[~moves.outside].mean() if not moves.outside.all() else 0.0
        # A chain that is stuck counts for more than its share, since it may be where the others cannot go.
        stuck = len(window) > 4 and np.max([past.acceptance + past.outside for past in window[-5:]], 0).min() < 0.05
        error = (acceptance - tuning.target_accept) / math.sqrt(1 - tuning.target_accept) - 0.5 * stuck
        step = min(tuning.step * math.exp(max(error / math.sqrt(len(window)), -1.5)), self.longest_step)
        if len(window) < self.windows[min(tuning.windows, len(self.windows) - 1)]:
            return replace(state, tuning=replace(tuning, step=step, window=tuple(window)))

        metric, window = tuning.metric, window[len(window) // (3 if tuning.windows else 2) :]
        length = tuning.length
        if tuning.windows + 1 < len(self.windows):  # the last window only finds the step
            points = metric.colour(np.vstack([past.start for past in window]))
            held_out = np.tile(np.arange(len(moves.start)) % 3 == 0, len(window))
            metric = improved(metric, points, np.vstack([past.values[:, 1:] for past in window]), held_out)
            if tuning.windows > 0 and step < length / 2:
                length = float(np.clip(length * length_factor(window), _QUARTER_TURN, max(self.most_steps * step, 2)))
        settled = tuning.windows > 0 and metric is tuning.metric and length == tuning.length
        positions = state.positions if metric is tuning.metric else metric.whiten(tuning.metric.colour(state.positions))
        tuning = Tuning(metric, step, length, tuning.target_accept, tuning.windows + 1, None if settled else ())
        return replace(state, positions=positions, tuning=tuning, next_check=max(-(-self.size // len(positions)), 60))

    def _kept(self, state: Chains, points: Floats, moves: Trajectories) -> Chains:
        sampled, divergences, draws, stride = (
            state.sampled + 1,
            moves.divergent.astype(np.int64) + state.divergences,
            state.draws,
            state.stride,
        )
        may_rise = not self.target_accept and state.tuning.target_accept < self.targets[1]
        if may_rise and np.sum(divergences) > 3 + self.rare_divergences * sampled * len(points):
            step, last = state.tuning.step / 2.5, max(state.tuning.windows, len(self.windows) - 1)
            tuning = replace(state.tuning, target_accept=self.targets[1], step=step, windows=last, window=())
            return Chains(state.positions, state.labels, state.values, tuning, state.iteration, state.rounds)
        if sampled % stride == 0:
            draws = (*draws, np.column_stack((points, divergences)))
        if len(draws) >= 2 * max(2 * -(-self.size // len(points)), 200):  # memory stays bounded however long they run
            draws, stride = draws[1::2], 2 * stride
        state = replace(state, sampled=sampled, divergences=divergences, draws=draws, stride=stride)
        spent = state.rounds >= self.most_rounds and len(draws) * len(points) >= max(self.size, 600)
        return self._checked(state, spent) if spent or sampled >= state.next_check else state

    def _checked(self, state: Chains, spent: bool) -> Chains:
        """Stop, or predict how much longer the chains must be."""
        trace, wanted = state.trace, max(self.least_effective, min(self.size, 1000), self.size / 2)
        shortfall = wanted / (effective := ess_bulk(trace).min())
        if shortfall <= 1:
            excess = (np.nanmax(r_hat(trace), initial=1) - 1) / (self.r_hat - 1)
            shortfall = max(excess, self.least_effective / ess_tail(trace).min())
        hopeless = (
            state.sampled >= self.patience and state.rounds * self.least_effective > 2 * self.most_rounds * effective
        )
        # Chains that each stay in a region of their own never gain, however cheap their rounds.
        hopeless |= state.sampled >= 10 * self.patience and effective < 5 * len(state.positions)
        if shortfall <= 1 or spent or hopeless:
            return replace(state, done=True)
        return replace(state, next_check=math.ceil(state.sampled * np.clip(1.1 * shortfall, 1.15, 2)))
