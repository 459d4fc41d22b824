"""From the chosen method's points to draws of every parameter."""

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.combination.alternatives import ALTERNATIVES
from raybary.inference.combination.barycenter import rescaled
from raybary.inference.preprocessing.subsets import Subsets


def combined_draws(subsets: Subsets, barycenter: Floats | None, rng: np.random.Generator) -> tuple[Floats, list[str]]:
    """The draws in a random order, and a warning if many had to be forced inside their bounds."""
    if barycenter is not None:
        points = rescaled(barycenter, subsets, rng)
        for position, discrete in subsets.discrete.items():
            points[:, position] = discrete.with_ranks_of(points[:, position])
    elif subsets.modes:
        points = ALTERNATIVES[subsets.settings.method](subsets, rng)
    else:
        points = np.empty((subsets.size, 0))
    return subsets.coordinates.back(rng.permutation(points))
