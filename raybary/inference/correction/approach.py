"""The first phase of a warm-up with no mode: from scattered starts to the typical set.

An optimiser would run down a funnel's neck. Hamiltonian dynamics do not, since fresh momenta keep the effects spread
out. No draw is kept, so there is no Metropolis test: a step is undone only if it gains much energy. The curvature
changes by orders of magnitude on the way, so each chain has its own step size and scales, which are measured anew for
every trajectory.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from raybary.common.arrays import Floats

Density = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Approaching:
    points: Floats
    values: Floats
    """(K, 1 + D): the log density and its gradient."""
    scales: Floats
    """(K, D)."""
    steps: Floats
    log_densities: tuple[Floats, ...] = ()
    """After each trajectory."""


@dataclass(frozen=True)
class Approach:
    shrinkage: float = 0.1
    """Of the anchor towards the origin, as often as that gains much."""
    jitter: float = 1.0
    """Of the starts. Effects that were all equal would pull their scale into the neck."""
    worst_start: float = 1e3
    """Times the anchor's log density. Down an exponential wall, each step gains only a factor of e."""
    probes: int = 3
    """Rounds that measure the scales."""
    difference: float = 1e-3
    """The probes' length, in units of the scales."""
    growth: float = 4.0
    """The most for a scale in one measurement, since the curvature may be zero by chance."""
    chance: float = 0.25
    """With so few probes, a squared curvature below this share of the other chains' is more likely noise."""
    leapfrogs: int = 15
    longest_step: float = 0.45
    """With no Metropolis test, variances come out too large by a quarter of its square."""
    heating: float = 0.1
    """The energy that a trajectory may gain, as a share of its kinetic energy."""
    memory: int = 4
    """A chain has arrived once so many trajectories have together gained little."""
    most_trajectories: int = 150

    def init(self, density: Density, anchor: Floats, count: int, rng: np.random.Generator) -> Approaching:
        moves = self.jitter * rng.uniform(-1, 1, (count, len(anchor)))
        # With covariates in large units, even a point near the origin may be far up an exponential wall.
        values = density(nearer := anchor * self.shrinkage ** np.arange(count)[:, None])
        best = np.argmax(values[:, 0] >= np.nanmax(values[:, 0]) - len(anchor))
        anchor, at_anchor = nearer[best], values[best]
        # A coefficient of a covariate in large units has a large gradient, and must move less.
        scales = np.tile(1 / np.hypot(1, at_anchor[1:]), (count, 1))
        least = at_anchor[0] - self.worst_start * (abs(at_anchor[0]) + len(anchor))
        state = Approaching(np.tile(anchor, (count, 1)), np.tile(at_anchor, (count, 1)), scales, np.full(count, 0.25))
        for _ in range(3):
            state = replace(state, scales=self._scales(state, density, rng, np.inf))
        moves *= np.minimum(1, 30 * state.scales)
        for _ in range(60):
            if not (bad := ~((values := density(anchor + moves))[:, 0] >= least)).any():
                break
            moves[bad] /= 3
        return replace(state, points=anchor + moves, values=values)

    def step(self, state: Approaching, density: Density, rng: np.random.Generator) -> Approaching:
        """One trajectory of every chain."""
        scales, points, values = self._scales(state, density, rng, self.growth), state.points, state.values
        momenta, steps = rng.standard_normal(points.shape), state.steps[:, None].copy()
        for _ in range(self.leapfrogs):
            halfway = momenta + steps / 2 * scales * values[:, 1:]
            reached = density(trials := points + steps * scales * halfway)
            after = halfway + steps / 2 * scales * reached[:, 1:]
            before, kinetic = np.sum(momenta**2, axis=1) / 2, np.sum(after**2, axis=1) / 2
            error = kinetic - before + values[:, 0] - reached[:, 0]
            stable = (error < 1 + self.heating * before)[:, None]
            points, values = np.where(stable, trials, points), np.where(stable, reached, values)
            # A chain that is falling fast would climb the far side. It stops once it has passed the bottom.
            hot = (before > 2 * points.shape[1] + 10) & (kinetic < before)
            momenta = np.where(stable & ~hot[:, None], after, rng.standard_normal(points.shape))
            steps = np.where(stable, np.minimum(1.1 * steps, self.longest_step), steps / 2)
        return Approaching(points, values, scales, steps[:, 0], (*state.log_densities, values[:, 0].copy()))

    def arrived(self, state: Approaching) -> bool:
        if len(state.log_densities) < 2 * self.memory:
            return False
        earlier, later = np.mean(np.reshape(state.log_densities[-2 * self.memory :], (2, self.memory, -1)), axis=1)
        # In the typical set, the log density's own standard deviation is at least the root of D / 2.
        # The step's bias moves it too.
        dimension = state.points.shape[1]
        steady = np.abs(later - earlier) < 3 * np.sqrt(dimension / 2) + dimension * self.longest_step**2 / 8
        return bool(steady.all()) or len(state.log_densities) >= self.most_trajectories

    def _scales(self, state: Approaching, density: Density, rng: np.random.Generator, growth: float) -> Floats:
        """One step of Ruiz's equilibration, which gives each row of the scaled Hessian a norm of 1."""
        squares = np.zeros(state.points.shape)
        for _ in range(self.probes):
            probed = density(state.points + self.difference * state.scales * rng.standard_normal(squares.shape))
            changes = state.scales * (probed[:, 1:] - state.values[:, 1:]) / self.difference
            squares += np.where(np.isfinite(probed[:, :1]), changes**2, 1) / self.probes
        squares = np.maximum(squares, self.chance * np.median(squares, axis=0))
        scales = state.scales * np.minimum(squares**-0.25, growth)
        # Where the curvature vanishes, the gradient must not carry a coordinate much further than its own size.
        reach = np.maximum(np.abs(state.points), 1)
        return np.minimum(scales, np.minimum(np.sqrt(reach / np.abs(state.values[:, 1:])), 3 * reach))
