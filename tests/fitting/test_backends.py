"""Each library's translation, judged by the library's own log density and gradient."""

import inspect
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density, potential_energy
from packaging.requirements import Requirement
from pytensor.graph import Op
from scipy import special, stats

from raybary.errors import InputError
from raybary.inference.models.backends import from_numpyro, from_pymc
from raybary.inference.models.backends.translation import UNOPTIMISED, Role
from raybary.interface.jobs.requirements import missing_requirements

slow = pytest.mark.slow
N, RNG = 12, np.random.default_rng(0)
X, Y, GROUP = RNG.normal(size=N), RNG.normal(size=N), np.arange(N) % 3
COUNTS, PAIRS = RNG.poisson(2, N), RNG.normal(size=(N, 2))
MISSING = np.isin(np.arange(N), [1, 4, 5])
TABLE = pandas.DataFrame({"x": X, "y": Y}, index=np.arange(N)[::-1])


@pytest.fixture(autouse=True)
def double_precision_and_no_compiler():
    with jax.enable_x64(True), pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def run(function, *arguments):
    return jax.jit(function, compiler_options=UNOPTIMISED)(*arguments)


def point_of(translation):
    rng = np.random.default_rng(1)
    return {name: rng.uniform(0.1, 0.6, shape) for name, shape in translation.coordinates.items()}


def total_of(translation):
    return lambda point: sum(term.sum() for term in translation.evaluate(point).terms.values())


def values_at(translation, point):
    values = run(lambda point: translation.evaluate(point).values, point)
    assert {name: one.shape for name, one in values.items()} == {k: v.shape for k, v in translation.variables.items()}
    return values


def operations(translation, site):
    """The text of what one site's terms need."""
    traced = jax.make_jaxpr(lambda point: translation.evaluate(point).terms[site])(point_of(translation))
    return str(dce_jaxpr(traced.jaxpr, [True])[0])


def assert_close(ours, theirs):
    assert all(np.isfinite(one).all() for one in jax.tree.leaves(ours))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-7), ours, theirs)


# NumPyro


def regression(x, y=None, width=2.0):
    beta = numpyro.sample("beta", dist.Normal(0, width).expand([2]).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal())
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mu", beta[0] + beta[1] * x), sigma), obs=y)


def state_space(x, y):
    def step(level, y):
        with numpyro.plate("pair", 2):
            level = numpyro.sample("level", dist.Uniform(0, 1 + level.sum()))
        numpyro.sample("y", dist.Normal(level[0], sigma), obs=y)
        return level, None

    sigma = numpyro.sample("sigma", dist.HalfNormal())
    scan(step, jnp.ones(2), y)


def weighted(x, y):
    mu = numpyro.sample("mu", dist.Normal().expand([2]).to_event(1))
    with numpyro.plate("rows", N), handlers.scale(scale=1.0 + GROUP), handlers.mask(mask=~MISSING):
        numpyro.sample("y", dist.Normal(mu).to_event(1), obs=np.where(MISSING[:, None], np.nan, PAIRS))


@handlers.reparam(config={"theta": LocScaleReparam(0)})
def schools(x, y):
    tau = numpyro.sample("tau", dist.HalfCauchy(numpyro.param("width", 5.0)))
    with numpyro.plate("school", 3):
        theta = numpyro.sample("theta", dist.Normal(0, tau))
    numpyro.sample("y", dist.Normal(theta[GROUP]), obs=y)
    numpyro.factor("penalty", -(tau**2))


def branching(x, y):
    mu = numpyro.sample("mu", dist.Normal())
    branches = [lambda _, rate=rate: numpyro.sample("sigma", dist.Exponential(rate)) for rate in (1.0, 2.0)]
    numpyro.sample("y", dist.Normal(mu, cond(mu > 0, *branches, None)), obs=y)


def multivariate(x, y):
    root, weights = numpyro.sample("root", dist.LKJCholesky(2)), numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
    cuts = numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    numpyro.sample("pairs", dist.MultivariateNormal(weights[:2], scale_tril=root), obs=PAIRS)
    numpyro.sample("grade", dist.OrderedLogistic(x, cuts), obs=GROUP)


