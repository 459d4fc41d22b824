"""Whether draws come from a given density, and if not, which terms its logarithm has too much or too little of.

Pair each draw with a random neighbour. The odds that a member of a pair is the draw are the ratio of the two
densities, whatever the constant and the bounds. So a logistic regression on the pairs' differences gives each term's
coefficient (Ceylan and Gutmann, "Conditional Noise-Contrastive Estimation of Unnormalised Models", 2018).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from raybary.common.arrays import Floats, Integers
from raybary.inference.statistics.mixture import one_component

Terms = Callable[[Floats], tuple[Floats, Floats]]
"""From k points to (k, T) terms of unknown coefficient, and (k,) of coefficient 1. −inf is outside the support."""

_STEPS = np.array([2.0, 2.0, 2.0, 0.5, 2.0, 2.0, 2.0, 0.1])  # in standard deviations. Short ones suit thin ridges
_DECIDED = 10.0  # a pair whose log densities differ by more than this says nothing new
_PRIOR = 1e-3


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log likelihood of the coefficients, as a quadratic. After the T terms come the D coordinates themselves.

    A coordinate's coefficient is a *tilt*: it is 0 if the terms describe the draws.
    """

    information: Floats
    pull: Floats

    def loss(self, coefficients: Floats) -> float:
        """χ², but for a constant."""
        return float(coefficients @ (self.information @ coefficients - 2 * self.pull))

    def embedded(self, positions: Integers, dimension: int) -> "Evidence":
        """In a space of more coordinates, where its own have these positions. It knows nothing of the others."""
        terms = len(self.pull) - len(positions)
        places = np.append(np.arange(terms), terms + positions)
        information, pull = np.zeros((terms + dimension,) * 2), np.zeros(terms + dimension)
        information[np.ix_(places, places)], pull[places] = self.information, self.pull
        return Evidence(information, pull)

    def freed(self, coefficients: Floats, free: Sequence[int]) -> tuple[Floats, Floats]:
        """The best values of the `free` coefficients, with the others as given, and their covariance."""
        block = self.information[np.ix_(free, free)]
        scale = np.sqrt(np.diag(block)).clip(min=1e-60)
        covariance = np.linalg.inv(block / scale / scale[:, None] + 1e-10 * np.eye(len(block))) / scale / scale[:, None]
        return coefficients[free] + covariance @ (self.pull - self.information @ coefficients)[free], covariance


def pooled(parts: Sequence[Evidence]) -> Evidence:
    return Evidence(np.sum([one.information for one in parts], axis=0), np.sum([one.pull for one in parts], axis=0))


def contrast(
    draws: Floats, terms: Terms, expected: Floats, pairs: int, effective: float, rng: np.random.Generator
) -> Evidence:
    """`expected` has the terms' likely coefficients, and `effective` is how many independent draws these are worth."""
    dimension, expected = draws.shape[1], np.append(expected, np.zeros(draws.shape[1]))
    nothing = Evidence(np.zeros((len(expected),) * 2), np.zeros(len(expected)))
    if len(np.unique(draws, axis=0)) <= 2 * dimension or not np.ptp(draws, axis=0).all():
        return nothing
    factor = one_component(draws, np.ones(len(draws))).factors[0]
    rows = np.arange(pairs) % len(draws)
    steps = rng.standard_normal((pairs, dimension)) @ factor.T * (rng.choice(_STEPS, (pairs, 1)) / dimension**0.5)
    (here, known_here), (there, known_there) = terms(draws), terms(draws[rows] + steps)
    with np.errstate(invalid="ignore"):
        differences, known = np.hstack((here[rows] - there, -steps)), known_here[rows] - known_there
    inside = np.isfinite(differences).all(axis=1) & np.isfinite(known)
    differences, known = differences[inside], known[inside]
    if not inside.any():
        return nothing
    # This choice treats both members of a pair alike, and so brings no bias.
    gaps = np.abs(differences @ expected + known)
    differences, known = (part[gaps <= max(_DECIDED, np.median(gaps))] for part in (differences, known))

    scale = np.sqrt(np.mean(differences**2, axis=0)).clip(min=1e-150)
    best, information, gradient = _logistic(differences / scale, known, expected * scale)
    information, pull = information * scale * scale[:, None], (information @ best + gradient) * scale
    # Many pairs share each draw, and cannot know more than the draws do.
    inverse = np.linalg.inv(factor)
    each_way = np.sum(inverse @ information[-dimension:, -dimension:] * inverse) / dimension
    discount = 1 + each_way / min(effective, len(draws))
    return Evidence(information / discount, pull / discount)


def _logistic(features: Floats, known: Floats, expected: Floats) -> tuple[Floats, Floats, Floats]:
    """The coefficients by Newton's method, with a faint prior for collinear ones, and the information and gradient."""

    def loss(coefficients: Floats) -> float:
        odds, change = features @ coefficients + known, coefficients - expected
        return float(np.sum(np.log1p(np.exp(-np.abs(odds))) - np.minimum(odds, 0)) + _PRIOR * change @ change / 2)

    best = min(expected, 0 * expected, key=loss)
    for _ in range(30):
        misses = expit(-(features @ best + known))
        rooted = features * np.sqrt(misses * (1 - misses))[:, None]
        information, gradient = rooted.T @ rooted, misses @ features
        pull = gradient - _PRIOR * (best - expected)
        step = np.linalg.solve(information + _PRIOR * np.eye(len(best)), pull)
        if step @ pull < 0.1 * len(best):
            break
        now = loss(best)
        best = next((trial for k in range(20) if loss(trial := best + step / 2**k) < now), best)
    return best, information, gradient
