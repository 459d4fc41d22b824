"""The evidence from chains: a bridge between their draws and the Gaussian that their warm-up fitted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.corrected import Corrected
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.preprocessing import MAX_PARAMETERS
from raybary.inference.statistics.evidence import bridge

_NUMBERS_AT_ONCE = 2**23
_PROPOSALS, _MOST_PROPOSALS = 1000, 4000
_PRECISE, _USELESS = 0.1, 0.6  # standard errors


def in_batches(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    step = max(_NUMBERS_AT_ONCE // points.shape[1], 16)
    return np.concatenate([function(points[start : start + step]) for start in range(0, len(points), step)])


@np.errstate(all="ignore")
def bridged(corrected: Corrected, density: Differentiable, seed: int) -> Corrected:
    """With the log densities of the draws, which are in unconstrained space, and with the evidence if it can be had.

    The warm-up has seen none of these draws, so all of them can serve without a bias.
    """
    if (proposal := corrected.adapted) is None:
        return corrected
    corrected = replace(corrected, log_densities=(logs := in_batches(density.log_density, corrected.draws)))
    if density.unnormalised or corrected.draws.shape[1] > MAX_PARAMETERS or not np.isfinite(logs).all():
        return corrected
    kept, rng = len(logs) // corrected.chains * corrected.chains, np.random.default_rng([seed, 8])
    at_draws = (logs - proposal.log_density(corrected.draws))[:kept].reshape(corrected.chains, -1)
    at_proposals = np.empty(0)
    while at_draws.shape[1] >= 4 and len(at_proposals) < _MOST_PROPOSALS:
        points = proposal.draw(rng, _PROPOSALS)
        ratios = in_batches(density.log_density, points) - proposal.log_density(points)
        evidence = bridge(at_draws, at_proposals := np.append(at_proposals, np.where(ratios < np.inf, ratios, -np.inf)))
        corrected = replace(corrected, evidence=evidence if evidence.error < _USELESS else None)
        if not _PRECISE < evidence.error < 1.5 * _USELESS:
            break
    return corrected


def with_valid_evidence(corrected: Corrected, unnormalised: str | None) -> Corrected:
    """Or with the reason that it has none. `unnormalised` is what the model says of itself, if there is one."""
    if unnormalised is None:
        reason = "it needs a NumPyro, PyMC or Bambi model, and stored log densities may lack constants"
    elif unnormalised:
        reason = unnormalised
    elif not corrected.converged or corrected.source != "model":
        reason = "the draws did not converge"
    elif corrected.evidence:
        method = "bridge" if corrected.chains else "importance"
        return replace(corrected, evidence_note=f"The evidence was estimated by {method} sampling.")
    elif corrected.chains:
        reason = "no Gaussian is near enough to the posterior for bridge sampling. Compare the models with loo"
    else:
        reason = "a constrained vector or matrix was corrected element by element. Use fit"
    return replace(corrected, evidence=None, evidence_note=f"The evidence is unknown, since {reason}.")