@pytest.mark.parametrize(
    "model",
    [
        *(regression, state_space, weighted, pytest.param(schools, id="schools")),
        *(pytest.param(one, marks=slow) for one in (branching, multivariate)),
    ],
)
def test_numpyro_agrees_with_its_potential_energy(model):
    translation = from_numpyro.translate(model, TABLE, False)
    point = point_of(translation)
    theirs = run(jax.value_and_grad(lambda point: -potential_energy(model, (X, Y), {}, point)), point)
    assert_close(run(jax.value_and_grad(total_of(translation)), point), theirs)

    constrained, values = from_numpyro.translate(model, TABLE, True), values_at(translation, point)
    values = {name: values[name] for name in constrained.coordinates}
    ours = run(lambda values: (total_of(constrained)(values), constrained.evaluate(values).unconstrained), values)
    assert_close(ours, (run(lambda values: log_density(model, (X, Y), {}, values)[0], values), point))


def test_numpyro_runs_the_function_once_and_keeps_its_order_and_its_rows():
    calls = []
    translation = from_numpyro.translate(lambda x, y: calls.append(type(x)) or regression(x, y), TABLE, False)
    assert "reduce_" not in operations(translation, (Role.OBSERVED, "y"))
    assert calls == [np.ndarray]
    assert list(translation.coordinates.items()) == [("beta", (2,)), ("sigma", ())]
    dimensions = [(name, one.dimensions) for name, one in translation.variables.items()]
    assert dimensions == [("beta", ("beta_dim_0",)), ("sigma", ()), ("mu", ("rows",))]


def test_columns_go_by_name_only_if_the_first_argument_is_one():
    seen = []

    def with_options(table, width=3):
        seen.append((type(table), width))
        regression(X, Y)

    from_numpyro.translate(with_options, TABLE, False)
    from_numpyro.translate(lambda x: with_options(x), TABLE, False)
    from_numpyro.translate(lambda x, /, *, width: with_options(x, width), {"x": X, "width": 5}, False)
    assert seen == [(pandas.DataFrame, 3), (pandas.DataFrame, 3), (np.ndarray, 5)]
    with pytest.raises(InputError, match=r"no column 'weight'\. They have 'x', 'y'"):
        from_numpyro.translate(lambda x, weight: None, TABLE, False)
    with pytest.raises(InputError, match="no column 'age'"):
        from_numpyro.translate(lambda age, y: None, TABLE, False)


@pytest.mark.parametrize("in_scan", [False, True])
def test_a_subsampled_plate_is_refused(in_scan):
    def model(size):
        def step(mu, _):
            with numpyro.plate("rows", N, subsample_size=size):
                numpyro.sample("y", dist.Normal(mu), obs=numpyro.subsample(jnp.asarray(Y), 0))
            return mu, None

        mu = numpyro.sample("mu", dist.Normal())
        scan(step, mu, None, length=2) if in_scan else step(mu, None)

    from_numpyro.translate(model, N, False)
    with pytest.raises(InputError, match="'rows' has subsample_size=5"):
        from_numpyro.translate(model, 5, False)


def test_a_reversed_scan_keeps_each_value_at_its_step():
    def model(y):
        scan(lambda last, _: (numpyro.sample("level", dist.Normal(last)), None), 0.0, y, reverse=True)

    total = run(total_of(from_numpyro.translate(model, Y, True)), {"level": X})
    assert_close(total, stats.norm.logpdf(X, np.append(X[1:], 0)).sum())


def test_a_latent_site_in_nested_scans_is_refused():
    def inner(last, _):
        return scan(lambda last, _: (numpyro.sample("level", dist.Normal(last)), None), last, None, length=2)

    with pytest.raises(InputError, match="'level' is in a scan inside another"):
        from_numpyro.translate(lambda y: scan(inner, 0.0, y), Y, False)


