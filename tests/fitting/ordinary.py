"""Models that treat their data as people do, and a way to compare their parts with NumPyro's own log density."""

from contextlib import closing, contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.infer.util import potential_energy

import raybary
from raybary.inference.models.joint import Joint
from raybary.inference.models.part import Wishes
from raybary.interface.api.inputs import data_shares
from raybary.owners.threads import Threads

sample = numpyro.sample
ARM = np.arange(2000) % 2


def pupils(seed, rows=240, schools=12):
    rng = np.random.default_rng(seed)
    school = rng.permutation(np.arange(rows) % schools)
    x, uranium = rng.gamma(2, size=rows), rng.normal(size=schools)
    return pd.DataFrame(
        {
            "g": school,
            "name": np.array([f"s{j}" for j in rng.permutation(schools)])[school],
            "teacher": rng.integers(0, 5, rows),
            "uranium": uranium[school],
            "x": x,
            "score": rng.binomial(10, 0.4, rows),
            "y": rng.normal(0.5 * x + uranium[school]),
        }
    )


def halves(table, by=None, parts=3):
    """Parts that never meet. With `by`, groups stay whole."""
    homes = (np.arange(len(table)) if by is None else pd.factorize(table[by])[0]) % parts
    return [table[homes == part].reset_index(drop=True) for part in range(parts)]


def normal(table, mean):
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2))), obs=table["y"].to_numpy())


def slope(table, x):
    normal(table, sample("b", dist.Normal()) * np.asarray(x))


def effects(count, name="u", mean=0.0):
    return sample(name, dist.Normal(mean, sample(f"{name}_sd", dist.HalfNormal())).expand([count]))


def plain(table):
    slope(table, table["x"])


def scaled_by_the_maximum(table):
    slope(table, table["x"] / table["x"].max())


def scaled_by_a_tied_maximum(table):
    slope(table, table["score"] / table["score"].max())


def centred(table):
    x = jnp.asarray(table["x"].to_numpy())
    normal(table, sample("b", dist.Normal()) * (x - x.mean()))


def school_means(table):
    slope(table, table.groupby("g")["x"].transform("mean"))


def trend(table):
    slope(table, np.arange(len(table)) / 100)


def splines(table):
    import patsy

    basis = np.asarray(patsy.dmatrix("bs(x, df=5) - 1", table))
    normal(table, basis @ sample("w", dist.Normal().expand([5]).to_event(1)))


def prior_scaled_to_the_data(table):
    normal(table, sample("mu", dist.Normal(table["y"].mean(), table["y"].std())))


def wall(table):
    top = sample("top", dist.HalfNormal(10))
    numpyro.factor("wall", jnp.where(top > table["y"].max(), 0, -jnp.inf))
    normal(table, top - 4)


def summed(table):
    mu = sample("mu", dist.Normal())
    residuals = table["y"].to_numpy() - mu
    numpyro.factor("y", -residuals @ residuals / 2 - 0.1 * jnp.abs(residuals).sum())


def sufficient(table):
    rate = sample("rate", dist.Exponential())
    numpyro.factor("score", table["score"].sum() * jnp.log(rate) - len(table) * rate)


def by_a_norm(table):
    numpyro.factor("y", -(jnp.linalg.norm(table["y"].to_numpy() - sample("mu", dist.Normal())) ** 2) / 2)


def crossed(table):
    (school, names), teacher = pd.factorize(table["name"]), table["teacher"].to_numpy()
    normal(table, effects(len(names))[school] + effects(teacher.max() + 1, "v")[teacher])


def school_predictor(table):
    school, names = pd.factorize(table["name"], sort=True)
    uranium = table.groupby("name")["uranium"].first().to_numpy()
    normal(table, effects(len(names), mean=sample("gamma", dist.Normal()) * uranium)[school])


def doses(table):
    dose, levels = pd.factorize(table["uranium"])
    normal(table, effects(len(levels))[dose])


def arms(table):
    g, beta = table["g"].to_numpy(), sample("beta", dist.Normal().expand([2]))
    normal(table, beta[ARM[g]] + effects(12)[g])


def centred_with_effects(table):
    school, names = pd.factorize(table["g"])
    x = table["x"].to_numpy()
    normal(table, effects(len(names))[school] + sample("b", dist.Normal()) * (x - x.mean()))


