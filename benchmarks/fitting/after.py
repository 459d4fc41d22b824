"""Print the table of docs/after.md: python -m benchmarks.fitting.after [CHECK...]

The radon data are in $RAYBARY_TEST_DATA. Each memory figure is the peak of a new process that holds all the owners.
"""

import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas
from scipy import special, stats

import raybary
from benchmarks.fitting import hierarchical_models
from benchmarks.fitting.hierarchical import moments_of, peer_usage, sampled_moments
from benchmarks.fitting.processes import watched
from benchmarks.measuring import model_arguments, print_table
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.statistics.summary import accuracy

Rows = Iterator[list[str]]
PREDICTORS = ["x1", "x2", "x3", "x4"]
GROUPS, ROWS_EACH = 200, 5


def regression(table: pandas.DataFrame, prior_sd: float = 1.0, noise: float | None = 1.0) -> None:
    import numpyro
    from numpyro import distributions as dist

    beta = numpyro.sample("beta", dist.Normal(0, prior_sd).expand([len(PREDICTORS)]))
    sigma = noise or numpyro.sample("sigma", dist.Gamma(10, 5))
    numpyro.sample("y", dist.Normal(table[PREDICTORS].to_numpy() @ beta, sigma), obs=table["y"].to_numpy())


def regression_data(rows: int, seed: int) -> pandas.DataFrame:
    x = (rng := np.random.default_rng(seed)).normal(size=(rows, 4)) + rng.normal(size=(rows, 1))
    return pandas.DataFrame(x, columns=PREDICTORS).assign(y=rng.normal(x @ [1, -0.5, 0.3, 0]))


def effects(group: Any, y: Any = None, centred: bool = False) -> None:
    import numpyro
    from numpyro import distributions as dist

    mu, tau = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("tau", dist.HalfNormal(1))
    with numpyro.plate("groups", GROUPS):
        theta = numpyro.sample("u", dist.Normal(mu, tau)) if centred else mu + tau * numpyro.sample("z", dist.Normal())
    numpyro.sample("y", dist.Normal(theta[group]), obs=y)


def linear(seed: int, folder: Path) -> Rows:
    table, new, model = (
        regression_data(300, seed),
        regression_data(100, seed + 1),
        raybary.Model.from_numpyro(regression),
    )
    result, (x, y) = (
        raybary.fit(model, table, parts=4, seed=seed),
        (table[PREDICTORS].to_numpy(), table["y"].to_numpy()),
    )
    precision = np.linalg.inv(marginal := np.eye(len(y)) + x @ x.T)
    error = result.log_evidence - stats.multivariate_normal.logpdf(y, cov=marginal)
    yield [
        "Linear model: the evidence",
        f"off by {abs(error):.3f}, with a stated error of {result.log_evidence_error:.3f}",
    ]
    exact = stats.norm.logpdf(precision @ y / np.diag(precision), 0, np.diag(precision) ** -0.5)
    yield ["Its worst row in `loo`", f"off by {np.abs(raybary.loo(result, model, table).loo_i - exact).max():.3f}"]
    covariance, design = np.linalg.inv(x.T @ x + np.eye(4)), new[PREDICTORS].to_numpy()
    errors = raybary.predict(result, model, new.drop(columns="y"))["mean"] - design @ covariance @ x.T @ y
    sds = np.sqrt(np.sum(design @ covariance * design, axis=1))
    yield ["Its worst predictive mean", f"off by {np.abs(errors / sds).max():.2f} posterior sd of that mean"]


