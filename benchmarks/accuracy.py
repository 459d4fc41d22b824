"""How near the points come to known barycenters. Nothing here is timed: python -m benchmarks.accuracy"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import special_ortho_group

import raybary
from benchmarks.measuring import print_table
from raybary.common.arrays import Floats

SIZES = (16, 64, 256, 1024)
WEIGHTS = (0.1, 0.2, 0.3, 0.4)


def rates() -> Iterator[list[object]]:
    """The barycenter of two unit cubes is the middle one, for which a fine grid stands in."""
    for dimension in (1, 2, 3):
        cubes = [lambda rng, count, at=at, shape=(dimension,): at + rng.random((count, *shape)) for at in (-0.5, 0.5)]
        side = round(2 ** (18 / dimension))
        middle = (np.indices((side,) * dimension).reshape(dimension, -1).T + 0.5) / side
        distances = [raybary.transport(raybary.barycenter(cubes, size).points, middle).cost ** 0.5 for size in SIZES]
        slope = np.polyfit(np.log(SIZES), np.log(distances), 1)[0]
        yield [dimension, *(f"{distance:.2g}" for distance in distances), f"{slope:.2f}", f"{-1 / dimension:.2f}"]


def root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def unexplained(points: Floats, covariance: Floats) -> str:
    """BW2-UVP: the squared Bures-Wasserstein distance to the truth, as a percentage of its variance."""
    found, half = np.cov(points.T, bias=True), root(covariance)
    distance = np.sum(points.mean(axis=0) ** 2) + np.trace(found + covariance - 2 * root(half @ found @ half))
    return f"{100 * distance / np.trace(covariance):.2g}%"


def location_scatter() -> Iterator[list[object]]:
    bases = (
        lambda rng, shape: rng.normal(size=shape),
        lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
    )
    for dimension in (2, 4, 8, 16, 32, 64, 128):
        rotations = special_ortho_group.rvs(dimension, size=4, random_state=0)
        maps = [rotation.T * np.geomspace(0.5, 2, dimension) @ rotation for rotation in rotations]
        truth = np.eye(dimension)
        for _ in range(100):
            half = root(truth)
            truth = sum(weight * root(half @ one @ one @ half) for weight, one in zip(WEIGHTS, maps, strict=True))
        row: list[object] = [dimension]
        for base in bases:
            laws = [lambda rng, count, base=base, one=one: base(rng, (count, len(one))) @ one for one in maps]
            raw = raybary.barycenter(laws, 1000, weights=WEIGHTS, batch=32_000, iterations=10)
            fitted = raybary.combine(
                laws, likelihood="powered", subset_sizes=WEIGHTS, moments="barycenter", iterations=2
            )
            mapped = raw.map(laws[0](np.random.default_rng(1), 100_000), 0)
            row += [unexplained(points, truth) for points in (raw.points, mapped, fitted.draws)]
        yield row


def map_errors() -> Iterator[list[object]]:
    """The second input is a convex function's gradient at draws of the first, so the true map is halfway to that."""
    import ot

    for dimension, count, size in ((2, 2000, 200), (5, 5000, 300), (10, 5000, 1000), (50, 5000, 51), (768, 3000, 1000)):
        rng, row = np.random.default_rng(0), [dimension, f"{count:,}", f"{size:,}"]
        rotation = special_ortho_group.rvs(dimension, random_state=rng)
        stretch, bent = rotation.T * np.geomspace(0.5, 2, dimension) @ rotation, np.arange(dimension) < 2
        for bend in (0, 1):
            first, other, rows = rng.normal(size=(3, count, dimension))
            second, moved = (one @ stretch + bend * bent * np.exp(0.7 * one) for one in (other, rows))
            jacobian, shift = ot.gaussian.empirical_bures_wasserstein_mapping(first, second)
            maps = raybary.barycenter([first, second], size).map(rows, 0), (rows + rows @ jacobian + shift) / 2
            truth = (rows + moved) / 2
            row += [f"{np.mean((mapped - truth) ** 2) / truth.var(axis=0).mean():.3%}" for mapped in maps]
        yield row


if __name__ == "__main__":
    print_table(["D", *(f"m = {size:,}" for size in SIZES), "Slope", "−1/D"], rates())
    titles = [f"{law}, {kind}" for law in ("Gaussian", "Uniform") for kind in ("raw", "mapped", "moments")]
    print_table(["D", *titles], location_scatter())
    print_table(["D", "Draws", "Size", "Gaussian: raybary", "POT", "Curved: raybary", "POT"], map_errors())
    if data := os.environ.get("RAYBARY_TEST_DATA"):
        files = sorted(Path(data).glob("ellipses/input_*.csv"))
        print(f"Nested ellipses: lower bound on the summed W2² {len(files) * raybary.lower_bound(files):.6f}")
        for masses in ("equal", "free"):
            ellipses = raybary.barycenter(files, 1625, masses=masses)
            print(f"Nested ellipses, 1,625 points of {masses} masses: summed W2² {ellipses.distances.sum():.6f}")
