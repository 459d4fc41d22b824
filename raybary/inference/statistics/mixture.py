"""Mixtures of Student-t laws: the corrector's proposals. Enough components follow any ridge, and cover every mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammaln

from raybary.common.arrays import Floats

_COMPONENTS = (3, 8, 20, 48)
_MOST_POINTS = 3000  # that a fit of several components looks at
_STEPS = 6  # of expectation and maximisation
_WORTHWHILE = 0.04  # the gain in mean log density that more components must bring
_THINNEST = 1e-12


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Floats
    """(K,), summing to 1."""
    means: Floats
    """(K, D)."""
    factors: Floats
    """(K, D, D): each scale matrix is `factor @ factor.T`."""
    freedoms: Floats
    """(K,): degrees of freedom."""

    @classmethod
    def of(cls, shares: Floats, means: Floats, covariances: Floats) -> Self:
        """With tails a little heavier than a Gaussian's. In many dimensions, heavier ones would waste most draws."""
        dimension = means.shape[1]
        factors = np.linalg.cholesky(covariances * (1 + _THINNEST * np.eye(dimension))).astype(np.float64)
        return cls(shares / shares.sum(), means, factors, np.full(len(shares), 2.0 * dimension + 8))

    def heaviest(self) -> Self:
        top = [int(self.shares.argmax())]
        return type(self)(np.ones(1), self.means[top], self.factors[top], self.freedoms[top])

    def widened(self, times: float) -> Self:
        """Wider, and with heavy tails."""
        return replace(self, factors=times * self.factors, freedoms=np.full(len(self.shares), 3.0))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Each component gives its own share of the draws, so that chance does not move mass between modes."""
        chosen = systematic(self.shares, count, rng)
        stretches = np.sqrt(self.freedoms[chosen] / rng.chisquare(self.freedoms[chosen]))
        return self.means[chosen] + stretches[:, None] * self.steps(rng, chosen)

    def steps(self, rng: np.random.Generator, chosen: np.ndarray) -> Floats:
        """A centred Gaussian draw in the shape of each chosen component."""
        steps = rng.standard_normal((len(chosen), self.means.shape[1]))
        for component in np.unique(chosen):
            steps[chosen == component] = steps[chosen == component] @ self.factors[component].T
        return steps

    def log_density(self, points: Floats) -> Floats:
        terms = self.log_terms(points)
        return (top := terms.max(axis=0)) + np.log(np.exp(terms - top).sum(axis=0))

    def log_terms(self, points: Floats) -> Floats:
        """(K, k): each component's share times its density."""
        dimension, freedoms, columns = self.means.shape[1], self.freedoms, np.ascontiguousarray(points.T)
        squares = np.empty((len(freedoms), len(points)))
        for component, inverse in enumerate(np.linalg.inv(self.factors)):
            whitened = inverse @ (columns - self.means[component, :, None])
            squares[component] = np.einsum("dk,dk->k", whitened, whitened)
        powers = (freedoms + dimension) / 2
        constants = gammaln(powers) - gammaln(freedoms / 2) - dimension / 2 * np.log(np.pi * freedoms)
        constants += np.log(self.shares) - np.linalg.slogdet(self.factors)[1]
        return constants[:, None] - powers[:, None] * np.log1p(squares / freedoms[:, None])


def blend(parts: Sequence[tuple[float, Mixture]]) -> Mixture:
    """Mixtures as one, in these proportions."""
    shares = np.concatenate([share * part.shares for share, part in parts])
    rest = (np.concatenate([getattr(part, name) for _, part in parts]) for name in ("means", "factors", "freedoms"))
    return Mixture(shares / shares.sum(), *rest)


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices in rising order, each as often as its weight says, to within one."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(count) + rng.random()) / count * totals[-1]).clip(max=len(weights) - 1)


def effective_number(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def one_component(points: Floats, weights: Floats, guess: Floats | None = None) -> Mixture:
    """Their mean and covariance. With the factor of a `guess`, the covariance stays there as far as noise explains."""
    weights = weights / weights.sum()
    deviations = points - (mean := weights @ points)
    covariance = deviations.T * weights @ deviations
    if guess is not None:
        inverse, dimension = np.linalg.inv(guess), len(mean)
        change = np.sum((inverse @ covariance @ inverse.T - np.eye(dimension)) ** 2)
        noise = dimension * (dimension + 1) / effective_number(weights)
        covariance += noise / max(change, noise) * (guess @ guess.T - covariance)
    return Mixture.of(np.ones(1), mean[None], covariance[None])


def fit_mixture(points: Floats, weights: Floats, whole: Mixture, rng: np.random.Generator, most: int = 48) -> Mixture:
    """With as many components as held-out points confirm. `whole` is the fit with one."""
    rows, repeats = np.unique(systematic(weights, _MOST_POINTS, rng), return_counts=True)
    centre, factor = whole.means[0], whole.factors[0]
    points, weights = (points[rows] - centre) @ np.linalg.inv(factor).T, repeats.astype(np.float64)
    held, dimension = rng.random(len(rows)) < 0.3, len(centre)
    unit = Mixture.of(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])
    best, misses = unit, 0
    for count in _COMPONENTS:
        if count > most or effective_number(weights) < 6 * count * (dimension + 2) or misses == 2:
            break
        trial = _maximised(points[~held], weights[~held], _seeded(points[~held], weights[~held], count, rng), _STEPS)
        gain = np.average(trial.log_density(points[held]) - best.log_density(points[held]), weights=weights[held])
        best, misses = (trial, 0) if gain > _WORTHWHILE else (best, misses + 1)
    if best is unit:
        return whole
    best = _maximised(points, weights, _memberships(best, points), 3)
    return replace(best, means=centre + best.means @ factor.T, factors=factor @ best.factors)


def _seeded(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(K, k) memberships: each point belongs to the nearest of seeds chosen as in k-means++."""
    squares, nearest = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    for component in range(count):
        seed = points[systematic(weights * squares if component else weights, 1, rng)[0]]
        to_seed = np.sum((points - seed) ** 2, axis=1)
        nearest[to_seed < squares], squares = component, np.minimum(to_seed, squares)
    return 1.0 * (nearest == np.arange(count)[:, None])


def _memberships(mixture: Mixture, points: Floats) -> Floats:
    terms = mixture.log_terms(points)
    terms = np.exp(terms - terms.max(axis=0))
    return terms / terms.sum(axis=0)


def _maximised(points: Floats, weights: Floats, memberships: Floats, steps: int) -> Mixture:
    """The EM algorithm, on whitened points. A component with too few points for a covariance is dropped."""
    dimension = points.shape[1]
    for _ in range(steps):
        counts = memberships.sum(axis=1)
        parts = (memberships * weights)[counts >= min(3 * dimension + 3, counts.max())]
        shares = parts.sum(axis=1)
        means = parts @ points / shares[:, None]
        deviations = points.T - means[:, :, None]
        covariances = deviations * parts[:, None] @ deviations.mT / shares[:, None, None]
        mixture = Mixture.of(shares, means, covariances + _THINNEST * np.eye(dimension))
        memberships = _memberships(mixture, points)
    return mixture
