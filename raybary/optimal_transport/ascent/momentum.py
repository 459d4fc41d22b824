"""The paper's ascent (Algorithm 1): heavy-ball steps on the potentials, each from a fresh batch of draws."""

from collections.abc import Callable

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud
from raybary.optimal_transport.ascent.moments import Integrated, cell_moments
from raybary.optimal_transport.ascent.neighbours.cells import c_transform

_MOMENTUM = 0.9  # the paper's β
_STEP = 0.1  # its α, in a cell's depth per quota of mass, so that it suits any scale and size
_WINDOW = 20  # steps between tests of the gradient
_MOST_WINDOWS = 10


def ascend_with_momentum(draw: Callable[[], Cloud], cells: Cloud, potentials: Floats, threads: int = 1) -> Integrated:
    """Step until the gradient is no larger than sampling noise would make it, or up to the cap.

    Returns means over the last steps, which are far less noisy than any one of them.
    """
    velocity, step = np.zeros(len(cells)), _STEP
    for _ in range(_MOST_WINDOWS):
        total_potentials, masses, sums = np.zeros(len(cells)), np.zeros(len(cells)), np.zeros_like(cells.points)
        dual = squared_gradient = 0.0
        for index in range(_WINDOW):
            batch = draw()
            state = c_transform(batch, cells, potentials, threads)
            if index == 0:
                steps = step * state.depths() / cells.masses
            _, centroids, _ = cell_moments(batch.points, cells.points, state.plan())
            total_potentials += potentials
            masses += state.masses / _WINDOW
            sums += state.masses[:, None] * centroids / _WINDOW
            dual += state.dual / _WINDOW
            squared_gradient += float(state.gradient @ state.gradient) / _WINDOW
            velocity = _MOMENTUM * velocity + steps * state.gradient
            potentials = potentials + velocity
        noise = 1.0 / len(batch)  # the expected squared gradient of one batch, at perfect potentials
        drifting = np.sum((cells.masses - masses) ** 2) > noise / _WINDOW
        oscillating = squared_gradient > 3 * noise
        if not drifting and not oscillating:
            break
        if oscillating and squared_gradient > 4 * np.sum((cells.masses - masses) ** 2):
            step /= 2
    centroids = np.divide(sums, masses[:, None], out=cells.points.copy(), where=masses[:, None] > 0)
    return Integrated(total_potentials / _WINDOW, masses, centroids, dual, balanced=not (drifting or oscillating))
