"""The corrector: adaptive importance sampling of a density that is known only where it is asked for.

Every point is kept, and weighted against the mixture of all the proposals so far (Cornuet and others, "Adaptive
Multiple Importance Sampling", 2012). So a mode that one round found is not lost in the next. While the weights are too
uneven to fit the next proposal to, they are tempered.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.thinning import balanced_rows
from raybary.inference.statistics.mixture import (
    Mixture,
    blend,
    effective_number,
    fit_mixture,
    one_component,
    systematic,
)

LogDensity = Callable[[Floats], Floats]

_BATCH = 3000
_BUDGET = 52_000  # points in all, less those that the last moves may need
_SURPLUS = 4  # effective points for each draw, so that the draws can be chosen to be evenly spread
_KEPT = 0.2  # of a batch: the effective points that tempering leaves
_MOST_SWEEPS = 30


@dataclass(frozen=True, eq=False)
class Weighted:
    points: Floats
    log_densities: Floats
    masses: Floats
    """The importance weights, summing to 1."""
    proposal: Mixture
    """The last one."""

    @property
    def effective_size(self) -> float:
        return effective_number(self.masses)

    def tail_shape(self) -> float:
        """The Pareto k of the largest weights. Above 0.7, rare points decide the result (Vehtari and others, 2024)."""
        from scipy.stats import genpareto

        largest = np.sort(self.masses)[-int(3 * len(self.masses) ** 0.5) :]
        excess = largest[1:] - largest[0]
        return float(genpareto.fit(excess / excess.mean(), 0.1, floc=0)[0]) if excess.any() else 0.0


def weigh(
    log_density: LogDensity, start: Floats, cover: list[Mixture], size: int, rng: np.random.Generator
) -> Weighted:
    """Weighted points, enough for `size` draws if the budget allows.

    The first proposal is fitted to the draws in `start`. `cover` adds the other places where the mass may be.
    """
    wanted, budget = max(_SURPLUS * min(size, 2500), 2.5 * size, _BATCH), max(_BUDGET - 3 * size, 8 * size)
    even = np.ones(len(start))
    whole = one_component(start, even)
    elsewhere = [(0.3 / len(cover), one) for one in cover]
    proposal = blend([(0.55, fit_mixture(start, even, whole, rng)), (0.15, whole.widened(2)), *elsewhere])
    points, log_densities, log_proposed = start[:0], np.empty(0), np.empty(0)
    history: list[tuple[int, Mixture]] = []
    count = _BATCH
    while True:
        fresh = proposal.draw(rng, count)
        earlier = [np.log(drawn) + one.log_density(fresh) for drawn, one in history]
        log_proposed = np.append(log_proposed, np.logaddexp.reduce([np.full(count, -np.inf), *earlier]))
        points, log_densities = np.vstack((points, fresh)), np.append(log_densities, log_density(fresh))
        log_proposed = np.logaddexp(log_proposed, np.log(count) + proposal.log_density(points))
        history.append((count, proposal))
        if not np.isfinite(log_densities).any():
            return Weighted(points, log_densities, np.eye(1, len(points))[0], proposal)  # worth one draw, at best
        logs = log_densities - log_proposed
        effective = effective_number(masses := _tempered(logs, 1.0))
        if (effective >= wanted and len(history) > 1) or len(points) >= budget:
            return Weighted(points, log_densities, masses / masses.sum(), proposal)

        power = _power(logs, _KEPT * _BATCH)
        masses, last = _tempered(logs, power), whole
        whole = one_component(points, masses, guess=last.factors[0])
        fitted = fit_mixture(points, masses, whole, rng)
        parts = [(0.9, fitted), (0.07, fitted.widened(1.2)), (0.03, whole.widened(1.5))]
        proposal = blend(parts if power == 1 else [*parts, (0.15, _ahead(last, whole))])
        count = int(min(np.clip(1.2 * (wanted - effective), _BATCH, 4 * effective + _BATCH), budget - len(points)))
        count = count if power == 1 else min(count, _BATCH)


def equal_draws(weighted: Weighted, log_density: LogDensity, size: int, rng: np.random.Generator) -> Floats:
    """`size` distinct draws of equal mass. Where resampling repeats a point, Metropolis moves part its copies."""
    rows = balanced_rows(weighted.points, weighted.masses, size, rng)
    draws, log_densities = weighted.points[rows], weighted.log_densities[rows]
    copies = np.setdiff1d(np.arange(size), np.unique(rows, return_index=True)[1])
    for sweep in range(_MOST_SWEEPS):
        if not len(copies):
            break
        shapes = rng.permutation(systematic(weighted.proposal.shares, len(copies), rng))
        moved = draws[copies] + 0.5**sweep / draws.shape[1] ** 0.5 * weighted.proposal.steps(rng, shapes)
        accepted = rng.exponential(size=len(copies)) > log_densities[copies] - log_density(moved)
        draws[copies[accepted]], copies = moved[accepted], copies[~accepted]
    return rng.permutation(draws)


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
