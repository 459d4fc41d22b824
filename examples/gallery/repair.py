"""A made-up score, repaired so that three groups have one distribution. Within a group, nobody's rank changes."""

import numpy as np
from matplotlib.figure import Figure

import raybary
from examples.gallery.drawing import RESULT, TRUTH, caption, save


def scores(rng: np.random.Generator) -> list[np.ndarray]:
    return [100 * rng.beta(*shape, count) for shape, count in (((6, 4), 50_000), ((3, 5), 30_000), ((12, 12), 20_000))]


past, new = scores(np.random.default_rng(0)), scores(np.random.default_rng(1))
common = raybary.barycenter(past, size=200, weights=[len(group) for group in past])
repaired = [common.map(group, index)[:, 0] for index, group in enumerate(new)]

figure = Figure(figsize=(11, 3), layout="constrained")
for plot, groups, title in zip(
    figure.subplots(1, 2, sharey=True), (new, repaired), ("New scores", "Repaired"), strict=True
):
    for group, name, colour in zip(groups, "ABC", (RESULT, TRUTH, "#35a77c"), strict=True):
        label = f"Group {name}: {np.mean(group > 60):.0%} pass"
        plot.hist(group, np.linspace(0, 100, 51), density=True, histtype="step", color=colour, label=label)
    plot.axvline(60, color="0.7", linestyle=":")
    plot.set(yticks=[], xlabel="score")
    plot.spines[["left", "top", "right"]].set_visible(False)
    plot.legend(frameon=False, loc="upper left")
    caption(plot, title)
save(figure, "repair")