@pytest.mark.parametrize("constrained", [False, True])
def test_obs_mask_has_coordinates_only_for_what_is_missing(constrained):
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", N):
            numpyro.sample("y", dist.LogNormal(mu + X), obs=y, obs_mask=~jnp.isnan(y))

    translation = from_numpyro.translate(model, np.where(MISSING, np.nan, np.exp(Y)), constrained)
    assert translation.coordinates == {"mu": (), "y_unobserved": (3,)}
    assert translation.variables["y_unobserved"].labels == ([1, 4, 5],)
    point, y = point_of(translation), np.exp(Y)
    y[MISSING] = point["y_unobserved"] if constrained else np.exp(point["y_unobserved"])
    exact = stats.norm.logpdf(point["mu"]) + stats.lognorm.logpdf(y, 1, scale=np.exp(point["mu"] + X)).sum()
    total, gradient = run(jax.value_and_grad(total_of(translation)), point)
    assert_close(total, exact if constrained else exact + point["y_unobserved"].sum())
    assert_close(gradient["mu"], (np.log(y) - X - point["mu"]).sum() - point["mu"])
    assert_close(values_at(translation, point)["y"], y)
    assert "scatter" not in operations(translation, (Role.PRIOR, "y_unobserved"))
    assert list(from_numpyro.translate(model, np.exp(Y), constrained).coordinates) == ["mu"]


@slow
def test_obs_mask_in_a_scan_and_on_events():
    def model(pairs):
        def step(last, row):
            return numpyro.sample("y", dist.Normal(last).to_event(1), obs=row[0], obs_mask=row[1]), None

        scan(step, numpyro.sample("first", dist.Normal()) * jnp.ones(2), (pairs, ~MISSING))

    translation = from_numpyro.translate(model, PAIRS, False)
    point, y = point_of(translation), PAIRS.copy()
    y[MISSING] = point["y_unobserved"]
    exact = stats.norm.logpdf(point["first"]) + stats.norm.logpdf(np.diff(y, axis=0, prepend=point["first"])).sum()
    assert_close(run(total_of(translation), point), exact)
    assert {name: one.shape for name, one in next(translation.starts()).items()} == translation.coordinates


def test_missing_counts_are_summed_out_unless_they_are_used():
    def in_numpyro(used):
        mu = numpyro.sample("mu", dist.Normal())
        counts = numpyro.sample("n", dist.Poisson(jnp.exp(mu + X)), obs=COUNTS, obs_mask=~MISSING)
        if used:
            numpyro.sample("y", dist.Normal(counts), obs=Y)

    def in_pymc(used):
        with pm.Model() as model:
            counts = pm.Poisson("n", pt.exp(pm.Normal("mu") + X), observed=np.where(MISSING, np.nan, COUNTS))
            if used:
                pm.Normal("y", counts, observed=Y)
        return model

    exact = stats.norm.logpdf(0.3) + stats.poisson.logpmf(COUNTS, np.exp(0.3 + X))[~MISSING].sum()
    for translate, model in ((from_numpyro.translate, in_numpyro), (from_pymc.translate, in_pymc)):
        translation = translate(model, False, False)
        assert list(translation.coordinates) == list(translation.variables) == ["mu"]
        assert_close(run(total_of(translation), {"mu": np.array(0.3)}), exact)
        with pytest.raises(InputError, match="'n_unobserved' is discrete"):
            translate(model, True, False)


def test_an_observation_beyond_a_parameter_is_impossible_and_a_start_is_not():
    def model(y):
        top = numpyro.sample("top", dist.Uniform(0, 1000))
        numpyro.sample("y", dist.Uniform(0, top, validate_args=False), obs=y)

    translation = from_numpyro.translate(model, np.array([20.0, 300.0]), False)
    total = jax.jit(total_of(translation))
    assert total({"top": np.array(-1.0)}) == -np.inf
    assert any(np.isfinite(total(start)) for start in translation.starts())


# PyMC


def radon():
    county = pm.Data("county", GROUP)
    effect = pm.Deterministic("effect", pm.HalfNormal("tau") * pm.Normal("z", dims="group"), dims="group")
    pm.Normal("y", effect[county] + pm.Flat("slope") * X, pt.exp(pm.Uniform("spread", -1, 1) * X), observed=Y)
    pm.Potential("penalty", -(effect**2))


