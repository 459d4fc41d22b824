"""The log of a density's integral, from importance weights or by bridge sampling (Meng and Wong, 1996)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

from raybary.common.arrays import Floats
from raybary.inference.statistics.convergence import ess_mean


class LogEvidence(NamedTuple):
    value: float
    error: float
    """Its Monte Carlo standard error."""


def from_weights(log_weights: Floats) -> LogEvidence:
    """The weights are scaled so that their sum estimates the integral."""
    weights = softmax(log_weights)
    return LogEvidence(float(logsumexp(log_weights)), float(np.sqrt(max(weights @ weights - 1 / len(weights), 0))))


def bridge(at_draws: Floats, at_proposals: Floats) -> LogEvidence:
    """From the log of the density over a proposal's: (chains, n) at the posterior's draws, and (m,) at the proposal's.

    The error is that of Frühwirth-Schnatter (2004). It is too small if the two hardly overlap, but is then large.
    """
    if not np.isfinite(at_proposals).any():  # as when the Gaussian lies behind a bound that the data set
        return LogEvidence(np.nan, np.inf)
    log_odds = np.log(min(ess_mean(at_draws[None])[0], at_draws.size) / len(at_proposals))

    def misassigned(log_evidence: float) -> tuple[Floats, Floats]:
        """The chance that each point is taken for one of the other sample."""
        return expit(log_evidence - at_draws - log_odds), expit(at_proposals + log_odds - log_evidence)

    def imbalance(log_evidence: float) -> float:
        draws, proposals = misassigned(log_evidence)
        return float(np.exp(log_odds) * draws.mean() - proposals.mean())

    finite = np.append(at_draws, at_proposals[np.isfinite(at_proposals)])
    draws, proposals = misassigned(value := brentq(imbalance, finite.min() - 50, finite.max() + 50))
    if not min(draws.mean(), proposals.mean()) > 1e-100:
        return LogEvidence(value, np.inf)
    variance = np.var(draws / draws.mean()) / ess_mean(draws[None] / draws.mean())[0]
    return LogEvidence(value, float(np.sqrt(variance + np.var(proposals / proposals.mean()) / len(proposals))))
