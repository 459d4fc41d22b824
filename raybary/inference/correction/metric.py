"""The Gaussian by which a posterior is whitened, and how it is learned from draws and their gradients.

Of all Gaussians, the best has the least Fisher divergence from the posterior. Its covariance is the geometric mean of
the draws' covariance and the inverse of the gradients' (Seyboldt and others, arXiv 2603.18845). For a Gaussian
posterior that is exact, however few or correlated the draws are, in every direction that they span.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats, Mask

_RIDGE = 0.05  # on both whitened covariances, so that a direction which the draws hardly span stays as it is
_WORTHWHILE = 0.85  # of the present divergence


@dataclass(frozen=True, eq=False)
class Metric:
    centre: Floats
    factor: Floats
    """The covariance is `factor @ factor.T`. The factor is nearly symmetric, so each axis stays near a parameter's."""

    @property
    def log_determinant(self) -> float:
        """Of the factor."""
        return float(np.linalg.slogdet(self.factor)[1])

    def whiten(self, points: Floats) -> Floats:
        return np.linalg.solve(self.factor, (points - self.centre).T).T.astype(np.float64, copy=False)

    def colour(self, whitened: Floats) -> Floats:
        return self.centre + whitened @ self.factor.T

    def pull(self, gradients: Floats) -> Floats:
        """The gradients with respect to the whitened coordinates."""
        return gradients @ self.factor

    def divergence(self, points: Floats, gradients: Floats) -> float:
        """A mean of roots, since the gradients in a funnel's neck have heavy tails."""
        return float(np.mean(np.linalg.norm(self.pull(gradients) + self.whiten(points), axis=1)) ** 2)


def improved(metric: Metric, points: Floats, gradients: Floats, held_out: Mask) -> Metric:
    """The same object, unless a refit does clearly better on the draws that it has not seen."""
    best, least = None, _WORTHWHILE * metric.divergence(points[held_out], gradients[held_out])
    refits: list[Callable[[Metric, Floats, Floats], Floats]] = [_same, _rescaled, _diagonal, _dense]
    training = points[~held_out], gradients[~held_out]
    for refit in refits:
        with suppress(np.linalg.LinAlgError):  # gradients may overflow while the chains are still far off
            trial = _centred(refit(metric, *training), *training)
            if (divergence := trial.divergence(points[held_out], gradients[held_out])) < least:
                best, least = refit, divergence
    return _centred(best(metric, points, gradients), points, gradients) if best else metric


def dense_metric(points: Floats, gradients: Floats) -> Metric:
    diagonal = Metric(points.mean(axis=0), np.diag(fisher_scales(points, gradients)))
    return _centred(_dense(diagonal, points, gradients), points, gradients)


def _centred(factor: Floats, points: Floats, gradients: Floats) -> Metric:
    return Metric(points.mean(axis=0) + factor @ (gradients.mean(axis=0) @ factor), factor)


def _same(metric: Metric, points: Floats, gradients: Floats) -> Floats:
    return metric.factor


def _diagonal(metric: Metric, points: Floats, gradients: Floats) -> Floats:
    return np.diag(fisher_scales(points, gradients))


def _rescaled(metric: Metric, points: Floats, gradients: Floats) -> Floats:
    return metric.factor * fisher_scales(metric.whiten(points), metric.pull(gradients))


def _dense(metric: Metric, points: Floats, gradients: Floats) -> Floats:
    whitened, pulled = metric.whiten(points), metric.pull(gradients)
    scales = fisher_scales(whitened, pulled)
    whitened, pulled = (whitened - whitened.mean(axis=0)) / scales, (pulled - pulled.mean(axis=0)) * scales
    basis = np.linalg.qr(np.vstack((whitened, pulled)).T)[0]
    change = matrix_power(fisher_covariance(whitened @ basis, pulled @ basis, _RIDGE), 0.5)
    factor = metric.factor * scales
    return factor + factor @ basis @ (change - np.eye(len(change))) @ basis.T


def fisher_covariance(points: Floats, gradients: Floats, ridge: float) -> Floats:
    """Both have been centred."""
    spread, information = (rows.T @ rows / len(rows) + ridge * np.eye(rows.shape[1]) for rows in (points, gradients))
    root, inverse_root = matrix_power(information, 0.5), matrix_power(information, -0.5)
    return inverse_root @ matrix_power(root @ spread @ root, 0.5) @ inverse_root


def fisher_scales(points: Floats, gradients: Floats) -> Floats:
    """A gradient that is constant, as in a linear tail, would give an infinite scale. The draws' own spread caps it."""
    sd = points.std(axis=0).clip(min=1e-150)
    return np.sqrt(sd / np.maximum(gradients.std(axis=0), 0.01 / sd))


def matrix_power(symmetric: Floats, power: float) -> Floats:
    eigenvalues, axes = np.linalg.eigh(symmetric)
    return axes * eigenvalues.clip(min=1e-14 * eigenvalues[-1]) ** power @ axes.T
