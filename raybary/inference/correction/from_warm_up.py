"""The posterior of a model with group effects, whose joint mode is no guide. No D by D matrix is formed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.approach import Approach
from raybary.inference.correction.chains import finished
from raybary.inference.correction.corrected import Corrected, Host
from raybary.inference.correction.gradients import Differentiable, Target
from raybary.inference.correction.hamiltonian import Chains, Hamiltonian
from raybary.inference.correction.jumps import Overlaid
from raybary.inference.correction.low_rank import LowRank
from raybary.inference.correction.modes import Search
from raybary.inference.correction.standardising import Standardising, non_centred_effects
from raybary.inference.correction.tuning import WarmUp

CHAINS = 10  # few, since each pays for the whole warm-up
WARM_UP = WarmUp(windows=(12, 15, 21, 30, 45, 15), first_length=2.0, repeats=4)


@np.errstate(all="ignore")
def mode_is_no_guide(density: Differentiable, search: Search, rng: np.random.Generator) -> bool:
    """A centred form has a funnel and no mode. A non-centred one has a mode, but at a scale that is too large."""
    if search.gaussian or len(search.modes) > 1:
        return False
    if not search.complete:
        return True
    points = search.best.colour(rng.standard_normal((CHAINS, len(search.best.centre))))
    return bool(non_centred_effects(density, points, density(points)))


@np.errstate(all="ignore")
def from_warm_up(density: Target, anchor: Floats, size: int, run: Host, seed: int) -> Corrected:
    """The chains start around the `anchor`, where the density is finite, and learn all that they need on their way."""
    sampler, approach = Hamiltonian(size, density.target_accept, CHAINS, WARM_UP), Approach()
    state = approach.init(density, anchor, sampler.count, rng := np.random.default_rng([seed, 6]))
    while not approach.arrived(state):  # a resumed run repeats this, to find the same coordinates
        state = approach.step(state, density, rng)
        run.update(f"Approaching the posterior: log density {np.median(state.values[:, 0]):.8g}")
    standardising = Standardising(non_centred_effects(density, state.points, state.values))
    points = standardising.standardise(state.points)

    def start(overlaid: Overlaid) -> Chains:
        scales = np.exp(np.log(state.scales).mean(axis=0))
        for effects in standardising.effects:
            scales[effects.coordinates] = 1
        return sampler.init(overlaid, LowRank.diagonal(points.mean(axis=0), scales), points, points[0])

    return standardised_chains(sampler, start, standardising, density, "from scattered starts", run, seed)


def standardised_chains(
    sampler: Hamiltonian,
    start: Callable[[Overlaid], Chains],
    standardising: Standardising,
    density: Target,
    name: str,
    run: Host,
    seed: int,
) -> Corrected:
    overlaid = Overlaid(partial(standardising.standardised, density))
    corrected = finished(sampler, partial(start, overlaid), overlaid, density, name, run, seed)
    standardising.restore(corrected.draws)
    adapted = corrected.adapted and replace(corrected.adapted, standardising=standardising)
    return replace(corrected, from_warm_up=True, adapted=adapted)
