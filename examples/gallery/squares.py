"""Two unit squares. Their barycenter is the unit square halfway between them."""

import numpy as np
from matplotlib.patches import Rectangle

import raybary
from examples.gallery.comparison import fixed_grid, objective
from examples.gallery.drawing import INPUT, TRUTH, caption, dots, panels, save
from examples.gallery.shapes import Box

squares = [Box((0, 0)), Box((2.4, 0.8))]
result = raybary.barycenter(squares, size=100)

peer = fixed_grid(squares, side=32)
figure, plots = panels(1, 2, height=3.4)
for plot in plots:
    for square in squares:
        plot.add_patch(Rectangle(square.corner, 1, 1, color=INPUT, alpha=0.5, linewidth=0))
    halfway = np.mean([square.corner for square in squares], axis=0)
    plot.add_patch(Rectangle(halfway, 1, 1, color=TRUTH, fill=False, zorder=3))
dots(plots[0], result.points)
caption(plots[0], f"raybary\n100 points\nobjective {objective(result.points, squares):.4f}")
peer.draw(plots[1])
caption(plots[1], f"{peer.method}\nobjective {peer.objective(squares):.4f}")
plots[0].set(xlim=(-0.2, 3.6), ylim=(-0.05, 1.85))
save(figure, "squares")
