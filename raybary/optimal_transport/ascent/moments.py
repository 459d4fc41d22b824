"""What a plan says of each cell: its mass, its centroid, and the axis along which to split it."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Plan
from raybary.optimal_transport.ascent.compiling.compiler import at, helper, kernel
from raybary.optimal_transport.ascent.neighbours.lists import squared_distance

_POWER_STEPS = 3


class Integrated(NamedTuple):
    """The result of an ascent that has no plan."""

    potentials: Floats
    masses: Floats
    centroids: Floats
    cost: float
    balanced: bool


def cell_moments(samples: Floats, points: Floats, plan: Plan) -> tuple[Floats, Floats, float]:
    """Masses, centroids and the plan's cost. An empty cell's centroid is its point."""
    masses, centroids = np.zeros(len(points)), np.zeros(points.shape)
    return masses, centroids, _accumulate(samples, points, plan, masses, centroids)


def principal_axes(samples: Floats, plan: Plan, masses: Floats, centroids: Floats) -> Floats:
    """Each cell's direction of most spread, one standard deviation long, by power iteration: no D × D matrix."""
    axes = np.zeros(centroids.shape)
    _iterate_axes(samples, plan, masses, centroids, axes, np.zeros(centroids.shape), np.zeros(len(masses)))
    return axes


@kernel
def _accumulate(samples: Floats, points: Floats, plan: Plan, masses: Floats, centroids: Floats) -> float:
    """Writes `masses` and `centroids`, and returns the plan's cost."""
    cost = 0.0
    for entry in range(len(plan.masses)):
        sample, cell, mass = at(plan.samples[entry]), at(plan.cells[entry]), plan.masses[entry]
        masses[cell] += mass
        cost += mass * squared_distance(samples, sample, points, cell)
        for axis in range(points.shape[1]):
            centroids[cell, axis] += mass * (samples[sample, axis] - points[cell, axis])
    for cell in range(len(masses)):
        for axis in range(points.shape[1]):
            centroids[cell, axis] = points[cell, axis] + (centroids[cell, axis] / masses[cell] if masses[cell] else 0.0)
    return cost


@kernel
def _iterate_axes(
    samples: Floats, plan: Plan, masses: Floats, centroids: Floats, axes: Floats, images: Floats, lengths: Floats
) -> None:
    """Writes `axes`, with `images` and `lengths` as scratch."""
    size, dimension = centroids.shape
    for entry in range(len(plan.masses)):  # start from the sample that adds most to the cell's variance
        sample, cell = at(plan.samples[entry]), at(plan.cells[entry])
        pull = plan.masses[entry] * squared_distance(samples, sample, centroids, cell)
        if pull > lengths[cell]:
            lengths[cell] = pull
            for axis in range(dimension):
                images[cell, axis] = samples[sample, axis] - centroids[cell, axis]
    _normalise(images, axes, lengths)
    for _ in range(_POWER_STEPS):
        for entry in range(len(plan.masses)):
            sample, cell, along = at(plan.samples[entry]), at(plan.cells[entry]), 0.0
            for axis in range(dimension):
                along += (samples[sample, axis] - centroids[cell, axis]) * axes[cell, axis]
            along *= plan.masses[entry] / masses[cell]
            for axis in range(dimension):
                images[cell, axis] += along * (samples[sample, axis] - centroids[cell, axis])
        _normalise(images, axes, lengths)
    for cell in range(size):
        for axis in range(dimension):
            axes[cell, axis] *= np.sqrt(lengths[cell])


@helper
def _normalise(images: Floats, directions: Floats, lengths: Floats) -> None:
    """Move each row of `images` into its direction and length, and clear it."""
    for cell in range(len(images)):
        largest, total = 1e-300, 0.0
        for value in images[cell]:
            largest = max(largest, abs(value))
        for value in images[cell]:
            total += (value / largest) ** 2  # the rows are variances, whose squares could overflow
        lengths[cell] = largest * np.sqrt(total)
        for axis in range(images.shape[1]):
            directions[cell, axis] = images[cell, axis] / lengths[cell] if total > 0 else 0.0
            images[cell, axis] = 0.0
