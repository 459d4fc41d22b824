"""Where an earlier fit's chains ended, for a fit of more rows to start from. A poor start only costs time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.correction.corrected import Corrected, Host
from raybary.inference.correction.from_warm_up import CHAINS, WARM_UP, standardised_chains
from raybary.inference.correction.gradients import Target
from raybary.inference.correction.hamiltonian import Chains, Hamiltonian
from raybary.inference.correction.jumps import Overlaid
from raybary.inference.correction.low_rank import LowRank
from raybary.inference.correction.standardising import Standardising, non_centred_effects
from raybary.inference.correction.tuning import Tuning
from raybary.storage.formats.columns.names import split_name


@dataclass(frozen=True, eq=False)
class WarmStart:
    names: Sequence[str]
    """Of the coordinates, with the groups' labels."""
    points: Floats
    """A few draws, in unconstrained space."""
    tuning: Tuning | None
    """If the chains found it in their own warm-up. The curvature at a mode is cheap to find again."""

    @classmethod
    def of(cls, names: Sequence[str], corrected: Corrected) -> Self:
        tuning, draws = corrected.adapted and corrected.adapted.tuning, corrected.draws
        points = draws[np.linspace(0, len(draws) - 1, CHAINS).astype(np.int64)]
        return cls(names, points, tuning if tuning and isinstance(tuning.metric, LowRank) else None)

    def moved_to(self, names: Sequence[str]) -> Self | None:
        """In these coordinates, or None if they have a variable that it lacks. A new group copies another's numbers."""
        places, elements = {name: place for place, name in enumerate(self.names)}, defaultdict(list)
        for name, place in places.items():
            elements[split_name(name)[0]].append(place)
        if not all(siblings := [elements[split_name(name)[0]] for name in names]):
            return None
        pairs = enumerate(zip(names, siblings, strict=True))
        sources = np.array([places.get(name, others[j % len(others)]) for j, (name, others) in pairs])
        tuning = self.tuning and _moved(self.tuning, sources, np.array([name in places for name in names]))
        return type(self)(names, self.points[:, sources], tuning)


@np.errstate(all="ignore")
def from_earlier_chains(density: Target, start: WarmStart, size: int, run: Host, seed: int) -> Corrected | None:
    """The warm-up goes on from where it ended, until it changes nothing. None if the new rows rule the start out."""
    if start.tuning is None or not np.isfinite((values := density(start.points))[:, 0]).all():
        return None
    sampler = Hamiltonian(size, density.target_accept, CHAINS, replace(WARM_UP, first_steps=WARM_UP.most_steps))
    standardising = Standardising(non_centred_effects(density, start.points, values))
    points = np.resize(standardising.standardise(start.points), (sampler.count, len(start.names)))
    tuning = replace(start.tuning, target_accept=density.target_accept or start.tuning.target_accept, windows=1)

    def resumed(overlaid: Overlaid) -> Chains:
        return replace(sampler.init(overlaid, tuning.metric, points, points[0]), tuning=tuning)

    return standardised_chains(sampler, resumed, standardising, density, "from the earlier fit", run, seed)


def _moved(tuning: Tuning, sources: Integers, known: Mask) -> Tuning:
    metric = tuning.metric
    assert isinstance(metric, LowRank)
    axes, stretches = metric.axes[:, sources] * known, metric.stretches
    if len(stretches):  # without some of the old coordinates, the axes are orthonormal no longer
        axes = np.linalg.qr(axes.T)[0].T
    moved = LowRank(metric.centre[sources], metric.scales[sources], axes, stretches[: len(axes)])
    return Tuning(moved, tuning.step, tuning.length, tuning.target_accept)