def imputed():
    x = pm.LogNormal("x", pm.Normal("centre"), observed=np.where(MISSING[::-1], np.nan, np.exp(X)))
    pm.Normal("y", pm.Normal("slope") * x, observed=np.where(MISSING, np.nan, Y))


def with_dims():
    import pymc.dims as pmd

    x, group = pmd.Data("x", X, dims=("row",)), pmd.Data("index", GROUP, dims=("row",))
    effect = pmd.Normal("effect", 0, pmd.HalfNormal("tau"), dims=("group",))
    mu = pmd.Deterministic("mu", effect[group] + x)
    pmd.Normal("y", mu, pmd.HalfNormal("sigma"), observed=pmd.as_xtensor(Y, dims=("row",)))


class Cube(Op):
    itypes, otypes = (pt.dscalar,), (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 3)

    def grad(self, inputs, cotangents):
        return [3 * inputs[0] ** 2 * cotangents[0]]


def own_op():
    pm.Normal("y", pm.Deterministic("cube", Cube()(pm.Normal("mu"))), pm.HalfNormal("sigma"), observed=Y)


def ordered(name):
    return pm.Normal(name, [-1, 1], transform=pm.distributions.transforms.ordered, initval=[-0.5, 2.0])


def correlated():
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", pm.Normal("mu", shape=2), chol=root, observed=PAIRS)


def hsgp():
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, pm.InverseGamma("length", 3, 2))
    pm.Normal("y", pm.gp.HSGP(m=[6], c=1.5, cov_func=kernel).prior("f", X[:, None]), observed=Y)


def gaussian_process():
    kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X[:, None], Y, sigma=pm.HalfNormal("sigma"))


def scanned():
    def step(x, older, old, rho):
        return rho * old - 0.1 * older + x, pt.exp(old)

    starts = [{"initial": pm.Normal("first", shape=2), "taps": [-2, -1]}, None]
    (level, spread), _ = pytensor.scan(step, pt.as_tensor(X), starts, pm.Uniform("rho", -1, 1))
    pm.Normal("y", level, spread, observed=Y)


def mu():
    return pm.Normal("slope") * X


def positive(name="sigma"):
    return pm.HalfNormal(name)


SWEEP = {
    "mixture": lambda: pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), ordered("mu"), positive(), observed=Y),
    "unlike_mixture": lambda: pm.Mixture(
        "y", [0.4, 0.6], [pm.Normal.dist(mu()), pm.LogNormal.dist(0, positive())], observed=Y
    ),
    "censored": lambda: pm.Censored(
        "y", pm.Weibull.dist(positive(), pt.exp(mu())), None, 1, observed=abs(Y).clip(0, 1)
    ),
    "truncated": lambda: pm.Truncated("y", pm.Normal.dist(mu(), positive()), -4, 4, observed=Y),
    "truncated_gamma": lambda: pm.Truncated("y", pm.Gamma.dist(positive(), 1), upper=4, observed=abs(Y)),
    "ordered_logit": lambda: pm.OrderedLogistic("y", mu(), ordered("cuts"), observed=GROUP),
    "ordered_probit": lambda: pm.OrderedProbit("y", mu(), ordered("cuts"), observed=GROUP),
    "probit": lambda: pm.Bernoulli("y", pm.math.invprobit(mu()), observed=Y > 0),
    "zero_sum": lambda: pm.Normal("y", pm.ZeroSumNormal("z", positive(), dims="group")[GROUP], observed=Y),
    "dirichlet": lambda: pm.Multinomial("y", 6, pm.Dirichlet("p", np.ones(3)), observed=[[1, 2, 3], [6, 0, 0]]),
    "random_walk": lambda: pm.Normal(
        "y", pm.GaussianRandomWalk("walk", 0, positive(), init_dist=pm.Normal.dist(), shape=N), observed=Y
    ),
    "autoregression": lambda: pm.AR("y", pm.Normal("rho", shape=2), init_dist=pm.Normal.dist(shape=2), observed=Y),
    "garch": lambda: pm.GARCH11("y", positive(), pm.Uniform("a"), 0.2, 1.0, observed=Y),
    "zero_inflated": lambda: pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), pt.exp(mu()), observed=COUNTS),
    "hurdle": lambda: pm.HurdleGamma("y", pm.Beta("psi", 2, 2), positive(), pt.exp(mu()), observed=Y.clip(0)),
    "negative_binomial": lambda: pm.NegativeBinomial("y", mu=pt.exp(mu()), alpha=positive(), observed=COUNTS),
    "binomial": lambda: pm.Binomial("y", 20, logit_p=mu(), observed=COUNTS),
    "student": lambda: pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=mu(), sigma=positive(), observed=Y),
    "skew": lambda: pm.SkewNormal("y", mu=mu(), sigma=positive(), alpha=pm.Normal("alpha"), observed=Y),
    "circular": lambda: pm.VonMises("y", pm.VonMises("mu", 0, 1), positive(), observed=Y.clip(-3, 3)),
    "moving_bound": lambda: pm.Normal("y", pm.Uniform("inner", 0, positive()), observed=Y),
    "imputed_pairs": lambda: pm.MvNormal(
        "y", pm.Normal("mu", shape=2), np.eye(2) + 0.5, observed=np.where(PAIRS > 1, np.nan, PAIRS)
    ),
    "custom": lambda: pm.CustomDist(
        "y", mu(), dist=lambda mu, size: pt.exp(pm.Normal.dist(mu, size=size)), observed=abs(Y)
    ),
    "callback_betainc": lambda: pm.Censored(
        "y", pm.StudentT.dist(positive("nu"), mu=mu()), -1, None, observed=Y.clip(-1)
    ),
    **{one.__name__: one for one in (with_dims, correlated, hsgp, gaussian_process, scanned)},
}
QUICK = {one.__name__: one for one in (radon, imputed)} | {"callback_own_op": own_op}


