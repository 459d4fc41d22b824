"""Super samples of a mixture of ten Gaussians, above as many independent draws."""

import numpy as np
from scipy import stats

import raybary
from examples.gallery.drawing import INPUT, RESULT, TRUTH, caption, dots, panels, save

rng = np.random.default_rng(3)
shares = rng.dirichlet(np.full(10, 8))
means = rng.uniform(-4, 4, size=(10, 2))
factors = 0.6 * np.eye(2) + rng.normal(0, 0.15, size=(10, 2, 2))


def mixture(rng: np.random.Generator, count: int) -> np.ndarray:
    parts = rng.choice(10, size=count, p=shares)
    return means[parts] + np.einsum("nij,nj->ni", factors[parts], rng.normal(size=(count, 2)))


sizes = (10, 50, 100, 200)
super_samples = [[raybary.supersample(mixture, size).points] for size in sizes]
independent = [[mixture(rng, size) for _ in range(20)] for size in sizes]  # one set's score would be mostly luck

unseen = mixture(rng, 50_000)
grid = np.mgrid[-6:6:200j, -6:6:200j]
gaussians = [stats.multivariate_normal(mean, factor @ factor.T) for mean, factor in zip(means, factors, strict=True)]
density = shares @ [gaussian.pdf(grid.reshape(2, -1).T) for gaussian in gaussians]
figure, plots = panels(2, 4)
rows = (("super samples", RESULT, super_samples), ("independent draws", TRUTH, independent))
for row, (kind, colour, samples) in zip(plots, rows, strict=True):
    for plot, sets in zip(row, samples, strict=True):
        cost = np.mean([raybary.transport(points, unseen).cost for points in sets])
        plot.contour(*grid, density.reshape(200, 200), np.geomspace(0.003, 0.06, 5), colors=INPUT, linewidths=0.6)
        dots(plot, sets[0], colour)
        caption(plot, f"{len(sets[0])} {kind}\nW₂² = {cost:.3f}{' on average' if len(sets) > 1 else ''}")
save(figure, "mixture")
