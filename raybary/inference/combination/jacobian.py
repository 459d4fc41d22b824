"""Plain subsets multiply as densities of the parameters. After a transform each density gains its
Jacobian, so their product has it N times where the full posterior has it once. This takes the surplus out.

Powered subsets need no such care, because their exponents sum to 1.
"""

from collections.abc import Mapping

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.preprocessing.moments import Gaussian
from raybary.inference.preprocessing.transforms import Bijector

_LEAST_PRECISION = 0.25  # of the product's own, in any direction


def log_jacobians(bijectors: Mapping[int, Bijector], points: Floats) -> Floats:
    """log |d parameter / d coordinate| at each element of `points`."""
    logs = np.zeros_like(points)
    for position, bijector in bijectors.items():
        logs[..., position] = bijector.log_jacobian(bijector.back(points[..., position]))
    return logs


def without_jacobians(product: Gaussian, bijectors: Mapping[int, Bijector], surplus: float) -> Gaussian:
    """The Gaussian nearest to `product` ÷ Jacobian^surplus, by a Newton step."""
    if not bijectors or not surplus:
        return product
    step = np.where(product.sd > 0, product.sd, 1) / 10
    below, at, above = surplus * log_jacobians(bijectors, product.mean + np.outer([-1, 0, 1], step))
    scaled = product.factor / step[:, None]
    gradient, hessian = (above - below) / 2 @ scaled, scaled.T * (above - 2 * at + below) @ scaled
    precisions, axes = np.linalg.eigh(np.eye(len(step)) + hessian)
    root = axes / np.sqrt(precisions.clip(min=_LEAST_PRECISION)) @ axes.T
    return Gaussian(product.mean - product.factor @ root @ root @ gradient, product.factor @ root)
