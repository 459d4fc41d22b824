"""The optimal maps between Gaussians with the inputs' covariances and their barycenter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.maps.scatter import Scatter

_THINNEST = 1e-12  # the least variance that is not rounding, in a correlation matrix
_DRAWS_PER_DIMENSION = 1.25  # with fewer, the smallest sample variances are near zero, and their inverses are noise
_MOST_STEPS, _TOLERANCE = 200, 1e-7


@dataclass(frozen=True, eq=False)
class Linear:
    source_mean: Floats
    target_mean: Floats
    jacobian: Floats
    """(D, D), applied from the right. Or its diagonal."""

    def __call__(self, rows: Floats) -> Floats:
        """BLAS would round a row differently among other rows."""
        product = "nd,d->nd" if self.jacobian.ndim == 1 else "nd,de->ne"
        return self.target_mean + np.einsum(product, rows - self.source_mean, self.jacobian)


def linear_maps(scatters: Sequence[Scatter], weights: Floats) -> list[Linear]:
    """Along a direction in which an input does not vary, its map is a shift."""
    mean = weights @ np.array([one.mean for one in scatters])
    if scatters[0].covariance.ndim == 1:
        sds = np.sqrt([one.covariance for one in scatters])
        jacobians = list(np.divide(weights @ sds, sds, out=np.ones_like(sds), where=sds > 0))
    else:
        factors, inverses = zip(*map(_factorised, scatters), strict=True)
        average, rotations = _aligned(factors, weights)
        pairs = zip(factors, inverses, rotations, strict=True)
        jacobians = [np.eye(len(mean)) + inverse @ (turn @ average - factor) for factor, inverse, turn in pairs]
    return [Linear(one.mean, mean, jacobian) for one, jacobian in zip(scatters, jacobians, strict=True)]


def _factorised(scatter: Scatter) -> tuple[Floats, Floats]:
    """F with the covariance FᵀF, and its pseudo-inverse. The correlations are factorised, so no unit matters."""
    sds = np.sqrt(np.diagonal(scatter.covariance))
    scales = np.divide(1, sds, out=np.zeros_like(sds), where=sds > 0)
    variances, axes = np.linalg.eigh(scatter.covariance * scales * scales[:, None])
    if scatter.sample_size < _DRAWS_PER_DIMENSION * len(sds):
        shrinkage = len(sds) / (len(sds) + scatter.sample_size)
        variances = (1 - shrinkage) * variances + shrinkage
    roots, axes = np.sqrt(variances[spanned := variances > _THINNEST * variances.max()]), axes[:, spanned]
    return axes * roots @ axes.T * sds, scales[:, None] * axes / roots @ axes.T


def _aligned(factors: Sequence[Floats], weights: Floats) -> tuple[Floats, list[Floats]]:
    """The barycenter's factor, and its rotation towards each input's: generalised Procrustes analysis."""
    unit = max(np.abs(factor).max() for factor in factors) or 1.0
    average = factors[int(weights.argmax())]
    for _ in range(_MOST_STEPS):
        rotations = []
        for factor in factors:
            # Directions too small to register beside the largest are left unrotated, and not rotated at random.
            left, _, right = np.linalg.svd((factor / unit) @ (average / unit).T + _THINNEST * np.eye(len(average)))
            rotations.append(left @ right)
        terms = (weight * turn.T @ factor for weight, turn, factor in zip(weights, rotations, factors, strict=True))
        last, average = average, sum(terms, np.zeros_like(average))
        if np.all(np.abs(average - last).max(axis=0) <= _TOLERANCE * np.abs(average).max(axis=0)):
            break
    return average, rotations
