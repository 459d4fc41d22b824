"""The models behind the stored posteriors. A change to what they compute would make them other runs."""

import numpy as np

import raybary


def log_prior(theta):
    return -(theta["mu"] ** 2) / 50


def log_likelihood(theta, table):
    return -np.sum((table["y"].to_numpy() - theta["mu"][:, None]) ** 2, axis=1) / 2


def sample(table, power, prior_power, seed):
    precision = prior_power / 25 + power * len(table)
    return {"mu": np.random.default_rng(seed).normal(power * table["y"].sum() / precision, precision**-0.5, 600)}


model = raybary.Model(log_prior, log_likelihood, sample)


def numpyro_groups(table):
    import numpyro
    from numpyro import distributions

    groups, names = table["group"].factorize()
    mu, tau = numpyro.sample("mu", distributions.Normal(0, 5)), numpyro.sample("tau", distributions.HalfNormal(2))
    effect = numpyro.sample("effect", distributions.Normal().expand([len(names)]))
    numpyro.sample("y", distributions.Normal(mu + tau * effect[groups]), obs=table["y"].to_numpy())


def numpyro_normal(table):
    import numpyro
    from numpyro import distributions

    mu, sigma = numpyro.sample("mu", distributions.Normal(0, 5)), numpyro.sample("sigma", distributions.HalfNormal(2))
    numpyro.sample("y", distributions.Normal(mu, sigma), obs=table["y"].to_numpy())


def pymc_halves(table, labels=("even", "odd")):
    import pymc

    with pymc.Model(coords={"half": labels}) as model:
        mu = pymc.Normal("mu", 0, 5, dims="half")
        pymc.Normal("y", mu[table["group"].to_numpy() % 2], observed=table["y"])
    return model
