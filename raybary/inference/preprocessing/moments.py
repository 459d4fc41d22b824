"""The mean and covariance of the combined posterior, from those of the subsets."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing.survey import Sketch
from raybary.inference.statistics.draws import standardised
from raybary.measures import Table
from raybary.owners.pool import Owners

_DRAWS_PER_PARAMETER = 5  # with fewer in all subsets together, even the pooled correlations are too noisy to invert
_LEAST_DRAWS = 10  # a subset with fewer has no covariance of its own, and takes the pooled one
_THINNEST = 1e-12  # the least variance in any direction, as a share of the pooled one
_LEAST_PIVOT = 1e-3  # of a Cholesky factor. Below it, a matrix is too nearly singular to invert directly
_LEAST_LEFT = 0.5  # of the 1/N of the runs' precision that is left where they say no more than the prior


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Floats
    factor: Floats
    """The covariance is `factor @ factor.T`."""

    @property
    def sd(self) -> Floats:
        return np.linalg.norm(self.factor, axis=1)


class Surplus(NamedTuple):
    """The log prior that each separate run has beyond its share, as a quadratic about its mean. It is whitened."""

    level: float  # the sum of the runs' means of it
    gradients: Floats  # (N, P)
    hessians: Floats  # (N, P, P)


class Left(NamedTuple):
    """What is left of the runs' precision when the surplus is taken out."""

    shares: Floats  # (P,), rising
    directions: Floats  # (P, P), whitened. In their basis the runs' precision is the identity


@dataclass(frozen=True, eq=False)
class Frame:
    """One mode of every subset, in coordinates where their pooled covariance is the identity, so no unit matters."""

    pooled: Gaussian
    whitener: Floats
    """The inverse of `pooled.factor`."""
    primary: Integers
    """The columns that are not derived. The first P whitened coordinates depend on these alone."""
    weights: Floats
    means: Floats
    """(N, D), whitened."""
    sampled: Floats
    """(N, D, D): the covariances as sampled, whitened."""
    variances: Floats
    axes: Floats
    """(N, P) and (N, P, P): the covariances of the primary columns, shrunk to remove most Monte Carlo noise.

    A run that lacks some columns has as many axes of zeros, and so has no precision there.
    """
    surplus: Surplus | None = None

    def power(self, exponent: float) -> Floats:
        """A matrix power of each shrunk covariance."""
        return self.axes * self.variances[:, None, :] ** exponent @ self.axes.mT

    @cached_property
    def precisions(self) -> Floats:
        return self.power(-1)

    @cached_property
    def primary_product(self) -> Gaussian:
        if self.surplus is None:
            return multiply(self.means[:, : len(self.primary)], self.precisions, self.weights)
        shares, directions = self.left
        root = directions / np.sqrt(shares.clip(min=self.least_left))
        return Gaussian(root @ (self.scores(np.zeros(len(root))).sum(axis=0) @ root), root)

    def scores(self, point: Floats) -> Floats:
        """(N, P): the gradient of each separate run's factor of the posterior, at a whitened point."""
        assert self.surplus is not None
        curvatures = self.weights[:, None, None] * self.precisions + self.surplus.hessians
        return (curvatures @ (self.means[:, : len(point)] - point)[..., None])[..., 0] - self.surplus.gradients

    @cached_property
    def left(self) -> Left:
        assert self.surplus is not None
        root = matrix_power(np.tensordot(self.weights, self.precisions, 1), -0.5)
        changes, axes = np.linalg.eigh(root @ self.surplus.hessians.sum(axis=0) @ root)
        return Left(1 + changes, root @ axes)

    @property
    def least_left(self) -> float:
        return _LEAST_LEFT / len(self.weights)

    def product(self) -> Gaussian:
        """The product of the subsets' Gaussians, each to the power of its weight: exact if the subsets are Gaussian."""
        count, primary = len(self.primary), self.primary_product
        factor = block_diag(primary.factor, np.eye(len(self.whitener) - count))
        mean = np.append(primary.mean, self._derived_at(primary.mean))
        return Gaussian(self.pooled.mean + self.pooled.factor @ mean, self.pooled.factor @ factor)

    def bures(self) -> Gaussian:
        """The Wasserstein barycenter of the subsets' Gaussians, without whitening.

        Each factor is rotated towards the last average, and they are averaged again. That is the usual fixed point,
        but takes no square root of a covariance whose scales may differ by many orders of magnitude.
        """
        factors = self.pooled.factor @ matrix_power(self.sampled, 0.5)
        average, largest = self.pooled.factor, self.pooled.sd.max()
        for _ in range(200):
            overlaps = (factors / largest).mT @ (average / largest)
            # Directions too small to register beside the largest are left unrotated, and not rotated at random.
            left, _, right = np.linalg.svd(overlaps + _THINNEST * np.eye(len(average)))
            last, average = average, np.tensordot(self.weights, factors @ left @ right, 1)
            if np.abs(self.whitener @ (average - last)).max() < 1e-7:
                break
        return Gaussian(self.pooled.mean, average)

    def _derived_at(self, primary: Floats) -> Floats:
        """Extrapolate the derived columns' means to these primary ones by the trapezoid rule, exact for a quadratic.

        At a subset's mean the slope is that of its regression. At the other end it is the pooled slope: 0, if whitened.
        """
        count = len(primary)
        steps = self.precisions @ (primary - self.means[:, :count])[..., None]
        return self.weights @ (self.sampled[:, count:, :count] @ steps)[..., 0] / 2


