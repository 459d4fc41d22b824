"""Polynomials in whitened coordinates, fitted by least squares."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lstsq

from raybary.common.arrays import Floats

_FEW = 80  # features. Up to here, QR is affordable
_BLOCK = 2**18  # numbers in a block of features, which then stays in the cache


class Design(NamedTuple):
    points: Floats  # (n, D), whitened
    extras: Floats  # (n, E): more functions of them to use as features
    sampled: Floats  # (n, D): the same points in the constrained space

    def take(self, rows: np.ndarray | slice) -> "Design":
        return Design(self.points[rows], self.extras[rows], self.sampled[rows])


class Features(Protocol):
    def features(self, rows: Design) -> Floats:
        """(features, n)."""


class Basis(NamedTuple):
    degree: int
    radial: bool = False
    """Whether to add ‖z‖⁴, and ‖z‖² times the monomials of one degree less.
    These few do most of a higher degree's work."""

    def width(self, dimension: int) -> int:
        extra = math.comb(dimension + self.degree - 2, self.degree - 1) + 1
        return math.comb(dimension + self.degree, self.degree) + extra * self.radial

    def features(self, rows: Design) -> Floats:
        columns, dimension = np.ascontiguousarray(rows.points.T), rows.points.shape[1]
        features = np.empty((self.width(dimension) + rows.extras.shape[1], len(rows.points)))
        features[0], starts, ends = 1.0, [0] * dimension, [0, end := 1]
        for _ in range(self.degree):  # each coordinate multiplies the last degree's monomials of itself and later ones
            for axis, column in enumerate(columns):
                lower, starts[axis] = features[starts[axis] : ends[-1]], end
                np.multiply(lower, column, out=features[end : (end := end + len(lower))])
            ends.append(end)
        if self.radial:
            squares, lower = np.mean(columns**2, axis=0), features[ends[-3] : ends[-2]]
            features[end : (end := end + len(lower) + 1)] = np.vstack((lower, squares)) * squares
        features[end:] = rows.extras.T
        return features


@dataclass(frozen=True, eq=False)
class Polynomial:
    basis: Features
    coefficients: Floats

    def __call__(self, rows: Design) -> Floats:
        length = max(_BLOCK // len(self.coefficients), 256)
        blocks = (rows.take(slice(start, start + length)) for start in range(0, len(rows.points) or 1, length))
        return np.concatenate([self.coefficients @ self.basis.features(block) for block in blocks])


def fit_polynomial(basis: Features, rows: Design, values: Floats, weights: Floats) -> Polynomial:
    """Weighted least squares. Each row's residual is multiplied by its entry of `weights`."""
    features, lengths = unit_features(basis, rows, weights)
    if len(features) <= _FEW:  # QR is slower, but keeps the digits that a thin ridge needs
        coefficients = lstsq(features.T, values * weights, 1e-13, check_finite=False, lapack_driver="gelsy")[0]
        return Polynomial(basis, coefficients / lengths)
    factor = cho_factor(gram(features), overwrite_a=True, check_finite=False)
    coefficients = np.zeros(len(features))
    for _ in range(2):  # the second pass wins back the digits that the normal equations lose
        coefficients += cho_solve(factor, features @ (values * weights - coefficients @ features), check_finite=False)
    return Polynomial(basis, coefficients / lengths)


def unit_features(basis: Features, rows: Design, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted features with length 1, and the lengths that they had."""
    features = basis.features(rows)
    features *= weights
    lengths = np.sqrt(np.einsum("fn,fn->f", features, features)).clip(min=1e-300)
    features /= lengths[:, None]
    return features, lengths


def gram(unit: Floats) -> Floats:
    """With just enough added to its diagonal that rounding cannot make it singular."""
    products = unit @ unit.T
    products[np.diag_indices(len(products))] += 1e-15 * max(len(products), 100)
    return products
