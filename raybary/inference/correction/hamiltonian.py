"""Hamiltonian Monte Carlo that tunes itself from all its chains, and runs until every parameter has converged."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.correction.jumps import Overlaid
from raybary.inference.correction.low_rank import LowRank
from raybary.inference.correction.metric import Metric
from raybary.inference.correction.traces import Diagnostics, Trace
from raybary.inference.correction.trajectories import Trajectories, integrate
from raybary.inference.correction.tuning import Tuning, WarmUp
from raybary.inference.statistics.convergence import ess_bulk, ess_tail, r_hat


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
    trace: Trace | None = None
    """Of those."""
    divergences: Integers | int = 0
    """Of each chain."""
    next_check: int = 0
    done: bool = False


@dataclass(frozen=True)
class Limits:
    """Beyond these, a run has failed. The sampler aims higher."""

    r_hat: float = 1.05
    bulk: int = 400
    tail: int = 200
    divergent: float = 0.02
    """Of the iterations."""

    def shortfall(self, diagnostics: Diagnostics) -> float:
        """How many times longer the chains must be to pass."""
        excess = (np.nanmax(diagnostics.r_hat, initial=1) - 1) / (self.r_hat - 1)
        return float(max(excess, self.bulk / diagnostics.bulk.min(), self.tail / diagnostics.tail.min()))


@dataclass(frozen=True)
class Hamiltonian:
    size: int
    """How many draws are wanted."""
    target_accept: float | None = None
    """None takes the first of the `targets`, and the second if divergences are not rare with that."""
    preferred_count: int = 20
    """More chains keep the rounds few, but each must be warmed up."""
    warm_up: WarmUp = field(default_factory=WarmUp)
    limits: Limits = Limits()
    targets: tuple[float, float] = (0.8, 0.95)
    rare_divergences: float = 0.002
    chance_divergences: int = 3
    """So many more are allowed, since the first few say little about their rate."""
    caution: float = 2.5
    """The second target's step is at first shorter by this factor."""
    most_rounds: int = 100_000
    r_hat: float = 1.02
    """Chains are split in 20 or more halves, so this needs about 1,000 effective draws, as 1.01 does of 4 chains."""
    least_effective: int = 400
    """In the bulk and in the tails (Vehtari and others, 2021). A larger `size` asks for more in the bulk."""
    least_iterations: int = 60
    """Before the first check. Shorter chains cannot show their autocorrelation."""
    least_draws: int = 600
    """Even if the rounds are spent, so that the diagnostics can pass the limits."""
    patience: int = 200
    """Iterations before their effective size is used to predict that the rounds cannot suffice."""

    @property
    def count(self) -> int:
        """Of the chains. By default each returns 50 or 100 draws, which R-hat needs to be steady."""
        divisors = (count for count in range(8, 26) if self.size % count == 0)
        return min(divisors, key=lambda count: abs(count - self.preferred_count), default=self.preferred_count)

    def init(self, density: Overlaid, metric: Metric | LowRank, points: Floats, anchor: Floats) -> Chains:
        """Points where the density is not finite move towards the `anchor`, where it is."""
        points, labels = points.copy(), np.zeros(len(points), np.int64)
        for _ in range(60):
            if not (bad := ~np.isfinite((values := density(points, labels))[:, 0])).any():
                break
            points[bad] = (points[bad] + anchor) / 2
        step, target = points.shape[1] ** -0.25, self.target_accept or self.targets[0]
        return Chains(metric.whiten(points), labels, values, Tuning(metric, step, self.warm_up.first_length, target))

    def step(self, state: Chains, density: Overlaid, rng: np.random.Generator) -> Chains:
        """One iteration of every chain."""
        tuning, gradients = state.tuning, state.values[:, 1:]
        length = tuning.length * rng.uniform(0.6, 1.4)
        count = min(math.ceil(length / tuning.step), self.warm_up.steps(tuning))
        step, density_here = min(tuning.step, length / count), partial(density, labels=state.labels)
        moves = integrate(density_here, tuning.metric, state.positions, state.values, step, count, rng)
        accepted = (rng.random(len(moves.end)) < moves.acceptance)[:, None]
        positions, values = np.where(accepted, moves.end, moves.start), np.where(accepted, moves.values, state.values)
        labels, values = density.jump(points := tuning.metric.colour(positions), state.labels, values, rng)
        state = replace(state, positions=positions, labels=labels, values=values)
        state = replace(state, iteration=state.iteration + 1, rounds=state.rounds + count)
        if state.trace:
            return self._kept(state, state.trace, density.actual(points, labels), moves)
        return self._tuned(replace(state, tuning=self.warm_up.observed(tuning, moves, gradients)), points)

    def _tuned(self, state: Chains, points: Floats) -> Chains:
        """End the window if it is full, and perhaps the warm-up with it."""
        if (window := state.tuning.window) is None or not self.warm_up.window_is_full(state.tuning):
            return state
        if (tuning := self.warm_up.next_window(state.tuning, window)).metric is not state.tuning.metric:
            state = replace(state, positions=tuning.metric.whiten(points))
        trace = None if tuning.window else Trace.empty(self.size, points, window.jumps[:, 1].sum(axis=0))
        first_check = max(-(-self.size // len(points)), self.least_iterations)
        return replace(state, tuning=tuning, trace=trace, next_check=first_check)

    def _kept(self, state: Chains, trace: Trace, points: Floats, moves: Trajectories) -> Chains:
        sampled, divergences = state.sampled + 1, moves.divergent.astype(np.int64) + state.divergences
        may_rise = not self.target_accept and state.tuning.target_accept < self.targets[1]
        if may_rise and divergences.sum() > self.chance_divergences + self.rare_divergences * sampled * len(points):
            tuning = self.warm_up.reopened(state.tuning, self.targets[1], state.tuning.step / self.caution)
            return Chains(state.positions, state.labels, state.values, tuning, state.iteration, state.rounds)
        trace = trace.added(sampled, points, divergences)
        state = replace(state, sampled=sampled, divergences=divergences, trace=trace)
        spent = state.rounds >= self.most_rounds and sampled * len(points) >= max(self.size, self.least_draws)
        return self._checked(state, trace, spent) if spent or sampled >= state.next_check else state

    def _checked(self, state: Chains, trace: Trace, spent: bool) -> Chains:
        """Stop, or predict how much longer the chains must be. Each check is made only if the cheaper ones pass."""
        chains, wanted = trace.watched.chains(), max(self.least_effective, min(self.size, 1000), self.size / 2)
        shortfall = wanted / (effective := ess_bulk(chains).min())
        if shortfall <= 1:
            excess = (np.nanmax(r_hat(chains), initial=1) - 1) / (self.r_hat - 1)
            shortfall = max(excess, self.least_effective / ess_tail(chains).min())
        for suspects in trace.suspects() if shortfall <= 1 else ():
            shortfall, effective = self.limits.shortfall(suspects), suspects.bulk.min()
        hopeless = (
            state.sampled >= self.patience and state.rounds * self.least_effective > 2 * self.most_rounds * effective
        )
        # Chains that each stay in a region of their own never gain, however cheap their rounds.
        hopeless |= state.sampled >= 10 * self.patience and effective < 5 * len(state.positions)
        if shortfall <= 1 or spent or hopeless:
            return replace(state, done=True)
        return replace(state, next_check=math.ceil(state.sampled * np.clip(1.1 * shortfall, 1.15, 2)))
