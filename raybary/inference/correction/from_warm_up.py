"""The posterior of a model with group effects, whose joint mode is no guide. No D by D matrix is formed."""

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.approach import Approach
from raybary.inference.correction.chains import finished
from raybary.inference.correction.corrected import Corrected, Host
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.hamiltonian import Chains, Hamiltonian
from raybary.inference.correction.jumps import Overlaid
from raybary.inference.correction.low_rank import LowRank
from raybary.inference.correction.tuning import WarmUp

_CHAINS = 10  # few, since each pays for the whole warm-up
_WARM_UP = WarmUp(windows=(12, 15, 21, 30, 45, 15), first_length=2.0, repeats=4)


@np.errstate(all="ignore")
def from_warm_up(density: Differentiable, anchor: Floats, size: int, run: Host, seed: int) -> Corrected:
    """The chains start around the `anchor`, where the density is finite, and learn all that they need on their way."""
    sampler, overlaid = Hamiltonian(size, density.target_accept, _CHAINS, _WARM_UP), Overlaid(density)

    def start() -> Chains:
        approach, rng = Approach(), np.random.default_rng([seed, 6])
        state = approach.init(density, anchor, sampler.count, rng)
        while not approach.arrived(state):
            state = approach.step(state, density, rng)
            run.update(
                f"Running the chains: approaching the posterior, log density {np.median(state.values[:, 0]):.8g}"
            )
        metric = LowRank.diagonal(state.points.mean(axis=0), np.exp(np.log(state.scales).mean(axis=0)))
        return sampler.init(overlaid, metric, state.points, anchor)

    return finished(sampler, start, overlaid, "from scattered starts", run, seed)
