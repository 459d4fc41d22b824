"""Twenty ellipses with random centres, axes and skews. Their barycenter is a sharp ring."""

import numpy as np

import raybary
from examples.gallery.comparison import compare
from examples.gallery.shapes import Curve


def ellipse(rng: np.random.Generator) -> Curve:
    angles = np.linspace(0, 2 * np.pi, 400)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    skew = np.array([[1, 0], [rng.uniform(-0.5, 0.5), 1]])
    return Curve(circle * rng.uniform(0.4, 1, size=2) @ skew + rng.uniform(-0.2, 0.2, size=2))


rng = np.random.default_rng(0)
ellipses = [ellipse(rng) for _ in range(20)]
result = raybary.barycenter(ellipses, size=100)

compare("ellipses", ellipses, result.points, exact_side=20, convolutional_side=80)
