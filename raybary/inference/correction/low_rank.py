"""A metric with no D by D matrix: a scale for each coordinate, and a few directions that are stretched or squeezed.

Like the dense one, it is fitted by the Fisher divergence (Seyboldt and others, arXiv 2603.18845). But with far fewer
draws than dimensions, their own principal axes are mostly noise. So the directions are those of the residuals, which
are the scaled draws plus their gradients. In every direction that the scales already get right, the two cancel.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.inference.correction.metric import fisher_covariance, fisher_scales

_MOST_RANK = 32  # each direction costs eight operations for a coordinate in every round
_DRAWS_EACH = 3  # held-out draws for each direction that is tried
_CUT_OFF = 1.5  # a variance within this factor of 1 is left as it is
_RIDGE = 1e-6  # small, since the draws span every direction that is tried
_WORTHWHILE = 0.95  # of the present divergence, most of which no Gaussian can remove when D is large


@dataclass(frozen=True, eq=False)
class LowRank:
    """The factor is diag(scales) (I + axes.T diag(stretches - 1) axes)."""

    centre: Floats
    scales: Floats
    axes: Floats
    """(rank, D), orthonormal."""
    stretches: Floats
    """The standard deviation along each axis, in units of the scales."""

    @classmethod
    def diagonal(cls, centre: Floats, scales: Floats) -> "LowRank":
        return cls(centre, scales, np.empty((0, len(centre))), np.empty(0))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.scales).sum() + np.log(self.stretches).sum())

    def whiten(self, points: Floats) -> Floats:
        return self._stretched((points - self.centre) / self.scales, 1 / self.stretches)

    def colour(self, whitened: Floats) -> Floats:
        points = self._stretched(whitened, self.stretches)
        points *= self.scales
        points += self.centre
        return points

    def pull(self, gradients: Floats) -> Floats:
        """The gradients with respect to the whitened coordinates."""
        return self._stretched(gradients * self.scales, self.stretches)

    def divergence(self, points: Floats, gradients: Floats) -> float:
        """A mean of roots, since the gradients in a funnel's neck have heavy tails."""
        return float(np.mean(np.linalg.norm(self.pull(gradients) + self.whiten(points), axis=1)) ** 2)

    def _stretched(self, rows: Floats, stretches: Floats) -> Floats:
        stretched = (rows @ self.axes.T * (stretches - 1)) @ self.axes
        stretched += rows
        return stretched


def improved(metric: LowRank, points: Floats, gradients: Floats, held_out: Mask) -> LowRank:
    """The same object, unless a refit does better on the draws that did not choose its directions."""
    with suppress(np.linalg.LinAlgError):  # gradients may overflow while the chains are still far off
        trial, unseen = _fitted(points, gradients, held_out), (points[held_out], gradients[held_out])
        if trial.divergence(*unseen) < _WORTHWHILE * metric.divergence(*unseen):
            return trial
    return metric


def _fitted(points: Floats, gradients: Floats, held_out: Mask) -> LowRank:
    """The scales are fitted again without the first directions, whose variance would leak into every coordinate."""
    mean, mean_gradient = points.mean(axis=0), gradients.mean(axis=0)
    scales = fisher_scales(points, gradients)
    scaled, pulled = (points - mean) / scales, (gradients - mean_gradient) * scales
    axes = _directions(scaled, pulled, held_out, 0)[0]
    rest, rest_pulled = scaled - scaled @ axes.T @ axes, pulled - pulled @ axes.T @ axes
    change = fisher_scales(rest, rest_pulled)
    for positions, pulls in ((scaled, pulled), (rest, rest_pulled)):
        positions /= change
        pulls *= change
    scales *= change
    # As the effects' prior scale varies, each residual gets a multiple of its own gradient. An axis with a trace of it
    # would make the chains, which are still near their draws, seem many standard deviations out along that axis.
    rest += rest_pulled
    rest_pulled += (shift := mean_gradient * scales) - shift @ axes.T @ axes
    multiples = np.einsum("nd,nd->n", rest, rest_pulled) / (np.einsum("nd,nd->n", rest_pulled, rest_pulled) + 1)
    rest_pulled *= multiples[:, None]
    metric = LowRank(mean, scales, *_directions(scaled, pulled, held_out, rest_pulled[~held_out]))
    return replace(metric, centre=metric.colour(metric.pull(mean_gradient[None]))[0])


def _directions(scaled: Floats, pulled: Floats, held_out: Mask, noise: Floats | float) -> tuple[Floats, Floats]:
    """Some chains choose a subspace. The others measure the variances in it, so that noise is not taken for one."""
    residuals = scaled[~held_out] + pulled[~held_out] - noise
    rank = min(_MOST_RANK, held_out.sum() // _DRAWS_EACH, scaled.shape[1])
    basis = np.linalg.qr(residuals.T @ np.linalg.eigh(residuals @ residuals.T)[1][:, -rank:])[0]
    variances, turn = np.linalg.eigh(fisher_covariance((scaled @ basis)[held_out], (pulled @ basis)[held_out], _RIDGE))
    kept = np.abs(np.log(variances)) > np.log(_CUT_OFF)
    return turn[:, kept].T @ basis.T, np.sqrt(variances[kept])
