"""Polynomials in whitened coordinates, fitted by least squares."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lstsq

from raybary.common.arrays import Floats
from raybary.inference.statistics.mixture import one_component

_FEW = 80  # features. Up to here, QR is affordable
_BLOCK = 2**18  # numbers in a block of features, which then stays in the cache
_POWERS = (-2.0, -1.0, 1.0)  # for a standard deviation, a variance and a precision
_NEAR = (0.55, 1.8)  # a power is tried if its noisy estimate is within these multiples of it


class Design(NamedTuple):
    points: Floats  # (n, D), whitened
    extras: Floats  # (n, E): more functions of them to use as features
    sampled: Floats  # (n, D): the same points in the constrained space

    def take(self, rows: np.ndarray | slice) -> "Design":
        return Design(self.points[rows], self.extras[rows], self.sampled[rows])


Fit = Callable[[Design], Floats]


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
class Scaled:
    """A quadratic over a power of one parameter. That is the exact log density of a linear model with unknown noise.

    Polynomials approximate it only near the draws, and the model is common enough to have an exact basis.
    """

    column: int
    logarithmic: bool
    """Whether the parameter is the scale's logarithm, and not the scale."""
    power: float
    mean: Floats
    sd: Floats
    whitener: Floats
    """Of the other parameters, once they are standardised."""

    def features(self, rows: Design) -> Floats:
        """The scaled quadratic, and what independent priors and a Jacobian may add."""
        standard = (rows.sampled - self.mean) / self.sd
        scale, mean = rows.sampled[:, self.column], self.mean[self.column]
        logs = (scale - mean if self.logarithmic else np.log((scale / mean).clip(min=1e-30))).clip(-70, 70)
        others, factors = np.delete(standard, self.column, axis=1), np.exp(self.power * logs)
        whitened = others @ self.whitener
        quadratic = Basis(2).features(Design(whitened, whitened[:, :0], whitened))[1:] * factors
        # Functions of the scale alone are nearly collinear, unless their first two Taylor terms are subtracted.
        change = logs if self.logarithmic else np.expm1(logs)
        alone = (np.ones(len(scale)), change, factors - 1 - self.power * change, np.expm1(logs) - logs)
        return np.vstack((quadratic, others.T, others.T**2, *alone))


def fit_polynomial(basis: Basis | Scaled, rows: Design, values: Floats, weights: Floats) -> Fit:
    """Weighted least squares. Each row's residual is multiplied by its entry of `weights`."""
    features, lengths = unit_features(basis, rows, weights)
    if len(features) <= _FEW:  # QR is slower, but keeps the digits that a thin ridge needs
        coefficients = lstsq(features.T, values * weights, 1e-13, check_finite=False, lapack_driver="gelsy")[0]
        return partial(_evaluated, basis, coefficients / lengths)
    factor = cho_factor(gram(features), overwrite_a=True, check_finite=False)
    coefficients = np.zeros(len(features))
    for _ in range(2):  # the second pass wins back the digits that the normal equations lose
        coefficients += cho_solve(factor, features @ (values * weights - coefficients @ features), check_finite=False)
    return partial(_evaluated, basis, coefficients / lengths)


def _evaluated(basis: Basis | Scaled, coefficients: Floats, rows: Design) -> Floats:
    length = max(_BLOCK // len(coefficients), 256)
    blocks = (rows.take(slice(start, start + length)) for start in range(0, len(rows.points) or 1, length))
    return np.concatenate([coefficients @ basis.features(block) for block in blocks])


def unit_features(basis: Basis | Scaled, rows: Design, weights: Floats) -> tuple[Floats, Floats]:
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


def scaled_bases(rows: Design, residuals: Floats) -> Iterator[Scaled]:
    """Those worth trying. A quadratic's `residuals` show which parameter scales the curvature, and about how fast."""
    mean, sd, dimension = rows.sampled.mean(axis=0), rows.sampled.std(axis=0), rows.sampled.shape[1]
    if dimension < 2 or not sd.all():
        return
    standard = (rows.sampled - mean) / sd
    cubics = standard * (np.sum(rows.points**2, axis=1, keepdims=True) - standard**2 - dimension + 1)
    slopes = residuals @ cubics / np.sum(cubics**2, axis=0)
    column = int(np.abs(slopes).argmax())
    others = np.delete(standard, column, axis=1)
    whitener = np.linalg.inv(one_component(others, np.ones(len(others))).factors[0]).T
    for logarithmic in (False, True):
        estimate = -2 * slopes[column] / sd[column] * (1 if logarithmic else mean[column])
        if logarithmic or rows.sampled[:, column].min() > 0:
            near = (power for power in _POWERS if _NEAR[0] < estimate / power < _NEAR[1])
            yield from (Scaled(column, logarithmic, power, mean, sd, whitener) for power in near)
