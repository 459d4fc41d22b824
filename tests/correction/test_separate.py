"""Runs of an unchanged model, each of which has the whole prior. Closed forms and grids are the judges."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import raybary
from raybary.interface.cli.commands import combine as command

PRIOR = {"a": stats.norm(0, 0.3), "b": stats.norm(1, 0.5), "c": stats.norm(0, 2), "d": stats.norm(0, 1)}


def gaussian_runs(parameters, priors=None, rows=12, count=3000, seed=0):
    """Linear models with unit noise, one for each string of parameters. Also the data, and the exact moments."""
    rng, names = np.random.default_rng(seed), sorted(set("".join(parameters)))
    truth = pd.Series({"a": 0.8, "b": 0.2, "c": -1.0, "d": 0.5})
    precision = pd.DataFrame(np.diag([PRIOR[name].var() ** -1 for name in names]), names, names)
    pull, runs, data = pd.Series({name: PRIOR[name].mean() / PRIOR[name].var() for name in names}), [], []
    for index, used in enumerate(map(list, parameters)):
        x = pd.DataFrame(rng.normal(size=(rows, len(used))) + rng.normal(size=(rows, 1)), columns=used)
        y, laws = x @ truth[used] + rng.normal(size=rows), [(priors[index] if priors else PRIOR)[name] for name in used]
        precision.loc[used, used] += x.T @ x
        pull[used] += x.T @ y
        covariance = np.linalg.inv(x.T @ x + np.diag([1 / law.var() for law in laws]))
        posterior = stats.multivariate_normal(
            covariance @ (x.T @ y + [law.mean() / law.var() for law in laws]), covariance
        )
        draws = pd.DataFrame(posterior.rvs(count, rng).reshape(count, -1), columns=used)
        log_prior = sum(law.logpdf(draws[name]) for name, law in zip(used, laws, strict=True))
        runs.append(draws.assign(lp__=posterior.logpdf(draws), lprior=log_prior))
        data.append(x.assign(y=y))
    covariance = pd.DataFrame(np.linalg.inv(precision), names, names)
    return runs, data, (covariance @ pull, covariance)


def assert_moments(result, exact):
    (mean, covariance), draws = exact, pd.DataFrame(result.draws, columns=result.names)
    assert sorted(result.names) == list(mean.index)
    sd = pd.Series(np.sqrt(np.diag(covariance)), mean.index)
    assert ((draws.mean() - mean) / sd).abs().max() < 0.15
    assert (draws.std() / sd - 1).abs().max() < 0.1
    assert (draws.corr() - covariance / np.outer(sd, sd)).abs().max(axis=None) < 0.1


def linear_model(names):
    def log_likelihood(theta, rows):
        mean = sum(np.outer(theta[name], rows[name]) for name in rows if name != "y")
        return -np.sum((rows["y"].to_numpy() - mean) ** 2, axis=1) / 2

    return raybary.Model(lambda theta: sum(PRIOR[name].logpdf(theta[name]) for name in names), log_likelihood)


@pytest.mark.parametrize("parameters", [["ab"] * 4, ["ab", "abc", "a", "cd"]], ids=["same", "different"])
@pytest.mark.parametrize(
    ("level", "source"), [*product(["none", "stored"], ["stored", "distributions", "draws"]), ("model", "stored")]
)
def test_the_prior_counts_once(combine, parameters, level, source):
    runs, data, exact = gaussian_runs(parameters)
    names, options = list(exact[0].index), {"correction": level}
    if level == "model":
        options |= {"model": linear_model(names), "data": data}
    if source != "stored":
        runs = [run.drop(columns="lprior") for run in runs]
        drawn = {name: PRIOR[name].rvs(20_000, random_state=seed) for seed, name in enumerate(names)}
        options["prior"] = drawn if source == "draws" else {name: PRIOR[name] for name in names}
    result = combine(runs, "separate", **options)
    assert (result.correction, result.warnings) == (level, [])
    assert_moments(result, exact)


def test_a_model_gives_its_prior_even_if_it_corrects_nothing(combine):
    runs, data, exact = gaussian_runs(["ab"] * 4)
    runs = [run[["a", "b"]] for run in runs]
    assert_moments(combine(runs, "separate", model=linear_model("ab"), data=data, correction="none"), exact)


def test_a_flat_prior_is_the_plain_product(combine):
    runs = [run[["a", "b"]] for run in gaussian_runs(["ab"] * 3)[0]]
    flat, plain = combine(runs, "separate", prior="flat"), combine(runs, "plain")
    np.testing.assert_allclose(flat.draws, plain.draws, atol=1e-6)


def test_the_prior_of_a_parameter_that_is_left_out_stays_with_its_run(combine):
    """Each run then has its own b, as if they were named apart."""
    runs, _, _ = gaussian_runs(["ab"] * 3)
    apart = [run.rename(columns={"b": f"b{index}"}) for index, run in enumerate(runs)]
    chosen, whole = combine(runs, "separate", parameters=["a"], correction="none"), combine(apart, "separate")
    assert chosen.warnings == []
    assert chosen.draws.mean() == pytest.approx(whole.draws[:, 0].mean(), abs=0.15 * whole.draws[:, 0].std())
    assert chosen.draws.std() == pytest.approx(whole.draws[:, 0].std(), rel=0.1)


@pytest.mark.parametrize("level", ["none", "stored"])
def test_a_gamma_prior_and_stans_jacobian(combine, level):
    rng, events, prior = np.random.default_rng(0), [9, 14, 11, 7, 12], stats.gamma(8, scale=1 / 16)
    laws = [stats.gamma(8 + count, scale=1 / (16 + 10)) for count in events]
    draws = [law.rvs(4000, rng) for law in laws]
    runs = [{"rate": x, "lp__": law.logpdf(x) + np.log(x)} for law, x in zip(laws, draws, strict=True)]
    result = combine(runs, "separate", prior={"rate": prior}, correction=level)
    exact = stats.gamma(8 + sum(events), scale=1 / (16 + 50))
    assert result.draws.mean() == pytest.approx(exact.mean(), abs=(0.25 if level == "none" else 0.08) * exact.std())
    assert result.draws.std() == pytest.approx(exact.std(), rel=0.1)


def test_a_lasso_prior_has_its_kink_once(combine):
    rng, grid, means = np.random.default_rng(0), np.linspace(-2, 2, 40_001), [0.3, -0.1, 0.4, 0.1, 0.2]

    def log_density(x, means):
        return -4 * np.abs(x) - sum((x - mean) ** 2 for mean in means) / 2 / 0.3**2

    def draw(means, count):
        weights = np.exp(log_density(grid, means))
        return rng.choice(grid, count, p=weights / weights.sum())

    draws = [draw([mean], 3000) for mean in means]
    runs = [{"b": x, "lp__": log_density(x, [m]), "lprior": -4 * abs(x)} for x, m in zip(draws, means, strict=True)]
    result = combine(runs, "separate")
    assert result.correction == "stored"
    assert stats.ks_2samp(result.draws[:, 0], draw(means, 50_000)).statistic < 0.03


def test_the_prior_of_an_indicator_counts_once(combine):
    rng, odds = np.random.default_rng(0), np.array([2.0, 1.5, 3.0])
    runs = [{"mu": rng.normal(size=20_000), "on": 1.0 * (rng.random(20_000) < one / (one + 4))} for one in odds]
    result = combine(runs, "separate", prior={"on": stats.bernoulli(0.2)})
    assert result.draws[:, 1].mean() == pytest.approx(9 / (9 + 4), abs=0.03)


def test_a_quantity_that_some_runs_derive_follows_its_formula(combine):
    runs, _, exact = gaussian_runs(["ab", "ab", "a"])
    result = combine([run.assign(ratio=run["a"] * run["b"]) if "b" in run else run for run in runs], "separate")
    draws = pd.DataFrame(result.draws, columns=result.names)
    np.testing.assert_allclose(draws["ratio"], draws["a"] * draws["b"], atol=1e-6)
    np.testing.assert_allclose(draws[["a", "b"]].std(), np.diag(exact[1]) ** 0.5, rtol=0.1)


def test_a_centred_intercept_is_that_of_a_full_run(combine):
    """As in a CSV file of brms's program, where it comes before the one that the runs share."""
    runs, _, (mean, _) = gaussian_runs(["ab"] * 3)
    centred = [
        pd.DataFrame({"b[1]": run["b"], "Intercept": run["a"] + centre * run["b"], "b_Intercept": run["a"]}).assign(
            lprior=run["lprior"]
        )
        for run, centre in zip(runs, (0.5, 1.0, 3.0), strict=True)
    ]
    result = combine(centred, "separate")
    assert result.warnings == []
    np.testing.assert_allclose(result.draws[:, 1], result.draws[:, 2] + 1.5 * result.draws[:, 0], atol=1e-6)
    assert result.draws[:, 2].mean() == pytest.approx(mean["a"], abs=0.02)