def frame_of(sketches: Sequence[Sketch], weights: Floats, derived: Mask, present: Mask, owners: Owners) -> Frame:
    """`derived` marks the columns that are left out of the product, and `present` those that each subset has."""
    means = np.array([sketch.mean for sketch in sketches])
    mean = means[0] + weights @ (means - means[0])
    halves = np.array([sketch.halves for sketch in sketches])
    sd, correlation = standardised(np.tensordot(weights, halves.mean(axis=1), 1))
    scale = np.where(sd > 0, sd, 1)

    # A column that never moved in a subset must not count there as infinitely precise.
    subset, column = np.nonzero(np.diagonal(halves.sum(axis=1), axis1=1, axis2=2) == 0)
    halves[subset, :, column, column] = scale[column, None] ** 2

    dimension, distinct = len(mean), sum(sketch.distinct for sketch in sketches)
    scarce = distinct < _DRAWS_PER_PARAMETER * dimension
    shrinkage = dimension / (dimension + distinct) if scarce else _THINNEST
    correlation = (1 - shrinkage) * correlation + shrinkage * np.eye(dimension)

    order = np.argsort(derived, kind="stable")
    count, restore = int((~derived).sum()), np.argsort(order)
    root = np.linalg.cholesky(correlation[np.ix_(order, order)])
    whitener = solve_triangular(root, np.eye(dimension), lower=True)[:, restore] / scale
    spans = [None if has.all() else root[:count, :count][has] for has in present[:, order[:count]]]
    answers = owners.inspect(
        [partial(_cross_validated, whitener, count, *pair) for pair in zip(spans, halves, strict=True)]
    )
    sampled, variances, axes = map(np.array, zip(*answers, strict=True))
    variances[[scarce or sketch.distinct < _LEAST_DRAWS for sketch in sketches]] = 1
    pooled = Gaussian(mean, sd[:, None] * root[restore])
    return Frame(pooled, whitener, order[:count], weights, (means - mean) @ whitener.T, sampled, variances, axes)


def _cross_validated(
    whitener: Floats, count: int, span: Floats | None, halves: Floats, _: Table
) -> tuple[Floats, Floats, Floats]:
    """A whitened covariance, and the variances and axes of its first `count` columns, shrunk.

    The variance along each half's principal axes is measured in the other half.
    An axis that is only noise gets the pooled variance back, while a real one keeps its own. So the shrinkage is
    strong just when the effective draws are few for the dimension, and never touches what the subsets have in common.
    If the subset lacks some columns, the rows of `span` are the whitened directions of the others.
    """
    halves = (whole := whitener @ halves @ whitener.T)[:, :count, :count]
    if span is not None:
        basis, lacking = np.linalg.qr(span.T)[0], (0, count - len(span))
        variances, axes = _cross_validated(basis.T, len(span), None, halves, _)[1:]
        return (
            whole.mean(axis=0),
            np.pad(variances, lacking, constant_values=1),
            np.pad(basis @ axes, ((0, 0), lacking)),
        )
    axes = np.linalg.eigh(halves)[1]
    variances = np.sum(axes * (halves[::-1] @ axes), axis=1).mean(axis=0).clip(min=_THINNEST)
    axes = np.linalg.eigh(halves.mean(axis=0))[1]  # those of all the draws are better, and in the same order
    return whole.mean(axis=0), variances, axes


def multiply(means: Floats, precisions: Floats, weights: Floats) -> Gaussian:
    """The product of whitened Gaussians, each raised to its weight. Its factor is symmetric."""
    precisions = weights[:, None, None] * precisions
    root = matrix_power(precisions.sum(axis=0), -0.5)
    return Gaussian(root @ (root @ np.einsum("jab,jb->a", precisions, means)), root)


def matrix_power(covariances: Floats, power: float) -> Floats:
    """Symmetric powers of whitened covariances."""
    variances, axes = np.linalg.eigh(covariances)
    return axes * variances.clip(min=_THINNEST)[..., None, :] ** power @ axes.mT


def inverse(matrices: Floats) -> Floats:
    """`matrix_power(matrices, -1)`, which is the slower way unless one is nearly singular."""
    with suppress(np.linalg.LinAlgError):
        if np.diagonal(np.linalg.cholesky(matrices), axis1=-2, axis2=-1).min() > _LEAST_PIVOT:
            return np.asarray(np.linalg.inv(matrices), np.float64)
    return matrix_power(matrices, -1)
