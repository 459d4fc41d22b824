"""The default method. The subsets' barycenter gives the shape, and their moments give the location and the scale."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from raybary.common.arrays import Floats, Integers
from raybary.inference.preprocessing import Bijector, Gaussian, Mode, Projection, Subsets
from raybary.inference.statistics.draws import between, mean_of, midpoints, thinned
from raybary.measures import Table
from raybary.owners.protocol import Transform

_SEPARATION = 8.0  # standard deviations between modes, beyond their radii, so that no cell lies in two
_DRAWS_PER_POINT, _ENOUGH_DRAWS = 8, 4000  # a subset with more than both is thinned
_PANEL = 32  # the most subsets whose barycenter is taken
_SHAPED = 64  # coordinates. With more, a point averages nearly independent draws, and so is Gaussian
_LONGEST_MOVE = 0.5  # whitened
_BLURRED = 0.95  # points that keep less of the variance than this have also lost the shape of their marginals
_WELL_CONDITIONED = 1e-4  # the least ratio of eigenvalues at which a Gram matrix keeps enough digits
_LEAST_PRECISION = 0.25  # of the product's own, in any direction


def whitening(subsets: Subsets) -> tuple[dict[int, Transform], Floats]:
    """The subsets whose barycenter is taken, with what each owner does to its draws first, and their weights.

    A panel of the subsets is enough for the dependence structure. The moments and the marginals come from all.
    """
    counts, whiteners = apportion(mode_shares(subsets), subsets.size), [mode.frame.whitener for mode in subsets.modes]
    weights, narrowing = subsets.settings.weights, subsets.settings.narrowing
    weights = apportion(weights, _PANEL) / _PANEL if len(weights) > _PANEL else weights
    panel = np.flatnonzero(weights).tolist()
    scaled = {j: [whitener[:_SHAPED] * narrowing[j] for whitener in whiteners] for j in panel}
    return {j: partial(_whitened, subsets.projections[j], scaled[j], counts) for j in panel}, weights[panel]


def rescaled(points: Floats, subsets: Subsets, rng: np.random.Generator) -> Floats:
    """The barycenter of the whitened subsets, with each mode given its own mean and covariance."""
    counts, missing = apportion(mode_shares(subsets), subsets.size), len(subsets.modes[0].frame.whitener) - _SHAPED
    if missing > 0:
        points = np.hstack((points, points[:, 1:].std() * rng.normal(size=(len(points), missing))))
    if len(counts) > 1:
        points = points[np.argsort(points[:, 0], kind="stable")]
    draws = [
        _with_moments(part, mode, target_of(mode, subsets))
        for part, mode in zip(np.split(points, np.cumsum(counts)[:-1]), subsets.modes, strict=True)
        if len(part)
    ]
    return np.concatenate(draws)


def mode_shares(subsets: Subsets) -> Floats:
    """Each mode's share of the combined posterior: its density in the product of the subsets, times its volume."""
    cut, logs = subsets.projections[0].cuts.position, []
    exponents = subsets.exponents[:, subsets.coordinates.ties.free[cut]]
    for mode in subsets.modes:
        # A mode's density in a subset is its share over its volume. The pooled volume is the less noisy estimate.
        volume = _log_jacobians(subsets.coordinates.bijectors, mode.frame.pooled.mean).sum()
        volume -= np.linalg.slogdet(mode.frame.whitener)[1]
        log_share = exponents @ np.log([sketch.share for sketch in mode.sketches]) - subsets.surplus[cut] * volume
        logs.append(log_share - (mode.frame.surplus.level if mode.frame.surplus else 0))
    return softmax(logs)


def apportion(shares: Floats, total: int) -> Integers:
    """Integers in these proportions that sum to `total`."""
    return np.diff(np.rint(np.cumsum(shares) * total), prepend=0).astype(np.int64)


