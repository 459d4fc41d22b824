"""A log prior as a function of the parameters, by regression on its values at a run's draws.

Most priors are a sum with one term for each parameter, so that form is tried first. It needs few draws however many
the parameters are, and for Gaussian priors it is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raybary.common.arrays import Floats, Integers

EXACT = 0.01  # a held-out error, in units of the log density
_WORTHWHILE = 0.7  # of the held-out error: what a richer basis must get under
_MOST_PAIRS, _ROWS_PER_FEATURE = 1300, 1.3
_HELD_OUT = 8  # one row in this many
_BUMPS = (-1.8, -0.6, 0.6, 1.8)  # in standard deviations. Bumps die away, so that far from the draws no fit runs wild
_PENALTIES = (1e-12, 1e-7)  # on the quadratic's coefficients, and on the others


@dataclass(frozen=True, eq=False)
class Basis:
    """A quadratic in each column, and perhaps more."""

    mean: Floats
    sd: Floats
    blocks: Integers
    """Each column's. No feature involves two blocks."""
    bounds: Floats | None = None
    """(2, C). If they are given, it also has what Gamma, Beta, lognormal, Laplace and Student priors need."""
    paired: bool = False
    """Whether it has the products of two columns."""

    @cached_property
    def pairs(self) -> tuple[Integers, Integers]:
        first, second = np.nonzero(np.triu(self.blocks[:, None] == self.blocks, 1) & self.paired)
        return first, second

    @cached_property
    def columns(self) -> Integers:
        """For each feature, a column that it depends on."""
        return np.concatenate([columns for columns, _ in self._groups(self.mean[None])])

    def __call__(self, values: Floats) -> Floats:
        return np.hstack([features for _, features in self._groups(values)])

    def _groups(self, values: Floats) -> Iterator[tuple[Integers, Floats]]:
        scores, every, (first, second) = (values - self.mean) / self.sd, np.arange(len(self.mean)), self.pairs
        yield from ((every, scores), (every, scores**2), (first, scores[:, first] * scores[:, second]))
        if self.bounds is None:
            return
        yield from ((every, np.exp(-((scores - centre) ** 2) / 2)) for centre in _BUMPS)
        near_zero = np.flatnonzero((np.abs(self.mean) < 3 * self.sd) & (self.bounds != 0).all(axis=0))
        yield near_zero, np.abs(values[:, near_zero]) / self.sd[near_zero]
        for ends in self.bounds:
            bounded = np.flatnonzero(np.isfinite(ends))
            distances = (values[:, bounded] - ends[bounded]) / (self.mean - ends)[bounded]
            logs = np.log(distances.clip(min=1e-30))
            yield from ((bounded, logs), (bounded, logs**2))


@dataclass(frozen=True, eq=False)
class Regression:
    basis: Basis
    coefficients: Floats
    error: float
    """On held-out draws."""

    def __call__(self, values: Floats, weights: Floats | float = 1) -> Floats:
        """Up to a constant. `weights` multiply each column's terms."""
        return self.basis(values) @ (self.coefficients * (weights * np.ones(values.shape[1]))[self.basis.columns])

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of its quadratic, at the mean."""
        count, sd, pairs = len(self.basis.sd), self.basis.sd, self.basis.pairs
        halves = np.diag(self.coefficients[count : 2 * count])
        halves[pairs] = self.coefficients[2 * count : 2 * count + len(pairs[0])]
        return self.coefficients[:count] / sd, (halves + halves.T) / sd / sd[:, None]


def regress(
    values: Floats, logs: Floats, blocks: Integers, bounds: Floats | None = None, others: Floats | None = None
) -> Regression:
    """In the simplest basis that is good enough. With no `bounds`, it is a quadratic.

    `logs` may also have a term for each column of `others`. Those are fitted if need be, and then left out.
    """
    plain = Basis(values.mean(axis=0), _spread(values), blocks)
    bases = [plain, *([replace(plain, bounds=bounds)] if bounds is not None else [])]
    if 0 < np.sum(np.bincount(blocks) ** 2) - len(blocks) <= 2 * _MOST_PAIRS:
        bases += [replace(basis, paired=True) for basis in bases]
    nuisances = [values[:, :0]]
    if others is not None and 0 < 2 * others.shape[1] < len(logs):
        nuisances.append(Basis(others.mean(axis=0), _spread(others), np.arange(others.shape[1]))(others))

    best = _fitted(plain, values, logs, nuisances[0])
    for nuisance, basis in [(nuisance, basis) for nuisance in nuisances for basis in bases][1:]:
        if best.error > EXACT and (len(basis.columns) + nuisance.shape[1]) * _ROWS_PER_FEATURE < len(logs):
            trial = _fitted(basis, values, logs, nuisance)
            best = trial if trial.error < _WORTHWHILE * best.error else best
    return best


def _fitted(basis: Basis, values: Floats, logs: Floats, nuisance: Floats) -> Regression:
    features, held = np.hstack((basis(values), nuisance)), np.arange(len(logs)) % _HELD_OUT == 0
    features, logs = features - features[~held].mean(axis=0), logs - logs[~held].mean()
    features /= (scales := _spread(features))
    quadratic = np.arange(features.shape[1]) < 2 * len(basis.sd) + len(basis.pairs[0])
    gram = features[~held].T @ features[~held] + np.diag(len(logs) * np.where(quadratic, *_PENALTIES))
    coefficients = np.linalg.solve(gram, logs[~held] @ features[~held])
    error = float(np.sqrt(np.mean((features[held] @ coefficients - logs[held]) ** 2)))
    return Regression(basis, (coefficients / scales)[: len(basis.columns)], error)


def _spread(values: Floats) -> Floats:
    sd = values.std(axis=0)
    return np.where(sd > 0, sd, 1)
