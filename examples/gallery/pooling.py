"""The hierarchical example of docs/fit.md: each hospital's own rate of infection, and its posterior."""

import numpy as np
import numpyro
import pandas as pd
from matplotlib.figure import Figure
from numpyro import distributions

import raybary
from examples.gallery.drawing import INPUT, RESULT, TRUTH, save

rng = np.random.default_rng(0)
hospital = rng.permutation(np.repeat(np.arange(40), np.geomspace(5, 500, 40).astype(int)))
true_rates = 1 / (1 + np.exp(-rng.normal(-1.5, 0.6, 40)))
stays = pd.DataFrame({"hospital": hospital, "infected": rng.binomial(1, true_rates[hospital])})


def infections(hospital: np.ndarray, infected: np.ndarray | None = None) -> None:
    mu = numpyro.sample("mu", distributions.Normal(0, 2))
    tau = numpyro.sample("tau", distributions.HalfNormal(1))
    with numpyro.plate("hospitals", hospital.max() + 1):
        z = numpyro.sample("z", distributions.Normal())
        rate = numpyro.deterministic("rate", distributions.transforms.SigmoidTransform()(mu + tau * z))
    numpyro.sample("infected", distributions.Bernoulli(rate[hospital]), obs=infected)


rates = raybary.fit(raybary.Model.from_numpyro(infections), stays, parts=4, parameters=["rate"]).summary()

own, places = stays.groupby("hospital")["infected"].agg(["mean", "size"]), np.arange(40)
figure = Figure(figsize=(11, 3.2), layout="constrained")
plot = figure.subplots()
plot.vlines(places, rates["2.5%"], rates["97.5%"], color=RESULT, alpha=0.35, linewidth=4)
plot.plot(places, rates["mean"], "o", color=RESULT, markersize=5, label="posterior mean and 95% interval")
plot.plot(places, own["mean"], "x", color=INPUT, markeredgewidth=1.6, label="the hospital's own share of infections")
plot.plot(places, true_rates, "_", color=TRUTH, markersize=11, markeredgewidth=2, label="true rate")
plot.set_xticks(places[::3], own["size"][::3])
plot.set(xlabel="stays in the hospital", ylabel="rate of infection")
plot.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=11)
save(figure, "pooling")
