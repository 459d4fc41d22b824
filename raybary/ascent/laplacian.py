"""A weighted graph over the cells, and the linear systems that its Laplacian sets."""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Integers
from raybary.ascent.compiler import at, helper, kernel

_CONJUGATE_STEPS = 300


class Laplacian(NamedTuple):
    first: Integers  # the two cells of each edge
    second: Integers
    strengths: Floats

    def merged(self, size: int) -> "Laplacian":
        """With one edge for each pair of cells."""
        keys = np.minimum(self.first, self.second) * size + np.maximum(self.first, self.second)
        pairs, edge = np.unique(keys, return_inverse=True)
        return Laplacian(pairs // size, pairs % size, np.bincount(edge, self.strengths, len(pairs)).astype(np.float64))

    def head(self, count: int) -> "Laplacian":
        return Laplacian(self.first[:count], self.second[:count], self.strengths[:count])

    def joined(self, other: "Laplacian") -> "Laplacian":
        return Laplacian(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def solve(self, stiffness: Floats, gradient: Floats) -> Floats:
        """Roughly, the step for which (Laplacian + diag(stiffness)) step = gradient."""
        step = np.zeros(len(gradient))
        _solve(self, stiffness, gradient, step, np.empty((4, len(gradient))))
        return step


@kernel
def _solve(laplacian: Laplacian, stiffness: Floats, gradient: Floats, step: Floats, scratch: Floats) -> None:
    """Conjugate gradients, scaled by the diagonal. Writes `step` and `scratch`."""
    diagonal, residual, direction, image = scratch[0], scratch[1], scratch[2], scratch[3]
    for cell in range(len(step)):
        diagonal[cell], residual[cell], direction[cell] = stiffness[cell], gradient[cell], 0.0
    for edge in range(len(laplacian.strengths)):
        diagonal[laplacian.first[edge]] += laplacian.strengths[edge]
        diagonal[laplacian.second[edge]] += laplacian.strengths[edge]
    previous, enough = np.inf, 0.0
    for _ in range(_CONJUGATE_STEPS):
        remaining = 0.0
        for cell in range(len(step)):
            remaining += residual[cell] * residual[cell] / diagonal[cell]
        enough = max(enough, 1e-3 * remaining)
        if remaining <= enough:
            return
        for cell in range(len(step)):
            direction[cell] = residual[cell] / diagonal[cell] + remaining / previous * direction[cell]
        length = remaining / _apply(laplacian, stiffness, direction, image)
        for cell in range(len(step)):
            step[cell] += length * direction[cell]
            residual[cell] -= length * image[cell]
        previous = remaining


@helper
def _apply(laplacian: Laplacian, stiffness: Floats, direction: Floats, image: Floats) -> float:
    """Fill `image` with the matrix times `direction`, and return the curvature along it."""
    curvature = 0.0
    for cell in range(len(image)):
        image[cell] = stiffness[cell] * direction[cell]
        curvature += image[cell] * direction[cell]
    for edge in range(len(laplacian.strengths)):
        first, second = at(laplacian.first[edge]), at(laplacian.second[edge])
        difference = direction[first] - direction[second]
        flow = laplacian.strengths[edge] * difference
        image[first] += flow
        image[second] -= flow
        curvature += flow * difference
    return curvature