def says(result, words):
    return any(words in warning for warning in result.warnings)


def test_plain_subsets_that_show_a_whole_prior_are_warned_of(combine):
    assert says(combine(gaussian_runs(["ab"] * 4)[0], "plain", correction="none"), "likelihood='separate'")
    assert combine(gaussian_runs(["cd"] * 4, rows=400)[0], "plain", correction="none").warnings == []


def test_priors_that_differ_are_named(combine):
    runs = gaussian_runs(["ab"] * 3, [PRIOR, PRIOR, PRIOR | {"a": stats.norm(0, 3)}])[0]
    words = "priors differ, and the result has their geometric mean. With that of subsets[2]"
    assert says(combine(runs, "separate"), words)


@pytest.mark.parametrize(("count", "prior", "words"), [(150, PRIOR["a"], "noise"), (3000, stats.norm(0, 0.2), "wider")])
def test_too_little_left_is_a_failure(combine, count, prior, words):
    runs = [{"a": np.random.default_rng(seed).normal(0, 0.3, count)} for seed in range(30)]
    result = combine(runs, "separate", prior={"a": prior})
    assert says(result, "Too little is left of 'a'") and says(result, words) and not result.converged


def hierarchical_runs(labels, prior_name):
    """Draws of a prior with four effects in each run, which is the posterior of no data."""
    rng, runs = np.random.default_rng(0), []
    for groups in labels:
        sd = rng.gamma(6, 1 / 6, 3000)
        effects = {f"r_site[{group},Intercept]": rng.normal(0, sd) for group in groups}
        log_prior = stats.gamma(6, scale=1 / 6).logpdf(sd)
        if prior_name != "lprior":
            log_prior += sum(stats.norm(0, sd).logpdf(effect) for effect in effects.values())
        runs.append({"sd_site__Intercept": sd, **effects, prior_name: log_prior})
    return runs


