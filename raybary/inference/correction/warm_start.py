"""An earlier fit's draws, as the start for a fit of more rows. A poor start only costs time.

With the new gradients at those draws, the metric is known far better than a warm-up could afford to learn it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction import low_rank
from raybary.inference.correction.bridging import in_batches
from raybary.inference.correction.corrected import Corrected, Host
from raybary.inference.correction.from_warm_up import CHAINS, WARM_UP, standardised_chains
from raybary.inference.correction.gradients import Target
from raybary.inference.correction.hamiltonian import Chains, Hamiltonian
from raybary.inference.correction.jumps import Overlaid
from raybary.inference.correction.low_rank import LowRank
from raybary.inference.correction.metric import Metric, dense_metric, fisher_scales
from raybary.inference.correction.standardising import Standardising, non_centred_effects
from raybary.inference.correction.tuning import QUARTER_TURN
from raybary.storage.formats.columns.names import split_name

_MOST_DRAWS, _MOST_NUMBERS, _FEWEST_DRAWS = 1000, 2**21, 30
_DRAWS_EACH = 0.6  # for each coordinate, which a dense metric needs. With their gradients they then span the space


@dataclass(frozen=True, eq=False)
class WarmStart:
    names: Sequence[str]
    """Of the coordinates, with the groups' labels."""
    points: Floats
    """Draws, in unconstrained space."""
    from_warm_up: bool
    """Whether the earlier fit had no use for a mode. Otherwise a few draws serve, as starts for the climbs."""

    @classmethod
    def of(cls, names: Sequence[str], draws: Floats, *, from_warm_up: bool) -> Self:
        count = int(np.clip(_MOST_NUMBERS // len(names), _FEWEST_DRAWS, _MOST_DRAWS)) if from_warm_up else 2
        return cls(names, draws[:: -(-len(draws) // count)].astype(np.float64), from_warm_up)

    def moved_to(self, names: Sequence[str]) -> Self | None:
        """In these coordinates, or None if they have a variable that it lacks."""
        places, elements = {name: place for place, name in enumerate(self.names)}, defaultdict(list)
        for name, place in places.items():
            elements[split_name(name)[0]].append(place)
        if not all(siblings := [elements.get(split_name(name)[0], []) for name in names]):
            return None
        points, rng = self.points[:, [places.get(name, 0) for name in names]], np.random.default_rng(0)
        for column in (column for column, name in enumerate(names) if name not in places):
            # The effects of groups that are picked at random are draws from their population.
            picked = [siblings[column][index] for index in rng.integers(len(siblings[column]), size=len(points))]
            points[:, column] = self.points[np.arange(len(points)), picked]
        return replace(self, names=names, points=points)


@np.errstate(all="ignore")
def from_earlier_draws(density: Target, start: WarmStart, size: int, run: Host, seed: int) -> Corrected | None:
    """The warm-up still runs, and ends as soon as it changes nothing. None if these draws cannot serve."""
    if not start.from_warm_up or len(start.points) < _FEWEST_DRAWS // 2:
        return None
    sampler = Hamiltonian(size, density.target_accept, CHAINS, replace(WARM_UP, first_length=QUARTER_TURN))
    firsts = np.linspace(0, len(start.points) - 1, sampler.count).astype(np.int64)
    if not np.isfinite(values := density(start.points[firsts])).all():
        return None
    standardising = Standardising(non_centred_effects(density, start.points[firsts], values))
    points = standardising.standardise(start.points)

    def chains(overlaid: Overlaid) -> Chains:
        values = in_batches(partial(standardising.standardised, density), points)
        possible = np.isfinite(values[:, 0])
        return sampler.init(overlaid, _metric(points[possible], values[possible, 1:]), points[firsts], points[0])

    return standardised_chains(sampler, chains, standardising, density, "from the earlier fit", run, seed)


def _metric(points: Floats, gradients: Floats) -> Metric | LowRank:
    if len(points) >= max(_DRAWS_EACH * points.shape[1], _FEWEST_DRAWS):
        return dense_metric(points, gradients)
    diagonal = LowRank.diagonal(points.mean(axis=0), fisher_scales(points, gradients))
    return low_rank.improved(diagonal, points, gradients, np.arange(len(points)) < len(points) // 3)