def built(body, group=("a", "b", "c")):
    with pm.Model(coords={"group": group, "row": range(N)}) as model:
        body()
    return model


def pymc_own(compile_function, model, point, *variables, **options):
    mode = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "inplace")
    theirs = {model.rvs_to_values[model[name]].name: value for name, value in point.items()}
    return compile_function(*variables, mode=mode, **options)(theirs)


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=slow) for name in SWEEP)])
def test_pymc_agrees_with_its_log_density(name):
    model = built((QUICK | SWEEP)[name])
    translation = from_pymc.translate(model, None, False)
    point = point_of(translation)
    total, gradient = run(jax.value_and_grad(total_of(translation)), point)
    flat = np.concatenate([gradient[name].ravel() for name in point])
    assert_close(total, pymc_own(model.compile_logp, model, point))
    assert_close(flat, pymc_own(model.compile_dlogp, model, point, [model[name] for name in point]))
    assert ("callback" in str(jax.make_jaxpr(total_of(translation))(point))) == name.startswith("callback")
    values = values_at(translation, point)
    if name in SWEEP:
        constrained = from_pymc.translate(model, None, True)
        values = {name: values[name] for name in constrained.coordinates}
        ours = run(lambda values: (total_of(constrained)(values), constrained.evaluate(values).unconstrained), values)
        assert_close(ours, (pymc_own(model.compile_logp, model, point, jacobian=False), point))
        assert {name: one.shape for name, one in next(translation.starts()).items()} == translation.coordinates


def test_a_callback_serves_many_points_and_only_the_terms_that_need_it():
    translation = from_pymc.translate(built(own_op), None, False)
    points = {"mu": np.array([0.1, 1 + 1e-12]), "sigma": np.zeros(2)}
    cubes = jax.jit(jax.vmap(lambda point: translation.evaluate(point).values["cube"]))(points)
    np.testing.assert_allclose(cubes, points["mu"] ** 3, rtol=1e-15)
    assert "callback" not in operations(translation, (Role.PRIOR, "sigma"))


