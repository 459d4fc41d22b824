"""Two unit cubes. Their barycenter is the unit cube halfway between them."""

from itertools import combinations, product

import numpy as np
from matplotlib.figure import Figure

import raybary
from examples.gallery.drawing import INPUT, RESULT, TRUTH, save
from examples.gallery.shapes import Box

cubes = [Box((0, 0, 0)), Box((3.6, 0.6, 0.4))]
result = raybary.barycenter(cubes, size=216)

figure = Figure(figsize=(11, 3.4))
plot = figure.add_axes((0, -1, 1, 3), projection="3d", proj_type="ortho", elev=14, azim=-76)
edges = [np.array(pair) for pair in combinations(product((0, 1), repeat=3), 2) if np.abs(np.subtract(*pair)).sum() == 1]
first, last = (np.array(cube.corner) for cube in cubes)
for corner, colour in ((first, INPUT), (last, INPUT), ((first + last) / 2, TRUTH)):
    for edge in edges:
        plot.plot(*(corner + edge).T, color=colour, linewidth=1.2)
plot.scatter(*result.points.T, color=RESULT, s=14, linewidth=0)
plot.set_aspect("equal")
plot.set_axis_off()
save(figure, "cubes")
