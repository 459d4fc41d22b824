"""Seeded point clouds of several shapes. Each is scaled per axis, rotated at random and shifted."""

from collections.abc import Callable

import numpy as np
from scipy.stats import special_ortho_group

from raybary.common.arrays import Floats

Shape = Callable[[np.random.Generator, int, int], Floats]


def skewed(rng: np.random.Generator, count: int, dimension: int) -> Floats:
    """Standardised Gamma(4) coordinates."""
    return (rng.gamma(4.0, size=(count, dimension)) - 4.0) / 2.0


def clusters(rng: np.random.Generator, count: int, dimension: int) -> Floats:
    """Six tight Gaussians of unequal mass."""
    centres = rng.normal(size=(6, dimension))
    return centres[rng.choice(6, count, p=rng.dirichlet(np.full(6, 3.0)))] + 0.15 * rng.normal(size=(count, dimension))


def heavy_tails(rng: np.random.Generator, count: int, dimension: int) -> Floats:
    """Student's t with three degrees of freedom."""
    return rng.standard_t(3.0, size=(count, dimension))


def curves(rng: np.random.Generator, count: int, dimension: int) -> Floats:
    """A smooth arc, a hundredth as thick as it is long."""
    phases = rng.uniform(0.0, 2.0 * np.pi, dimension)
    along = rng.uniform(0.0, np.pi, (count, 1))
    return np.sin(along * rng.uniform(0.5, 2.0, dimension) + phases) + 0.01 * rng.normal(size=(count, dimension))


SHAPES: dict[str, Shape] = {"skewed": skewed, "clusters": clusters, "heavy tails": heavy_tails, "curves": curves}


def distortion(rng: np.random.Generator, dimension: int) -> Floats:
    return np.exp(rng.uniform(-0.5, 0.5, (dimension, 1))) * special_ortho_group.rvs(dimension, random_state=rng)


def clouds(shape: str, dimension: int, measures: int = 8, count: int = 4096, seed: int = 0) -> list[Floats]:
    rng = np.random.default_rng(seed)
    return [
        SHAPES[shape](rng, count, dimension) @ distortion(rng, dimension) + rng.normal(size=dimension)
        for _ in range(measures)
    ]


def uneven_clouds(shape: str, dimension: int, seed: int = 0) -> list[Floats]:
    """Eight, of 1,500 to 2,500 draws each."""
    counts = np.random.default_rng(seed).integers(1500, 2501, 8)
    return [cloud[:count] for cloud, count in zip(clouds(shape, dimension, 8, 2500, seed), counts, strict=True)]


def modes(dimension: int, apart: float, count: int = 5, seed: int = 0) -> Callable[[np.random.Generator, int], Floats]:
    """A sampler of unit Gaussians of unequal mass, whose centres are about `apart` from each other."""
    own = np.random.default_rng(seed)
    centres, shares = own.normal(size=(count, dimension)) * apart / dimension**0.5, own.dirichlet(np.full(count, 4.0))
    return lambda rng, draws: centres[rng.choice(count, draws, p=shares)] + rng.normal(size=(draws, dimension))


def subsets(count: int, dimension: int, draws: int = 2000, seed: int = 0) -> list[Floats]:
    """Powered subset posteriors: correlated, slightly skewed, and as far apart as chance would have them."""
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(dimension, dimension)) / dimension**0.5 + np.eye(dimension)
    shapes = ((rng.gamma(20, size=(draws, dimension)) - 20) / 20**0.5 for _ in range(count))
    return [(shape + rng.normal(size=dimension) * count**0.5) @ mixing for shape in shapes]
