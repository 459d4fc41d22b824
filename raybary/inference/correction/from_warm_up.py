"""The posterior of a model with group effects, whose joint mode is no guide. No D by D matrix is formed."""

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
from raybary.inference.correction.standardising import Standardised, non_centred_effects
from raybary.inference.correction.tuning import WarmUp

_CHAINS = 10  # few, since each pays for the whole warm-up
_WARM_UP = WarmUp(windows=(12, 15, 21, 30, 45, 15), first_length=2.0, repeats=4)


@np.errstate(all="ignore")
def mode_is_no_guide(density: Differentiable, search: Search, rng: np.random.Generator) -> bool:
    """A centred form has a funnel and no mode. A non-centred one has a mode, but at a scale that is too large."""
    if search.gaussian or len(search.modes) > 1:
        return False
    if not search.complete:
        return True
    points = search.best.colour(rng.standard_normal((_CHAINS, len(search.best.centre))))
    return bool(non_centred_effects(density, points, density(points)))


@np.errstate(all="ignore")
def from_warm_up(density: Target, anchor: Floats, size: int, run: Host, seed: int) -> Corrected:
    """The chains start around the `anchor`, where the density is finite, and learn all that they need on their way."""
    sampler, approach = Hamiltonian(size, density.target_accept, _CHAINS, _WARM_UP), Approach()
    state = approach.init(density, anchor, sampler.count, rng := np.random.default_rng([seed, 6]))
    while not approach.arrived(state):  # a resumed run repeats this, to find the same coordinates
        state = approach.step(state, density, rng)
        run.update(f"Approaching the posterior: log density {np.median(state.values[:, 0]):.8g}")
    standardised = Standardised(density, non_centred_effects(density, state.points, state.values))
    points, overlaid = standardised.standardise(state.points), Overlaid(standardised)

    def start() -> Chains:
        scales = np.exp(np.log(state.scales).mean(axis=0))
        for effects in standardised.effects:
            scales[effects.coordinates] = 1
        return sampler.init(overlaid, LowRank.diagonal(points.mean(axis=0), scales), points, points[0])

    corrected = finished(sampler, start, overlaid, density, "from scattered starts", run, seed)
    standardised.restore(corrected.draws)
    return corrected