def test_far_tails_have_finite_terms_and_gradients():
    def body():
        x = mu()
        pm.Bernoulli("logit", logit_p=x, observed=Y > 0)
        pm.Categorical("softmax", logit_p=x[:, None] * np.arange(3), observed=GROUP)
        pm.Censored("censored", pm.Normal.dist(x), lower=0, upper=None, observed=Y.clip(0))

    def exact(slope):
        x = slope * X
        logit = special.log_expit(np.where(Y > 0, x, -x))
        softmax = special.log_softmax(x[:, None] * np.arange(3), 1)[np.arange(N), GROUP]
        censored = np.where(Y > 0, stats.norm.logpdf(Y, x), special.log_ndtr(-x))
        return stats.norm.logpdf(slope) + (logit + softmax + censored).sum()

    ours = jax.jit(jax.value_and_grad(total_of(from_pymc.translate(built(body), None, False))))
    for slope in (0.0, 3.0, -40.0, 1000.0):
        gradient = (exact(slope + 1e-4) - exact(slope - 1e-4)) / 2e-4
        assert_close(ours({"slope": np.array(slope)}), (exact(slope), {"slope": gradient}))


def test_a_bad_parameter_is_impossible_without_a_reduction_over_the_rows():
    model = built(lambda: pm.Normal("y", 0, 1 + mu(), observed=Y))
    translation, site = from_pymc.translate(model, None, False), (Role.OBSERVED, "y")
    terms = run(lambda point: translation.evaluate(point).terms[site], {"slope": np.array(2.0)})
    np.testing.assert_array_equal(terms == -np.inf, 1 + 2 * X <= 0)
    assert "reduce_" not in operations(translation, site)


def test_an_ordered_prior_starts_at_its_initval_and_is_impossible_out_of_order():
    model = built(lambda: pm.Normal("y", ordered("cuts")[GROUP % 2], observed=Y))
    before = dict(model.rvs_to_values), dict(model.rvs_to_transforms), list(model.named_vars)
    translation = from_pymc.translate(model, None, True)
    first, *others = translation.starts()
    assert_close(first["cuts"], np.array([-0.5, np.log(2.5)]))
    assert others
    prior = jax.jit(lambda cuts: translation.evaluate({"cuts": cuts}).terms[Role.PRIOR, "cuts"].sum())
    assert_close(prior(np.array([0.0, 1.0])), stats.norm.logpdf([1, 0]).sum())
    assert prior(np.array([1.0, 0.9999])) == -np.inf
    assert before == (model.rvs_to_values, model.rvs_to_transforms, list(model.named_vars))


@pytest.mark.parametrize(
    "labels",
    [
        pandas.interval_range(0, 30, 3),
        pandas.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pandas.date_range("2020-01-01", periods=3),
        ["Paris, FR", "Paris, TX", "Rome"],
    ],
)
def test_labels_stay_what_they_are(labels):
    model = built(lambda: pm.Flat("effect", dims="group"), labels)
    variable = from_pymc.translate(model, None, False).variables["effect"]
    assert (variable.dimensions, list(variable.labels[0])) == (("group",), list(labels))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda: pm.Normal("y", positive(), observed=pm.Minibatch(Y, batch_size=4), total_size=N), "'y' uses pm.Minib"),
        (lambda: pm.Normal("y", positive(), observed=Y, total_size=100), "total_size"),
        (lambda: pm.Normal("y", pm.Poisson("k", 2), observed=Y), "'k' is discrete"),
        (lambda: pm.Simulator("y", lambda rng, a, size: a, positive(), observed=Y), "'y' is random"),
    ],
)
def test_what_nuts_cannot_sample_is_refused(body, message):
    with pytest.raises(InputError, match=message):
        from_pymc.translate(built(body), None, False)


def test_an_index_out_of_range_is_not_clipped():
    with pytest.raises(IndexError, match="out of bounds"):
        from_pymc.translate(
            built(lambda: pm.Normal("y", pm.Flat("z", dims="group")[GROUP + 1], observed=Y)), None, False
        )


def test_a_function_must_return_its_model():
    with pytest.raises(InputError, match="returns a NoneType"):
        from_pymc.translate(lambda data: None, TABLE, False)


