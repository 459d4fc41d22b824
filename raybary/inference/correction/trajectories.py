"""One move of Hamiltonian Monte Carlo for many chains in step, so that all cost the latency of one.

The integrator solves the motion in the metric's Gaussian exactly, as a rotation, and takes kicks only from what the
posterior adds to it (Casas, Sanz-Serna and Shaw, "Split Hamiltonian Monte Carlo revisited", 2022). A posterior that is
nearly Gaussian then needs a step or two in any dimension. For any other, the steps are short, and it is the leapfrog.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.inference.correction.low_rank import LowRank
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
    metric: Metric | LowRank,
    start: Floats,
    values: Floats,
    step: float,
    count: int,
    rng: np.random.Generator,
) -> Trajectories:
    # Now and then a chain takes much shorter steps, with which it can leave a narrow neck.
    steps = step * (1 - 0.9 * rng.random((len(start), 1)) ** 8)
    cos, sin, momenta = np.cos(steps), np.sin(steps), rng.standard_normal(start.shape)
    energies, errors = np.einsum("kd,kd->k", momenta, momenta) / 2 - values[:, 0], np.zeros(len(start))
    positions, middle, kicks = start, start, steps / 2 * (metric.pull(values[:, 1:]) + start)
    stopped, outside = np.zeros((2, len(start)), bool)
    with np.errstate(all="ignore"):
        for done in range(1, count + 1):
            # In place where that is possible: with many parameters, these passes cost as much as the gradients.
            momenta += kicks
            previous, positions = positions, cos * positions
            positions += np.multiply(sin, momenta, out=kicks)
            momenta *= cos
            momenta -= np.multiply(sin, previous, out=kicks)
            positions[stopped] = start[stopped]  # so that the model gets no absurd point
            values = density(metric.colour(positions))
            kicks = metric.pull(values[:, 1:])
            kicks += positions
            kicks *= steps / 2
            momenta += kicks
            outside |= ~stopped & (values[:, 0] == -np.inf) & (np.abs(errors) < 1)
            errors = np.einsum("kd,kd->k", momenta, momenta) / 2 - values[:, 0] - energies
            if (stopped := stopped | ~(errors < _DIVERGENT)).all():
                break
            middle = positions if done == count // 2 else middle
    acceptance = np.exp(-np.where(stopped, np.inf, errors).clip(min=0))
    return Trajectories(start, middle, positions, values, acceptance, stopped & ~outside, outside)
