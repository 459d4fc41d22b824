"""Stored log densities correct the draws when they can be trusted, and are refused with the reason when not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import raybary
from raybary import InputError
from tests.correction import exact
from tests.correction.exact import distance

BOTH = pytest.mark.parametrize("likelihood", ["powered", "plain"])


def log_of_all(draws):
    return np.log(draws).sum(axis=1)


@BOTH
@pytest.mark.parametrize("name", ["lp__", "log_prob"])
@pytest.mark.parametrize("transformed", [True, False])
@pytest.mark.parametrize(
    ("make", "jacobian"),
    [(exact.normal, lambda draws: np.log(draws["sigma"])), (exact.rates, log_of_all), (exact.simplex, log_of_all)],
    ids=["scale", "rates", "simplex"],
)
def test_the_draws_show_whether_there_is_a_jacobian(combine, make, jacobian, transformed, name, likelihood):
    problem = make(likelihood)
    result = combine(problem.stored(jacobian if transformed else lambda draws: 0, name), likelihood)
    assert result.correction == "stored" and result.names == list(problem.truth)
    assert distance(result, problem.truth) < 0.05


@BOTH
@pytest.mark.parametrize("rows", [2500, 250_000])
def test_a_thin_ridge(combine, likelihood, rows):
    problem = exact.ridge(likelihood, rows)
    result = combine(problem.stored(), likelihood)
    assert (result.correction, result.warnings) == ("stored", []) and distance(result, problem.truth) < 0.035
    assert distance(result, problem.truth, lambda draws: draws["a"] + draws["b"] ** 2) < 0.05


@pytest.mark.parametrize("seed", [1, 4])
def test_subsets_with_long_curved_ridges(combine, seed):
    problem = exact.saturation("powered", seed, stats.lognorm(1.5))
    result = combine(problem.stored(log_of_all), "powered")
    assert (result.correction, result.warnings) == ("stored", []) and distance(result, problem.truth) < 0.045


def test_two_fits_that_miss_alike_are_contradicted_by_a_third(combine):
    problem = exact.saturation("powered", 3, stats.invgamma(0.5, scale=0.1))
    result = combine(problem.stored(log_of_all), "powered")
    assert distance(result, problem.truth) > 0.06 and "only approximate" in " ".join(result.warnings)


@pytest.mark.parametrize(
    "options", [{"dimension": 30}, {"year": 2000.0}, pytest.param({"subsets": 60}, marks=pytest.mark.slow)], ids=str
)
def test_wide_ill_conditioned_and_many_at_stans_six_digits(combine, options, tmp_path):
    problem = exact.regression("plain", **options)
    for index, draws in enumerate(problem.stored()):
        draws.to_csv(tmp_path / f"{index}.csv", index=False, float_format="%.8g" if "year" in options else "%.6g")
    result = combine(tmp_path / "*.csv", "plain", size=500)
    assert (result.correction, result.warnings) == ("stored", []) and distance(result, problem.truth) < 0.06


@pytest.mark.parametrize("shape", [(10, 16, 60), (25, 6, 200), (1, 40, 4)], ids=str)
def test_an_answer_far_from_every_subset(combine, shape):
    problem = exact.noisy_regression("powered", *shape)
    subsets = problem.stored(lambda draws: np.log(draws["sigma"]))
    uncorrected, result = combine(subsets, "powered", correction="none"), combine(subsets, "powered")
    assert distance(uncorrected, problem.truth) > 0.6 and "too far apart" in " ".join(uncorrected.warnings)
    assert result.correction == "stored" and distance(result, problem.truth) < 0.045


@pytest.mark.slow
def test_subsets_that_stop_at_a_wall(combine):
    """A rare covariate in a logistic regression: in some subsets, all of its few rows have the same outcome."""
    rng, grid = np.random.default_rng(3), np.meshgrid(np.linspace(-3, 1, 401), np.linspace(-120, 120, 12001))
    data = [(rng.binomial(200, expit(-1)), rng.binomial(4, expit(1.6))) for _ in range(12)]

    def log_density(a, b, parts, prior_power):
        (common, rare), count = np.sum(parts, axis=0), len(parts)
        logs = common * a - 200 * count * np.logaddexp(0, a) + rare * (a + b) - 4 * count * np.logaddexp(0, a + b)
        return logs - prior_power * (a**2 + b**2) / 200

    def draws(parts, prior_power, count):
        masses = np.exp((logs := log_density(*grid, parts, prior_power).ravel()) - logs.max())
        cells = rng.permutation(np.searchsorted(np.cumsum(masses), rng.uniform(0, masses.sum(), count)))
        a, b = (
            axis.ravel()[cells] + rng.uniform(-0.5, 0.5, count) * h for axis, h in zip(grid, (0.01, 0.02), strict=True)
        )
        return pd.DataFrame({"a": a, "b": b, "lp__": log_density(a, b, parts, prior_power)})

    assert any(rare == 4 for _, rare in data)
    subsets, truth = [draws([part], 1 / 12, 2000) for part in data], draws(data, 1, 20_000)[["a", "b"]]
    uncorrected, result = combine(subsets, "plain", correction="none"), combine(subsets, "plain")
    assert distance(uncorrected, truth) > 0.15 and "Give the model" in " ".join(uncorrected.warnings)
    assert result.correction == "stored" and distance(result, truth) < 0.05


def test_generated_quantities_are_not_taken_for_parameters(combine):
    problem, rng = exact.normal("plain", rows=30), np.random.default_rng(0)
    subsets = problem.stored(lambda draws: np.log(draws["sigma"]))
    subsets = [
        one.assign(variance=one["sigma"] ** 2, new=rng.normal(one["mu"], one["sigma"]), count=rng.poisson(one["sigma"]))
        for one in subsets
    ]
    result = combine(subsets, "plain")
    assert result.correction == "stored" and distance(result, problem.truth) < 0.04
    np.testing.assert_allclose(result.to_pandas()["variance"], result.to_pandas()["sigma"] ** 2, rtol=0.02)


def shuffled(subsets):
    return [one.assign(lp__=np.random.default_rng(0).permutation(one["lp__"])) for one in subsets]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (shuffled, "not a smooth function"),
        (lambda subsets: [one.drop(columns="beta[3]") for one in subsets], "not a smooth function"),
        (lambda subsets: [one.assign(lp__=(one["lp__"] / 3).round() * 3) for one in subsets], "too few digits"),
        (lambda subsets: [one.assign(lp__=2 * one["lp__"]) for one in subsets], r"were 0\.[45]\d* times the stored"),
        (lambda subsets: [one.assign(lp__=one["lp__"] + 8 * one["beta[2]"]) for one in subsets], r"draws of 'beta\[2"),
        (lambda subsets: [*subsets[:-1], subsets[-1].drop(columns="lp__")], r"there are none in 'subsets\[3\]'"),
        (lambda subsets: [one[:40] for one in subsets], "has 40 distinct draws"),
    ],
)
def test_values_that_cannot_be_trusted_leave_the_draws_as_they_were(combine, spoil, reason):
    subsets = spoil(exact.regression("plain").stored())
    result, uncorrected = (combine(subsets, "plain", size=200, correction=asked) for asked in ("auto", "none"))
    assert (result.correction, result.effective_size) == ("none", None)
    assert np.array_equal(result.draws, uncorrected.draws)
    assert pd.Series(result.warnings).str.contains(f"are uncorrected.*{reason}").sum() == 1
    with pytest.raises(InputError, match=reason):
        combine(subsets, "plain", size=200, correction="stored")


def test_the_jacobian_of_an_undeclared_bound_means_no_correction_until_it_is_declared(combine):
    problem = exact.normal("plain", floor=10.0, name="nu")
    subsets = problem.stored(lambda draws: np.log(draws["nu"] - 10))
    refused = combine(subsets, "plain")
    assert refused.correction == "none" and "Declare the bounds" in " ".join(refused.warnings)
    result = combine(subsets, "plain", bounds={"nu": (10, None)})
    assert result.correction == "stored" and distance(result, problem.truth) < 0.04


def test_a_mode_that_a_subset_missed_is_warned_of(combine):
    rng = np.random.default_rng(0)
    draws = [rng.normal(3 * rng.choice(signs, 2000), 0.3) for signs in ([-1, 1], [-1, 1], [1])]
    result = combine([{"a": a, "lp__": -((np.abs(a) - 3) ** 2) / 0.18} for a in draws], "powered")
    assert any("modes" in warning for warning in result.warnings)


@pytest.mark.parametrize("form", ["arviz", "netcdf", "sliced", "chains", "read_draws", "energy", "lp", "pystan"])
def test_the_values_are_found_in_each_form(combine, tmp_path, form):
    import xarray

    def written(draws, path):
        draws, logs = draws.drop(columns="lp__"), draws["lp__"].to_numpy()
        groups = {"posterior": dict(draws.items()), "sample_stats": {"lp": logs}}
        for group, variables in groups.items():
            arrays = {name: (("chain", "draw"), np.reshape(values, (2, -1))) for name, values in variables.items()}
            groups[group] = xarray.Dataset(arrays, {"chain": [0, 1], "draw": np.arange(1000)})
        if form == "sliced":
            groups["posterior"] = groups["posterior"].sel(draw=slice(200, None))
        if form == "netcdf":
            xarray.DataTree.from_dict(groups).to_netcdf(path.with_suffix(".nc"), engine="h5netcdf")
            return path.with_suffix(".nc")
        if form == "chains":  # with the rows of two chains in turn, in two files
            path.mkdir()
            for name, part in draws.assign(lp__=logs, chain=np.arange(2000) % 2).groupby(np.arange(2000) // 1000):
                part.to_csv(path / f"{name}.csv", index=False)
            return path
        return {
            "read_draws": raybary.read_draws(draws.assign(lp__=logs)),
            "energy": draws.assign(potential_energy=-logs),
            "lp": draws.assign(lp=logs),
            "pystan": draws.assign(lp__=logs).rename_axis("draws").reset_index(),
        }.get(form, xarray.DataTree.from_dict(groups))

    problem = exact.normal("plain")
    subsets = problem.stored(lambda draws: np.log(draws["sigma"]))
    result = combine([written(draws, tmp_path / str(index)) for index, draws in enumerate(subsets)], "plain")
    assert (result.correction, result.names) == ("stored", ["mu", "sigma"]) and distance(result, problem.truth) < 0.04


def test_a_parameter_named_lp_stays_one(combine):
    subsets = [one.rename(columns={"beta[0]": "lp"}) for one in exact.regression("plain").subsets]
    result = combine(subsets, "plain", size=100)
    assert (result.correction, result.names[0], result.warnings) == ("none", "lp", [])


def test_emcees_own_files(combine, tmp_path):
    import emcee

    problem = exact.normal("plain", subsets=3)

    def log_density(points, y):
        logs = problem.model.log_likelihood({"mu": points[:, 0], "sigma": np.abs(points[:, 1])}, y)
        return np.where(points[:, 1] > 0, logs, -np.inf)

    for index, (y, start) in enumerate(zip(problem.data, problem.subsets, strict=True)):
        backend = emcee.backends.HDFBackend(tmp_path / f"{index}.h5")
        sampler = emcee.EnsembleSampler(200, 2, log_density, args=[y], vectorize=True, backend=backend)
        sampler.random_state = np.random.RandomState(index).get_state()
        sampler.run_mcmc(start.to_numpy()[:200], 20, thin_by=20)
    result = combine(tmp_path / "*.h5", "plain")
    assert result.correction == "stored" and distance(result, problem.truth.set_axis(["x1", "x2"], axis=1)) < 0.04


def test_the_methods_to_compare_with_are_left_as_they_are(combine):
    subsets = exact.normal("plain").stored()
    for options in ({"method": "consensus"}, {"moments": "barycenter"}):
        assert combine(subsets, "plain", size=100, **options).correction == "none"
        assert combine(subsets, "plain", size=100, correction="stored", **options).correction == "stored"


@BOTH
@pytest.mark.parametrize("sampler", ["stan", "pymc"])
def test_real_stan_and_pymc_output(combine, shared_data, sampler, likelihood):
    folder = shared_data / "stored_density"
    x, y = pd.read_csv(folder / "data.csv")[["x", "y"]].to_numpy().T
    beta, sigma = np.meshgrid(np.linspace(1, 3, 600), np.linspace(0.2, 1, 600))
    squares = y @ y - 2 * beta * (x @ y) + beta**2 * (x @ x)
    logs = -(beta**2) / 200 - sigma - len(x) * np.log(sigma) - squares / 2 / sigma**2
    mean = np.average(sigma, weights=(masses := np.exp(logs - logs.max())))
    sd = np.average((sigma - mean) ** 2, weights=masses) ** 0.5
    result = combine(folder / sampler / f"{likelihood}_*", likelihood)
    assert (result.correction, result.names, result.warnings) == ("stored", ["beta", "sigma"], [])
    assert abs(result.draws[:, 1].mean() - mean) < 0.07 * sd


@pytest.mark.parametrize(("name", "least"), [("logistic", 0.96), ("mixture", 0.955)])
@pytest.mark.slow
def test_the_published_problems(combine, shared_data, name, least):
    folder = shared_data / "merging" / name
    result = combine(folder / "plain/*.parquet", "plain", size=10_000, reference=folder / "full.parquet")
    assert result.correction == "stored" and np.mean(list(result.accuracy.values())) >= least