def _whitened(projection: Projection, whiteners: Sequence[Floats], counts: Integers, table: Table) -> Table:
    """An owner's measure: its modes in their combined shares, in a row along the first coordinate.

    It has a whole number of draws for each point, which the ascent balances fastest. Only the shape depends on them.
    """
    size, dimension = counts.sum(), len(whiteners[0])
    per_point = np.clip(round(len(table.values) / size), 1, max(_DRAWS_PER_POINT, _ENOUGH_DRAWS // size))
    stride = (_SEPARATION + 2 * np.sqrt(dimension)) * np.eye(1, dimension)
    parts = [
        (thinned(mode, per_point * counts[index]) - mean_of(mode)) @ whiteners[index].T + index * stride
        for index, mode in enumerate(projection.modes(table))
    ]
    return Table(table.label, np.concatenate(parts))


def target_of(mode: Mode, subsets: Subsets) -> Gaussian:
    if not subsets.settings.multiplies:
        return mode.frame.bures()
    bijectors, primary = subsets.coordinates.bijectors, mode.frame.primary
    bijectors = {position: bijector for position, bijector in bijectors.items() if position in primary}
    return _without_jacobians(mode.frame.product(), bijectors, subsets.surplus)


def _with_moments(points: Floats, mode: Mode, target: Gaussian) -> Floats:
    """One mode's whitened points, given the target's mean and covariance."""
    deviations = _with_covariance(points, mode, target)
    if points.var(axis=0).mean() < _BLURRED or len(mode.sketches) > _PANEL or points.shape[1] > _SHAPED:
        # In many dimensions a point is the average of distant draws, so each marginal has drifted towards a Gaussian.
        marginals = np.tensordot(mode.frame.weights, [sketch.marginals for sketch in mode.sketches], 1)
        for _ in range(3):
            moves = _with_marginals(deviations, marginals) * target.sd - deviations
            # Across a thin ridge, even a small move of one column would be all that is left of the shape.
            lengths = moves.std(axis=0) * np.linalg.norm(mode.frame.whitener, axis=0)
            reshaped = deviations + moves * _LONGEST_MOVE / lengths.clip(min=_LONGEST_MOVE)
            deviations = _with_covariance(reshaped @ mode.frame.whitener.T, mode, target)
    return target.mean + deviations


def _with_covariance(points: Floats, mode: Mode, target: Gaussian) -> Floats:
    """Centred draws with the target's covariance, by the affine map that moves the whitened points least."""
    left, lengths, right = _svd(points - points.mean(axis=0))
    spanned = lengths > 1e-9 * max(lengths.max(), 1)
    left, lengths, right = left[:, spanned], lengths[spanned], right[spanned]
    # Of all the rotations of the unit cloud `left`, take the one whose image lies nearest to the points.
    before, _, after = _svd(lengths[:, None] * right @ (mode.frame.whitener @ target.factor))
    deviations = left @ (before @ after @ target.factor.T)
    # Too few points span too few dimensions for a whole covariance, but can still have its diagonal.
    sd = deviations.std(axis=0)
    return deviations * target.sd / np.where(sd > 0, sd, 1)


def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """The singular value decomposition. It is three times as fast by the Gram matrix, if that is well conditioned."""
    if len(matrix) >= matrix.shape[1] > _SHAPED:
        squares, axes = np.linalg.eigh(matrix.T @ matrix)
        if squares[0] > _WELL_CONDITIONED * squares[-1]:
            return matrix @ axes / np.sqrt(squares), np.sqrt(squares), axes.T
    return np.linalg.svd(matrix, full_matrices=False)


def _with_marginals(points: Floats, marginals: Floats) -> Floats:
    """Points with the same ranks, whose columns have these standardised marginals."""
    values = between(midpoints(len(points)), midpoints(len(marginals)), marginals.T)
    reshaped, sd = np.empty_like(values), values.std(axis=1, keepdims=True)
    np.put_along_axis(reshaped, np.argsort(points.T.copy(), kind="stable"), values / np.where(sd > 0, sd, 1), axis=1)
    return reshaped.T


def _log_jacobians(bijectors: Mapping[int, Bijector], points: Floats) -> Floats:
    """log |d parameter / d coordinate| at each element of `points`."""
    logs = np.zeros_like(points)
    for position, bijector in bijectors.items():
        logs[..., position] = bijector.log_jacobian(bijector.back(points[..., position]))
    return logs


def _without_jacobians(product: Gaussian, bijectors: Mapping[int, Bijector], surplus: Floats) -> Gaussian:
    """The Gaussian nearest to `product` ÷ Jacobian^surplus, by a Newton step.

    Plain subsets multiply as densities of the parameters. After a transform each gains its Jacobian, so their product
    has it N times where the full posterior has it once. Powered subsets have no surplus: their exponents sum to 1.
    """
    if not bijectors or not surplus.any():
        return product
    step = np.where(product.sd > 0, product.sd, 1) / 10
    below, at, above = surplus * _log_jacobians(bijectors, product.mean + np.outer([-1, 0, 1], step))
    scaled = product.factor / step[:, None]
    gradient, hessian = (above - below) / 2 @ scaled, scaled.T * (above - 2 * at + below) @ scaled
    precisions, axes = np.linalg.eigh(np.eye(len(step)) + hessian)
    root = axes / np.sqrt(precisions.clip(min=_LEAST_PRECISION)) @ axes.T
    return Gaussian(product.mean - product.factor @ root @ root @ gradient, product.factor @ root)
