"""Where new points start when a finished barycenter grows."""

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats


def with_new_points(points: Floats, count: int, seed: int) -> Floats:
    """The old points, then `count` new ones, each beside an old one, and those taken evenly through the cloud.

    The paper draws a new point uniformly from the whole space. One drawn beside the old points starts near the support,
    and in the same proportions.
    """
    rng = np.random.default_rng(seed)
    tree = KDTree(points, leafsize=1)
    parents = points[tree.indices[((np.arange(count) + rng.random()) * len(points) / count).astype(int)]]
    # One point gives no scale, and needs none: its children's first ascent depends on their directions alone.
    spacing = tree.query(parents, k=[2])[0] if len(points) > 1 else np.abs(points).max() * 1e-3 or 1.0
    directions = rng.normal(size=parents.shape)
    return np.vstack((points, parents + 0.4 * spacing * directions / np.linalg.norm(directions, axis=1, keepdims=True)))
