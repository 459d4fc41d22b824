"""Ordinary models of all the data, most with a conjugate posterior, which is the judge."""

import numpy as np
import pandas as pd
from scipy import stats

import raybary
from raybary.inference.statistics.summary import accuracy

RATES = np.array([2.0, 0.5, 0.05, 3.0])


def counts(rows=2000):
    """The last level has three rows, and the third hardly an event."""
    rng = np.random.default_rng(0)
    level = rng.choice(3, rows, p=[0.6, 0.35, 0.05])
    level[rng.choice(rows, 3, replace=False)] = 3
    return pd.DataFrame({"level": level, "y": rng.poisson(RATES[level])})


def true_rates(table, order=range(4)):
    sums = table.groupby("level")["y"].agg(["sum", "size"]).loc[list(order)].to_numpy().T
    return np.random.default_rng(1).gamma(2 + sums[0], 1 / (1 + sums[1]), (50_000, 4))


def numpyro_rates(table):
    import numpyro

    with numpyro.plate("levels", 4):
        rate = numpyro.sample("rate", numpyro.distributions.Gamma(2, 1))
    numpyro.sample("y", numpyro.distributions.Poisson(rate[table["level"].to_numpy()]), obs=table["y"].to_numpy())


def pymc_rates(table):
    import pymc as pm

    with pm.Model(coords={"levels": range(4)}) as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, dims="levels")[table["level"].to_numpy()], observed=table["y"])
    return model


def rates_model(library):
    return getattr(raybary.Model, f"from_{library}")({"numpyro": numpyro_rates, "pymc": pymc_rates}[library])


def hand_model(sampled=lambda table: None):
    def sums(table):
        return np.bincount(table["level"], table["y"], 4), np.bincount(table["level"], minlength=4)

    def sample(table, power, prior_power, seed):
        sampled(table)
        events, rows = sums(table)
        shape, rate = 1 + prior_power + power * events, prior_power + power * rows
        return {"rate": np.random.default_rng(seed).gamma(shape, 1 / rate, (1, 2000, 4))[0]}

    return raybary.Model(
        lambda theta: stats.gamma.logpdf(theta["rate"], 2).sum(axis=1),
        lambda theta, table: np.log(theta["rate"]) @ sums(table)[0] - theta["rate"] @ sums(table)[1],
        sample,
    )


def many_counts(levels, events=12):
    """Each level has 12 rows, and about this many events."""
    rng, level = np.random.default_rng(0), np.arange(12 * levels) // 12
    return pd.DataFrame({"level": level, "y": rng.poisson(rng.gamma(4, events / 48, levels)[level])})


def exact_rates(table, levels, power=1, prior_power=1):
    events, rows = (power * np.bincount(table["level"], weights, levels) for weights in (table["y"], None))
    return stats.gamma(1 + prior_power + events, scale=1 / (prior_power + rows))


def many_rates(library, levels):
    def in_numpyro(table):
        import numpyro

        rate = numpyro.sample("rate", numpyro.distributions.Gamma(2, 1).expand([levels]))
        numpyro.sample("y", numpyro.distributions.Poisson(rate[table["level"].to_numpy()]), obs=table["y"].to_numpy())

    def in_pymc(table):
        import pymc as pm

        with pm.Model() as model:
            pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=levels)[table["level"].to_numpy()], observed=table["y"])
        return model

    return raybary.Model.from_numpyro(in_numpyro) if library == "numpyro" else raybary.Model.from_pymc(in_pymc)


def patients(groups=60, visits=None):
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(groups), visits or rng.integers(2, 9, groups))
    y = rng.normal(1 + rng.normal(0, 0.8, groups)[patient], 1)
    return pd.DataFrame({"patient": [f"p{one}" for one in patient], "y": y}).sample(frac=1, random_state=0)


def true_spread(table):
    """Of (mu, tau), on a grid. The priors are Normal(0, 5) and HalfNormal(2), and the noise is 1."""
    means, rows = table.groupby("patient")["y"].agg(["mean", "size"]).to_numpy().T
    mu, tau = (one.ravel() for one in np.meshgrid(np.linspace(0, 2, 400), np.linspace(0.004, 2, 400)))
    logs = stats.norm.logpdf(means, mu[:, None], np.sqrt(tau[:, None] ** 2 + 1 / rows)).sum(axis=1)
    masses = np.exp(logs - logs.max() - mu**2 / 50 - tau**2 / 8)
    return np.column_stack([mu, tau])[np.random.default_rng(0).choice(len(mu), 50_000, p=masses / masses.sum())]


def score(result, truth):
    return accuracy(result.draws, truth).mean()
