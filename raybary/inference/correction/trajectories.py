"""One move of Hamiltonian Monte Carlo for many chains in step, so that all cost the latency of one.

The integrator solves the motion in the metric's Gaussian exactly, as a rotation, and takes kicks only from what the
posterior adds to it (Casas, Sanz-Serna and Shaw, "Split Hamiltonian Monte Carlo revisited", 2022). A posterior that is
nearly Gaussian then needs a step or two in any dimension. For any other, the steps are short, and it is the leapfrog.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.inference.correction.metric import Metric

_DIVERGENT = 1000.0  # the error in the energy, as in Stan


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Each array has a row for each chain. Positions are whitened."""

    start: Floats
    middle: Floats
    end: Floats
    values: Floats
    """The log density and its gradient at the end."""
    acceptance: Floats
    divergent: Mask
    outside: Mask
    """Left the support, which is a rejection but no fault of the step."""


def integrate(
    density: Callable[[Floats], Floats],
    metric: Metric,
    start: Floats,
    values: Floats,
    step: float,
    count: int,
    rng: np.random.Generator,
) -> Trajectories:
    # Now and then a chain takes much shorter steps, with which it can leave a narrow neck.
    steps = step * (1 - 0.9 * rng.random((len(start), 1)) ** 8)
    cos, sin, momenta = np.cos(steps), np.sin(steps), rng.standard_normal(start.shape)
    energies, errors = np.sum(momenta**2, axis=1) / 2 - values[:, 0], np.zeros(len(start))
    positions, middle, forces = start, start, values[:, 1:] @ metric.factor + start
    stopped, outside = np.zeros((2, len(start)), bool)
    with np.errstate(all="ignore"):
        for done in range(1, count + 1):
            momenta = momenta + steps / 2 * forces
            positions, momenta = cos * positions + sin * momenta, cos * momenta - sin * positions
            positions[stopped] = start[stopped]  # so that the model gets no absurd point
            values = density(metric.colour(positions))
            forces = values[:, 1:] @ metric.factor + positions
            momenta = momenta + steps / 2 * forces
            outside |= ~stopped & (values[:, 0] == -np.inf) & (np.abs(errors) < 1)
            errors = np.sum(momenta**2, axis=1) / 2 - values[:, 0] - energies
            if (stopped := stopped | ~(errors < _DIVERGENT)).all():
                break
            middle = positions if done == count // 2 else middle
    acceptance = np.exp(-np.where(stopped, np.inf, errors).clip(min=0))
    return Trajectories(start, middle, positions, values, acceptance, stopped & ~outside, outside)


def length_factor(window: list[Trajectories]) -> float:
    """Whether longer or shorter trajectories would mix the slowest coordinate at less cost, from those at half length.

    That coordinate is chosen on half of the chains and measured on the other half, or noise would decide.
    """
    start, middle, end, weights = (
        np.array([getattr(moves, name) for moves in window]) for name in ("start", "middle", "end", "acceptance")
    )
    jumps = np.zeros((2, 2, start.shape[2]))  # by half of the chains and by length: 1 less the autocorrelation
    for half in (0, 1):
        weight = weights[:, half::2, None] / (weights[:, half::2].sum() + 1e-300)
        for length, reached in enumerate((middle, end)):
            squares = np.where(weight > 0, reached[:, half::2] - start[:, half::2], 0) ** 2
            jumps[half, length] = np.sum(weight * squares, axis=(0, 1)) / (2 * start.var(axis=(0, 1)) + 1e-300)
    at_middle, at_end = (jumps[0, :, jumps[1, 1].argmin()] + jumps[1, :, jumps[0, 1].argmin()]) / 2
    # Doubling the length doubles the cost. It doubles a random walk's squared jump, and quadruples a straight one.
    if at_end < 0.6 and at_end > 2.3 * at_middle:
        return 1.6
    return 1 / 1.6 if at_end < 1.5 * at_middle else 1.0