def centred_within_schools(table):
    school, names = pd.factorize(table["g"])
    x = (table["x"] - table.groupby("g")["x"].transform("mean")).to_numpy()
    normal(table, effects(len(names))[school] + sample("b", dist.Normal()) * x)


def marginal_by_school(table):
    logs = dist.Normal(sample("means", dist.Normal().expand([2]))).log_prob(table[["y"]].to_numpy())
    numpyro.factor("y", jax.nn.logsumexp(jax.ops.segment_sum(logs, table["g"].to_numpy(), 12), axis=1))


def correlated_slopes(table):
    factor, z = sample("L", dist.LKJCholesky(2)), sample("z", dist.Normal().expand([2, table["g"].max() + 1]))
    both = (factor @ z).T[table["g"].to_numpy()]
    normal(table, both[:, 0] + both[:, 1] * table["x"].to_numpy())


def ordinal(table):
    cuts = sample("cuts", dist.TransformedDistribution(dist.Normal().expand([3]), dist.transforms.OrderedTransform()))
    eta = sample("b", dist.Normal()) * table["x"].to_numpy()
    sample("score", dist.OrderedLogistic(eta, cuts), obs=table["score"].to_numpy() % 4)


def softmax(table):
    logits = table[["x", "uranium"]].to_numpy() @ sample("b", dist.Normal().expand([2, 4]))
    sample("teacher", dist.Categorical(logits=jnp.pad(logits, ((0, 0), (1, 0)))), obs=table["teacher"].to_numpy())


def mixture(table):
    means = sample("means", dist.Normal().expand([2])) * table[["x"]].to_numpy()
    law = dist.MixtureSameFamily(dist.Categorical(sample("w", dist.Dirichlet(np.ones(2)))), dist.Normal(means))
    sample("y", law, obs=table["y"].to_numpy())


def bivariate(table):
    b = sample("b", dist.Normal())
    means = jnp.stack([b * table["x"].to_numpy(), jax.nn.softplus(b * table["uranium"].to_numpy())], axis=-1)
    law = dist.MultivariateNormal(means, scale_tril=sample("L", dist.LKJCholesky(2)))
    sample("y", law, obs=table[["y", "x"]].to_numpy())


def autoregression(table):
    y = table["y"].to_numpy()
    sample("y", dist.Normal(sample("rho", dist.Normal()) * y[:-1]), obs=y[1:])


def centres_a_function_of_its_parameters(table):
    mean = jnp.exp(sample("b", dist.Normal()) * table["x"].to_numpy() / 5)
    normal(table, mean - mean.mean())


def two_arms(data):
    for arm, y in data.items():
        sample(arm, dist.Normal(sample(f"mean_{arm}", dist.Normal(0, 10))), obs=y)


@contextmanager
def parts_of(model, data, parts=None, by=None, seed=0, **wishes):
    """What `fit` declares, and the sum of its parts."""
    model = model if isinstance(model, raybary.Model) else raybary.Model.from_numpyro(model)
    run = {"seed": seed, "storage_options": None, "backend": "threads", "address": None}
    assignments, shares = data_shares(data, parts, by, run)
    with closing(Threads(assignments, workers=1)) as owners:
        held, declared = model._backend.parts_to_fit(owners, shares, Wishes(**wishes))
        yield declared, Joint(held, len(declared.coordinates), declared.uses), held


def assert_is_the_whole(model, table, declared, joint):
    """In value and gradient, at points around the anchor."""
    with jax.enable_x64(True):
        trace = numpyro.handlers.trace(numpyro.handlers.seed(lambda: model(table), 0))
        shapes = {}

        def record():
            for name, site in trace.get_trace().items():
                if site["type"] == "sample" and not site["is_observed"]:
                    shapes[name] = dist.biject_to(site["fn"].support).inverse_shape(site["value"].shape)

        jax.eval_shape(record)

        def log_density(point):
            blocks = jnp.split(point, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1])
            numbers = {name: block.reshape(shapes[name]) for name, block in zip(shapes, blocks, strict=True)}
            return -potential_energy(lambda: model(table), (), {}, numbers)

        points = declared.anchor + np.random.default_rng(0).uniform(0, 0.3, (2, len(declared.anchor)))
        whole = jax.jit(jax.value_and_grad(log_density), compiler_options={"xla_backend_optimization_level": 0})
        expected = np.array([np.append(*whole(point)) for point in points])
    np.testing.assert_allclose(joint(points), expected, rtol=1e-8, atol=1e-8)