def test_a_prior_that_ties_a_runs_own_effects_to_shared_parameters_is_a_failure(combine):
    result = combine(hierarchical_runs(["ABCD", "EFGH"], "log_prior"), "separate")
    assert says(result, "the prior of the shared parameters alone") and not result.converged


def test_brms_leaves_group_effects_out_of_its_log_prior(combine):
    assert says(combine(hierarchical_runs(["ABCD", "ABGH"], "lprior"), "separate"), "out of lprior")
    assert not says(combine(hierarchical_runs(["ABCD", "EFGH"], "lprior"), "separate"), "prior")


def test_draws_of_a_prior_that_no_family_describes_are_warned_of(combine):
    rng, runs = np.random.default_rng(0), [run[["a", "b"]] for run in gaussian_runs(["ab"] * 3)[0]]
    scale = rng.gamma(2, size=4000)
    assert says(combine(runs, "separate", prior={"a": rng.normal(0, scale), "b": np.log(scale)}), "only roughly")


def test_runs_in_tension_are_found_among_many_private_parameters(combine):
    rng = np.random.default_rng(0)
    runs = [{"h": rng.normal(h, 1, 2000), name: rng.normal(size=(2000, 15))} for name, h in (("x", 0), ("y", 7))]
    assert says(combine(runs, "separate", prior="flat"), "disagree more than chance")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "no log prior is stored"),
        ({"prior": {"aa": PRIOR["a"]}}, "No parameter is named 'aa'"),
        ({"prior": {"a": stats.norm}}, "with its parameters"),
        ({"prior": PRIOR["a"]}, "name of each"),
        ({"prior": {"a": stats.uniform(0.5, 1)}}, "rules out"),
        ({"prior": {"a": stats.norm([0, 1, 2])}}, "does not suit"),
        ({"prior": {"a": np.arange(2000.0)}}, "lack 'b'"),
        ({"prior": "flat", "method": "consensus"}, "only the default method"),
        ({"prior": "flat", "likelihood": "plain"}, "Set likelihood='separate'"),
        ({"prior": "flat", "model": linear_model("ab"), "data": [None] * 2}, "its own prior"),
    ],
)
def test_bad_priors_are_refused(combine, options, words):
    runs = [run[["a", "b"]] for run in gaussian_runs(["ab"] * 2)[0]]
    with pytest.raises(raybary.InputError, match=words):
        combine(runs, **{"likelihood": "separate", **options})


