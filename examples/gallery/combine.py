"""Eight subset posteriors of a logistic regression, combined and set beside the run on all the data."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import raybary
from examples.gallery.drawing import INPUT, RESULT, TRUTH, save

RANDHIE = Path(__file__).parents[1] / "randhie"
files = sorted(RANDHIE.glob("subsets/*.csv"))
posterior = raybary.combine(files, likelihood="powered")

subsets = [pd.read_csv(file) for file in files]
combined, full = posterior.to_pandas(), pd.read_parquet(RANDHIE / "full.parquet")
figure = Figure(figsize=(11, 2.3), layout="constrained")
for plot, name in zip(figure.subplots(1, 4, gridspec_kw={"wspace": 0.06}), full.columns, strict=False):
    grid = np.linspace(*pd.concat(subsets)[name].quantile([0.0005, 0.9995]), 300)
    grey = [plot.plot(grid, gaussian_kde(subset[name])(grid), color=INPUT, linewidth=1)[0] for subset in subsets]
    blue = plot.fill_between(grid, gaussian_kde(combined[name])(grid), fc=(RESULT, 0.2), ec=RESULT, lw=2, zorder=3)
    (orange,) = plot.plot(grid, gaussian_kde(full[name])(grid), "--", color=TRUTH, linewidth=1.6, zorder=4)
    plot.set(xlabel=name, yticks=[], ylim=(0, None))
    plot.locator_params("x", nbins=4)
    plot.spines[["left", "top", "right"]].set_visible(False)
labels = [f"{len(files)} subset posteriors", "combined by raybary", "MCMC on all the data"]
figure.legend([grey[0], blue, orange], labels, loc="outside upper center", ncols=3, frameon=False, fontsize=11)
save(figure, "combine")
