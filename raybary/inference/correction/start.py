"""Where the corrector looks first: around the uncorrected draws, and around the subsets' own."""

from functools import partial

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.preprocessing import Reader, Space, Subsets
from raybary.inference.statistics.draws import thinned
from raybary.inference.statistics.mixture import Mixture, fit_mixture, one_component
from raybary.measures import Table

_COVERED = 12  # subsets
_ROWS, _COMPONENTS = 800, 8  # of each


def first_guess(subsets: Subsets, draws: Floats, rng: np.random.Generator) -> Floats:
    """The uncorrected draws. If they are too few to show a covariance, draws of the product's Gaussians join them."""
    dimension = len(subsets.coordinates.free_names)
    if (missing := max(300, 2 * dimension) - len(draws)) <= 0:
        return draws
    products = [mode.frame.product() for mode in subsets.modes]
    added = [one.mean + rng.standard_normal((missing, dimension)) @ one.factor.T for one in products]
    return rng.permutation(np.vstack((draws, subsets.coordinates.back(np.vstack(added))[0])))


def cover(subsets: Subsets, space: Space, seed: int) -> list[Mixture]:
    """Mixtures that some owners fit to their draws. Weights cannot show a mode that was never proposed."""
    questions = [partial(_fitted, reader, space, (seed, j)) for j, reader in enumerate(subsets.columns.readers)]
    return [mixture for mixture in subsets.owners.inspect_some(questions, _COVERED) if mixture]


def _fitted(reader: Reader, space: Space, seed: tuple[int, int], table: Table) -> Mixture | None:
    table, rng = reader(table), np.random.default_rng(seed)
    points = space.points(thinned(table, min(len(table.values), _ROWS)), rng)
    try:
        return fit_mixture(points, even := np.ones(len(points)), one_component(points, even), rng, _COMPONENTS)
    except np.linalg.LinAlgError:  # too few draws, or a chain that never moved
        return None
