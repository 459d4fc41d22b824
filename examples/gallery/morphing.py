"""Four shapes, and their barycenters over a grid of weights."""

import numpy as np
from PIL import Image

import raybary
from examples.gallery.drawing import save_image
from examples.gallery.silhouettes import silhouettes

shapes, steps = [raybary.Grid(shape) for shape in silhouettes(160)], np.linspace(0, 1, 5)


def blend(down: float, across: float) -> np.ndarray:
    weights = np.outer([1 - down, down], [1 - across, across]).ravel()
    density = raybary.barycenter(shapes, size=3000, weights=weights, iterations=10).to_grid()
    return (density / np.quantile(density[density > 0], 0.95)).clip(max=1)


ink = np.block([[blend(down, across) for across in steps] for down in steps])
save_image(Image.fromarray(np.rint(255 - ink[..., None] * [235, 175, 115]).astype(np.uint8)), "morphing")
