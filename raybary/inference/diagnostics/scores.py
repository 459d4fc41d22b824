"""Whether the parts agree, from their gradients at the mode. It is the score test, which needs no part's draws."""

from functools import partial

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.metric import Metric
from raybary.inference.diagnostics.agreement import Agreement
from raybary.inference.models.part import DifferentiablePart

_MOST_EXACT = 200  # parameters. With more, a part's Hessian is taken to be its share of the whole one


def score_test(density: Differentiable, mode: Metric, weights: Floats) -> Agreement:
    if len(weights) == 1:
        return Agreement(0.0, np.zeros(1), np.zeros((1, len(mode.centre))))
    answers = density.parts.each([partial(_score, mode, density.prior_power, weight) for weight in weights])
    squares, scores = map(np.array, zip(*answers, strict=True))
    # A part has helped to place the mode, so it lies nearer to it than to the others' mode.
    disagreement = float(squares.sum() / ((len(weights) - 1) * len(mode.centre)))
    return Agreement(disagreement, squares / (1 - weights), scores / np.sqrt(1 - weights)[:, None])


def _score(mode: Metric, prior_power: float, weight: float, part: DifferentiablePart) -> tuple[float, Floats]:
    """In an owner: the squared distance to the part's own mode by one Newton step, and that step's z-scores."""
    gradient = part.gradient(mode.centre[None], prior_power)[0, 1:] @ mode.factor
    axes, eigenvalues = mode.factor, np.full(len(gradient), weight)
    if len(gradient) <= _MOST_EXACT and np.isfinite(curvature := part.curvature(mode.centre, axes, prior_power)).all():
        eigenvalues, rotation = np.linalg.eigh(curvature)
        # Where a part says little, its log likelihood is far from quadratic, and a Newton step would overshoot.
        axes, gradient, eigenvalues = axes @ rotation, gradient @ rotation, eigenvalues.clip(min=weight)
    return float(gradient**2 @ (1 / eigenvalues)), axes @ (gradient / eigenvalues) / np.sqrt(
        axes**2 @ (1 / eigenvalues)
    )