def test_a_run_that_shares_nothing_is_refused(combine):
    with pytest.raises(raybary.InputError, match=r"subsets\[2\] has no parameter in common"):
        combine(gaussian_runs(["ab", "a", "cd"])[0], "separate")


def test_another_prior_is_another_run(combine, tmp_path):
    runs = gaussian_runs(["ab"] * 2, count=500)[0]
    for name, first, same, other in (
        ("given", {"prior": {"a": stats.norm(0, 0.3)}}, {"prior": {"a": stats.norm(scale=0.3)}}, {"prior": "flat"}),
        ("stored", {}, {}, {"subsets": [run.assign(lprior=run["lprior"] / 2) for run in runs]}),
    ):
        shared = {"subsets": runs, "likelihood": "separate", "correction": "none", "out": tmp_path / name}
        np.testing.assert_array_equal(combine(**shared | first).draws, combine(**shared | same).draws)
        with pytest.raises(raybary.InputError, match="prior"):
            combine(**shared | other)


def test_the_flag_names_distributions_and_runs_no_code(tmp_path):
    runs, _, exact = gaussian_runs(["ab"] * 3)
    for index, run in enumerate(runs):
        run.drop(columns="lprior").to_csv(tmp_path / f"run{index}.csv", index=False)
    words = [str(tmp_path / "run*.csv"), "--likelihood", "separate", "--out", str(tmp_path / "out"), "--prior"]
    assert CliRunner().invoke(command, [*words, "a=norm(0, 0.3), b=norm(loc=1,scale=0.5)"]).exit_code == 0
    assert_moments(raybary.load(tmp_path / "out"), exact)
    for text in (f"a=norm(open({str(tmp_path / 'made')!r}, 'w'))", "a=describe([1, 2])", "a=normal(0, 1)"):
        assert "write it like" in CliRunner().invoke(command, [*words, text]).output
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("files", ["part_*.csv", "draws_*.rds"])
def test_real_brms_runs(combine, shared_data, files):
    result = combine(shared_data / "brms" / files, "separate", reference=shared_data / "brms/full.parquet")
    assert result.warnings == [] and min(result.accuracy.values()) > 0.95


def test_the_diamonds(combine, shared_data):
    folder, prior = shared_data / "posteriordb", {"b": stats.norm(0, 1)}
    reference = folder / "diamonds_reference.parquet"
    result = combine(folder / "diamonds_part_*.parquet", "separate", prior=prior, reference=reference)
    assert result.warnings == [] and min(result.accuracy.values()) > 0.94


def test_a_vector_that_a_small_run_shrinks_further_is_no_group_effect():
    rng, effects = np.random.default_rng(0), np.array([0.8, -0.5, 0.3, 0.0, 0.6])
    runs = [{"beta": rng.normal(effects * n / (n + 100), (n + 100) ** -0.5, (2000, 5))} for n in (600, 30)]
    for run in runs:
        run["other"] = rng.normal(size=2000)
    result = raybary.combine(runs, likelihood="separate", prior={"beta": stats.norm(0, 0.1)})
    assert not any("group effects" in warning for warning in result.warnings)
    assert result.draws.mean(axis=0)[:5] == pytest.approx(effects * 630 / 730, abs=0.01)
