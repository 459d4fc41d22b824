"""Adaptive importance sampling of a density that is known only where it is asked for.

Every point is kept, and weighted against the mixture of all the proposals so far (Cornuet and others, "Adaptive
Multiple Importance Sampling", 2012). So a mode that one round found is not lost in the next. While the weights are too
uneven to fit the next proposal to, they are tempered.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.thinning import balanced_rows
from raybary.inference.statistics.evidence import LogEvidence, from_weights
from raybary.inference.statistics.mixture import (
    Mixture,
    blend,
    effective_number,
    fit_mixture,
    one_component,
    systematic,
)

LogDensity = Callable[[Floats], Floats]
_MANY_ROWS = 50_000  # with more, the points cost more than compiling does, and fewer are taken


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    points: Floats
    log_densities: Floats
    log_proposals: Floats
    """At each point, the logarithm of the sum of all the proposals so far, each times its number of points."""
    weights: Floats
    """The importance weights, summing to 1."""
    history: tuple[tuple[int, Mixture], ...]
    proposal: Mixture
    """The next one, or the last when it is done."""
    moments: Mixture
    """The last fit with one component."""
    count: int
    """How many points the next step draws."""

    @property
    def done(self) -> bool:
        return self.count == 0

    @property
    def effective_size(self) -> float:
        return effective_number(self.weights)

    @property
    def evidence(self) -> LogEvidence:
        return from_weights(self.log_densities - self.log_proposals)


@dataclass(frozen=True)
class ImportanceSampler:
    size: int
    """How many draws are wanted."""
    batch: int = 3000
    """The fewest points in a step: enough to fit a mixture to."""
    budget: int = 52_000
    """The most points for a small `size`, with those that the Metropolis moves may need."""
    least: int = 3000
    """Effective points, however small the `size`."""
    surplus: float = 4
    """Effective points for each draw, so that the draws can be chosen to be evenly spread."""
    large_size: int = 2500
    large_surplus: float = 2.5
    """Past `large_size` the Monte Carlo error is small anyway, and this only keeps most draws distinct."""
    tempered_share: float = 0.2
    """Of a batch: the effective points that tempering leaves."""
    sweeps: int = 30
    """The most Metropolis moves for a repeated draw. Each is half as long as the last."""
    patience: int = 1000
    least_efficiency: float = 0.01
    """After `patience` steps, it gives up if a step adds fewer effective points than this share of its own."""

    @classmethod
    def suited_to(cls, size: int, dimension: int, *, has_gradients: bool, rows: int = 0) -> Self:
        """A proposal takes more points to fit as the dimension grows, and chains are then the better way."""
        if not has_gradients:
            return cls(size, patience=max(1200 // dimension, 3))
        sampler = cls(size, patience=100 // dimension, least_efficiency=0.15)
        thrifty = replace(sampler, batch=600, surplus=1.15, large_surplus=1.15, least=1150)
        return thrifty if rows > _MANY_ROWS else sampler

    def init(self, start: Floats | Mixture, cover: list[Mixture], rng: np.random.Generator) -> WeightedPoints:
        """The first proposal is `start`, or is fitted to those draws. `cover` adds other places where mass may be."""
        none = np.empty(0)
        if isinstance(start, Mixture):
            proposal, first = blend([(0.95, start), (0.05, start.widened(1.5))]), start.heaviest()
            return WeightedPoints(start.means[:0], none, none, none, (), proposal, first, self.batch)
        moments = one_component(start, even := np.ones(len(start)))
        elsewhere = [(0.3 / len(cover), mixture) for mixture in cover]
        proposal = blend([(0.55, fit_mixture(start, even, moments, rng)), (0.15, moments.widened(2)), *elsewhere])
        return WeightedPoints(start[:0], none, none, none, (), proposal, moments, self.batch)

    def step(self, state: WeightedPoints, log_density: LogDensity, rng: np.random.Generator) -> WeightedPoints:
        """Draw from the proposal and weight all the points. Then adapt the proposal, unless they are enough."""
        proposal, count = state.proposal, state.count
        fresh = proposal.draw(rng, count)
        earlier = [np.log(drawn) + mixture.log_density(fresh) for drawn, mixture in state.history]
        points, log_densities = np.vstack((state.points, fresh)), np.append(state.log_densities, log_density(fresh))
        log_proposals = np.append(state.log_proposals, np.logaddexp.reduce([np.full(count, -np.inf), *earlier]))
        log_proposals = np.logaddexp(log_proposals, np.log(count) + proposal.log_density(points))
        log_weights, history = log_densities - log_proposals, (*state.history, (count, proposal))
        possible = np.isfinite(log_densities).any()
        weights = _tempered(log_weights, 1.0) if possible else np.eye(1, len(points))[0]  # worth one draw, at best
        gain = effective_number(weights) - (state.effective_size if state.history else 0)
        state = WeightedPoints(
            points, log_densities, log_proposals, weights / weights.sum(), history, proposal, state.moments, 0
        )
        wanted = max(self.surplus * min(self.size, self.large_size), self.large_surplus * self.size, self.least)
        left, effective = max(self.budget - 3 * self.size, 8 * self.size) - len(points), effective_number(weights)
        stalled = len(history) >= self.patience and gain < self.least_efficiency * count
        if not possible or (effective >= wanted and len(history) > 1) or left <= 0 or stalled:
            return state
        count = int(min(np.clip(1.2 * (wanted - effective), self.batch, 4 * effective + self.batch), left))
        return self._adapted(state, log_weights, count, rng)

    def draws(self, state: WeightedPoints, log_density: LogDensity, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """`size` distinct draws of equal weight, and their log densities. Metropolis moves part a point's copies."""
        rows = balanced_rows(state.points, state.weights, self.size, rng)
        draws, log_densities = state.points[rows], state.log_densities[rows]
        copies = np.setdiff1d(np.arange(self.size), np.unique(rows, return_index=True)[1])
        for sweep in range(self.sweeps):
            if not len(copies):
                break
            components = rng.permutation(systematic(state.proposal.shares, len(copies), rng))
            moved = draws[copies] + 0.5**sweep / draws.shape[1] ** 0.5 * state.proposal.steps(rng, components)
            accepted = rng.exponential(size=len(copies)) > log_densities[copies] - (reached := log_density(moved))
            draws[copies[accepted]], log_densities[copies[accepted]] = moved[accepted], reached[accepted]
            copies = copies[~accepted]
        order = rng.permutation(self.size)
        return draws[order], log_densities[order]

    def _adapted(
        self, state: WeightedPoints, log_weights: Floats, count: int, rng: np.random.Generator
    ) -> WeightedPoints:
        power = _power(log_weights, self.tempered_share * self.batch)
        moments = one_component(state.points, weights := _tempered(log_weights, power), guess=state.moments.factors[0])
        fitted = fit_mixture(state.points, weights, moments, rng)
        components = [(0.9, fitted), (0.07, fitted.widened(1.2)), (0.03, moments.widened(1.5))]
        if power < 1:
            components, count = [*components, (0.15, _ahead(state.moments, moments))], min(count, self.batch)
        return replace(state, proposal=blend(components), moments=moments, count=count)


def _tempered(logs: Floats, power: float) -> Floats:
    return np.exp(power * (logs - logs.max()))


def _power(logs: Floats, effective: float) -> float:
    """The highest power of the weights, up to 1, that leaves this many effective points."""
    logs = logs[np.isfinite(logs)]
    effective, low, high = min(effective, len(logs) / 2), -40.0, 0.0
    if effective_number(_tempered(logs, 1.0)) >= effective:
        return 1.0
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if effective_number(_tempered(logs, np.exp(middle))) >= effective else (low, middle)
    return float(np.exp(low))


def _ahead(last: Mixture, present: Mixture) -> Mixture:
    """Stretched along the last move and beyond it, so that a long way takes few rounds."""
    move, factor = present.means - last.means, present.factors[0]
    return replace(
        present, means=present.means + move, factors=np.linalg.qr(np.vstack((factor.T, 1.5 * move)))[1].T[None]
    )
