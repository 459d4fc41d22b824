"""Uniform distributions on boxes and curves. Each is a sampler: raybary calls it with a generator and a count."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Box:
    """The unit square or cube with this lowest corner."""

    corner: tuple[float, ...]

    def __call__(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.corner + rng.random((count, len(self.corner)))

    def lattice(self, count: int) -> np.ndarray:
        """About `count` evenly spread points, which stand in for the box where a method cannot sample."""
        dimension = len(self.corner)
        side = round(count ** (1 / dimension))
        return self.corner + (np.indices([side] * dimension).reshape(dimension, -1).T + 0.5) / side


@dataclass(frozen=True)
class Curve:
    """The path through these vertices, with mass in proportion to length."""

    vertices: np.ndarray

    def __call__(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.at(rng.random(count))

    def lattice(self, count: int) -> np.ndarray:
        return self.at((np.arange(count) + 0.5) / count)

    def at(self, shares: np.ndarray) -> np.ndarray:
        lengths = np.r_[0, np.linalg.norm(np.diff(self.vertices, axis=0), axis=1).cumsum()]
        return np.column_stack([np.interp(shares * lengths[-1], lengths, column) for column in self.vertices.T])