def hierarchical(seed: int, folder: Path) -> Rows:
    y = (rng := np.random.default_rng(seed)).normal(rng.normal(1, 0.7, (GROUPS, 1)), 1, (GROUPS, ROWS_EACH))
    means, taus = y.mean(axis=1), np.linspace(0.005, 2, 400)
    within = stats.norm.logpdf(y - means[:, None]).sum() + GROUPS * np.log(2 * np.pi / ROWS_EACH) / 2
    laws = (stats.multivariate_normal(cov=4 + (tau**2 + 1 / ROWS_EACH) * np.eye(GROUPS)) for tau in taus)
    exact = within + special.logsumexp([law.logpdf(means) for law in laws] + stats.halfnorm.logpdf(taus), b=0.005)
    for form in ("non-centred", "centred"):
        model = raybary.Model.from_numpyro(partial(effects, centred=form == "centred"))
        result = raybary.fit(model, {"group": np.arange(y.size) // ROWS_EACH, "y": y.ravel()}, parts=4, seed=seed)
        figures = (
            f"off by {abs(result.log_evidence - exact):.3f}, with a stated error of {result.log_evidence_error:.3f}"
        )
        yield [f"200 {form} effects: the evidence", figures]


def pooled_radon(data: pandas.DataFrame) -> None:
    import numpyro
    from numpyro import distributions as dist

    beta, sigma = numpyro.sample("beta", dist.Normal(0, 10).expand([3])), numpyro.sample("sigma", dist.Exponential(1))
    mean = beta[0] + data[["log_uranium", "floor"]].to_numpy() @ beta[1:]
    numpyro.sample("y", dist.Normal(mean, sigma), obs=data["log_radon"].to_numpy())


def arvizs_loo(result: raybary.Posterior, model: Any, table: pandas.DataFrame) -> Any:
    """From NumPyro's own matrix of log likelihoods."""
    import arviz
    import jax
    from numpyro.infer import log_likelihood

    posterior = result.to_arviz()
    with jax.enable_x64(True):
        draws = {name: array.to_numpy() for name, array in posterior.posterior.items()}
        logs = np.asarray(log_likelihood(model, draws, table, batch_ndims=2)["y"])
    posterior.add_groups(log_likelihood={"y": logs})
    return arviz.loo(posterior, pointwise=True)


def compared(seed: int, folder: Path) -> Rows:
    import arviz

    table, estimates, gaps = hierarchical_models.radon_data(386), {}, []
    for name, function in (("counties", hierarchical_models.radon), ("pooled", pooled_radon)):
        result = raybary.fit(model := raybary.Model.from_numpyro(function), table, parts=4, seed=seed)
        ours, theirs = raybary.loo(result, model, table), arvizs_loo(result, function, table)
        gaps += [
            np.abs(np.asarray(ours[key]) - np.asarray(theirs[key])).max() for key in ("loo_i", "pareto_k", "p_loo")
        ]
        estimates[name] = ours
    worse = arviz.compare(estimates).iloc[1]
    yield ["Radon, two models: `loo` against ArviZ's", f"differs by at most {max(gaps):.0e}"]
    yield ["`arviz.compare` of them", f"{worse.name} is worse by {worse['elpd_diff']:.0f} ± {worse['dse']:.0f}"]


def reduced(task: str, folder: Path, rows: int) -> float:
    """Returns the seconds."""
    warnings.simplefilter("ignore")
    model, fitted, files = raybary.Model.from_numpyro(regression), folder / "fit", folder / "part-*.parquet"
    started = time.perf_counter()
    if task == "ArviZ's `loo`":
        arvizs_loo(raybary.load(fitted), regression, regression_data(rows, 0))
    elif task == "`loo`":
        raybary.loo(fitted, model, files)
    else:
        raybary.predict(fitted, model, files, out=folder / "predictions", overwrite=True)
    return time.perf_counter() - started


def large(seed: int, folder: Path) -> Rows:
    for rows in (100_000, 1_000_000, 3_000_000):
        (here := folder / f"rows-{rows}").mkdir(parents=True, exist_ok=True)
        table = regression_data(rows, 0)
        for part, some in enumerate(np.array_split(np.arange(rows), 4)):
            table.iloc[some].to_parquet(here / f"part-{part}.parquet")
        raybary.fit(raybary.Model.from_numpyro(regression), table, parts=4, out=here / "fit", overwrite=True)
        for task in ["`loo`", "`predict`", "ArviZ's `loo`"][: 3 if rows <= 100_000 else 2]:
            usage = watched(reduced, task, here, rows)
            yield [f"{task}, {rows:,} rows", f"{usage.result:.0f} s, {usage.cpu:.0f} s of CPU, {usage.memory:.2f} GiB"]


@contextmanager
def gradients() -> Iterator[Counter[str]]:
    call, count = Differentiable.__call__, Counter[str]()
    with mock.patch.object(Differentiable, "__call__", lambda self, x: (count.update(all=len(x)), call(self, x))[1]):
        yield count


def init(seed: int, folder: Path) -> Rows:
    """The last 12 counties are new, and so are enough other rows to make a tenth more."""
    table, model = hierarchical_models.radon_data(386), raybary.Model.from_numpyro(hierarchical_models.radon)
    known = table[table["county"] < 374]
    later = known[known.duplicated("county")].sample(len(known) - round(len(table) / 1.1), random_state=seed)
    old = raybary.fit(model, known.drop(later.index), parts=4, seed=seed)
    judge = sampled_moments(peer_usage("radon-386-numpyro", folder).result.draws)
    for title, earlier in (("Radon, a fresh fit", None), ("From a fit without a tenth of the rows", old)):
        with gradients() as count:
            result = raybary.fit(model, table, parts=4, seed=seed, init=earlier)
        moments = moments_of(result.names, result.draws).loc[judge.index]
        means, sds = abs((moments["mean"] - judge["mean"]) / judge["sd"]), abs(moments["sd"] / judge["sd"] - 1)
        errors = f"worst errors {means.max():.2f} sd and {sds.max():.0%}, effective size {result.effective_size:.0f}"
        yield [title, f"{count['all']:,} gradients, {errors}"]


def monthly(seed: int, folder: Path) -> Rows:
    """Each month has 30 rows. The prior is about twice as wide as the year's posterior, and far from it."""
    model = raybary.Model.from_numpyro(partial(regression, prior_sd=0.1, noise=None))
    table, fit = regression_data(360, seed), partial(raybary.fit, model, parts=1, seed=seed)
    year = fit(table[:30])
    for start in range(30, 360, 30):
        year = raybary.combine([year, fit(table[start : start + 30])], likelihood="separate", seed=seed)
    scores = accuracy(year.draws, fit(table, size=20_000).draws)
    yield ["Twelve monthly results, combined in turn", f"accuracy {scores.mean():.3f}, and {scores.min():.2f} at worst"]


if __name__ == "__main__":
    given = model_arguments(__doc__)
    checks = (linear, hierarchical, compared, init, monthly, large)
    chosen = [check for check in checks if check.__name__.startswith(tuple(given.models or [""]))]
    print_table(["Check", "Result"], (row for seed in given.seeds for one in chosen for row in one(seed, given.draws)))
