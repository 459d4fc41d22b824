"""Four shapes as pictures, with 1 for ink."""

import numpy as np


def silhouettes(side: int) -> list[np.ndarray]:
    """A star, a ring, a heart and two squares."""
    y, x = (np.mgrid[:side, :side] + 0.5) / side * 2 - 1
    radius, angle = np.hypot(x, y), np.arctan2(x, -y)
    star = radius * np.sin(0.1 * np.pi + np.abs((angle + 0.2 * np.pi) % (0.4 * np.pi) - 0.2 * np.pi)) < 0.27
    heart = (2.2 * (x**2 + y**2) - 1) ** 3 + 7 * x**2 * y**3 < 0
    squares = (np.maximum(abs(x - 0.42), abs(y - 0.42)) < 0.33) | (np.maximum(abs(x + 0.42), abs(y + 0.42)) < 0.33)
    return [1.0 * shape for shape in (star, (radius > 0.5) & (radius < 0.8), heart, squares)]
