"""Ten line segments through the origin. Their barycenter is a segment too, and a grid can only blur it."""

import numpy as np

import raybary
from examples.gallery.comparison import compare
from examples.gallery.shapes import Curve

lines = [Curve(np.outer([-1, 1], [np.cos(angle), np.sin(angle)])) for angle in np.linspace(0.1, 1.2, 10)]
result = raybary.barycenter(lines, size=50)

compare("lines", lines, result.points, exact_side=24, convolutional_side=100)
