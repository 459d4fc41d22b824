"""The cheap start: the posterior from its Laplace approximation, with no part sampled."""

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.chains import run_chains
from raybary.inference.correction.corrected import Corrected, Host
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.importance import ImportanceSampler
from raybary.inference.correction.modes import Search
from raybary.inference.correction.trust import beats_chains
from raybary.inference.statistics.mixture import Mixture

_FEW = 20  # parameters, with which mixtures fitted to the parts' draws follow a curved ridge better than chains do


def obstacle(search: Search) -> str | None:
    """Why the mode cannot be trusted as a start."""
    if not search.complete:
        return "no mode was found" if not search.modes else "some climbs ended at no mode"
    if len(search.modes) > 1:
        return f"there are {len(search.modes)} modes"
    if not search.gaussian and len(search.highest.centre) <= _FEW:
        return "the posterior is far from Gaussian around its mode"
    return None


def from_modes(density: Differentiable, search: Search, sampler: ImportanceSampler, run: Host, seed: int) -> Corrected:
    """By importance sampling if that proves efficient, and otherwise by chains."""

    def log_density(points: Floats) -> Floats:
        logs = run.journal(density.log_density, points)
        return np.where(logs < np.inf, logs, -np.inf)

    if search.gaussian and sampler.patience:
        run.say("Correcting the Laplace approximation by importance sampling")
        centres, factors = map(np.array, zip(*((mode.centre, mode.factor) for mode in search.modes), strict=True))
        rng = np.random.default_rng([seed, 1])
        state = sampler.init(Mixture.of(search.shares, centres, factors @ factors.mT), [], rng)
        while not state.done:
            state = sampler.step(state, log_density, rng)
        if beats_chains(state, sampler.size):
            draws, log_densities = sampler.draws(state, log_density, rng)
            return Corrected(
                draws,
                "model",
                float(min(state.effective_size, sampler.size)),
                corrector="importance sampling",
                log_densities=log_densities,
                evidence=state.evidence,
            )
    return run_chains(density, sampler.size, search, None, run, seed)