@slow
def test_pymc_needs_no_compiler_prints_nothing_and_leaves_jax_alone():
    script = """
import sys, jax, numpy as np, pymc as pm
from pytensor.link.c.cmodule import GCC_compiler
from raybary.inference.models.backends.from_pymc import translate
del GCC_compiler.compile_str
def model(y):
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.MvNormal("y", np.zeros(2), chol=root, observed=y)
    return model
assert len(list(translate(model, np.array([[1, np.nan], [0, 1]]), False).starts())) > 1
assert not jax.config.jax_enable_x64 and "bambi" not in sys.modules
import pymc.sampling.jax
assert jax.config.jax_enable_x64
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize(("library", "python"), [("pymc", "3.11.7"), ("bambi", "3.11.7"), ("bambi", "3.13.0")])
def test_a_job_installs_what_its_model_needs(library, python):
    packages = {"ray": "2.61.0", "matplotlib": "3.11.2"}
    missing = {Requirement(line).name for line in missing_requirements(python, packages, [f"import {library}"])}
    assert {library, "pymc", "jax", "numpyro"} <= missing
    assert ("matplotlib" in missing) == ((library, python) == ("bambi", "3.11.7"))


# Bambi

SURVEY = pandas.DataFrame(
    {
        "x": X + 3,
        "y": Y,
        "n": COUNTS,
        "g": np.array(["b", "c", "a"])[GROUP],
        "arm": np.repeat(["u", "v", "w"], N // 3),
        "grade": pandas.Categorical(COUNTS % 3, ordered=True),
    }
)
FORMULAS = {
    "groups": (["y ~ x + arm + (x|g)"], {}),
    "distributional": (["y ~ x + (0 + arm|g)", "sigma ~ x"], {}),
    "categorical": (["g ~ x + arm"], {"family": "categorical"}),
    "categorical_groups": (["arm ~ x + (1|g)"], {"family": "categorical", "noncentered": False}),
    "ordinal": (["grade ~ x"], {"family": "cumulative"}),
    "uncentred": (["n ~ bs(x, df=4) + offset(y)"], {"family": "poisson", "center_predictors": False}),
    "aliased": (["y ~ x + (1|g)"], {}),
    "hsgp": (["y ~ x + hsgp(x, m=4, c=2)"], {}),
}


@pytest.mark.parametrize("name", [name if name == "groups" else pytest.param(name, marks=slow) for name in FORMULAS])
def test_bambi_gives_the_variables_of_its_own_fit(name, monkeypatch):
    import bambi

    formulas, options = FORMULAS[name]
    model = bambi.Model(bambi.Formula(*formulas), SURVEY, **options)
    if name == "aliased":
        model.set_alias({"Intercept": "base", "x": "slope", "1|g": "effect"})
    translation = from_pymc.translate(model, None, False)
    assert not model.built
    point = point_of(translation)
    model.build()
    inner = model.backend.model
    assert_close(run(total_of(translation), point), pymc_own(inner.compile_logp, inner, point))

    def one_draw(*_, var_names=None, **__):
        """In place of sampling, so that Bambi's own post-processing gets our point."""
        trace = pm.backends.NDArray(model=inner, vars=[v for v in inner.unobserved_value_vars if v.name in var_names])
        trace.setup(1, 0)
        stage = {"in_warmup": False} if "in_warmup" in inspect.signature(trace.record).parameters else {}
        trace.record({inner.rvs_to_values[inner[name]].name: value for name, value in point.items()}, **stage)
        return pm.to_inference_data(pm.backends.base.MultiTrace([trace]), model=inner)

    monkeypatch.setattr(pm, "sample", one_draw)
    posterior = model.fit().posterior
    values = values_at(translation, point)
    assert set(values) == set(posterior.data_vars)
    for variable, (_, dimensions, labels) in translation.variables.items():
        theirs = posterior[variable].isel(chain=0, draw=0)
        assert dimensions == theirs.dims
        assert [list(one) for one in labels] == [list(theirs[axis].values) for axis in dimensions]
        assert_close(values[variable], theirs.values)

    constrained = from_pymc.translate(model, None, True)
    seen = {name: values.get(name, point[name]) for name in constrained.coordinates}
    assert_close(run(lambda seen: constrained.evaluate(seen).unconstrained, seen), point)
