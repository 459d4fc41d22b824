"""What real samplers write beside their draws, and the layouts that they write in."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray

import raybary
from raybary import InputError

RNG = np.random.default_rng(0)
MEANS = np.array([[-0.6, 2.0], [0.2, 3.3], [0.7, 2.5]])  # as plain subsets: mean (0.1, 2.6), sd 0.577
SUBSETS = [pd.DataFrame(RNG.normal(mean, 1, (2000, 2)), columns=["a", "b"]) for mean in MEANS]


def combine(subsets, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", raybary.RaybaryWarning)
        return raybary.combine(subsets, **{"likelihood": "plain", "size": 250, "iterations": 2, **options})


def assert_right(result, within=0.06):
    assert result.names == ["a", "b"]
    assert result.draws.mean(axis=0) == pytest.approx([0.1, 2.6], abs=within)
    assert result.draws.std(axis=0) == pytest.approx(0.577, abs=within)


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("pattern", "correction"),
    [("cobaya_*.txt", "stored"), ("getdist_*", "stored"), ("bilby_*.json", "stored"), ("trace_*.zarr", "none")],
)
def test_each_tools_own_files(shared_data, pattern, correction):
    result = combine(shared_data / "samplers" / pattern)
    assert_right(result, 0.02 if correction == "stored" else 0.1)
    assert result.correction == correction and len(result.warnings) == pattern.startswith("cobaya")
    assert_right(combine(shared_data / "samplers" / pattern, correction="none"), 0.1)


def test_getdist_without_its_names_is_warned_of(shared_data, tmp_path):
    for file in (shared_data / "samplers").glob("getdist_*.txt"):
        shutil.copy(file, tmp_path)
    assert said(combine(tmp_path / "*.txt"), "weight_column")
    (tmp_path / "getdist.paramnames").write_text("a  \\alpha\nb  \\beta\nc*  c\n")
    with pytest.raises(InputError, match=r"has 4 columns, .* but .* names 3 parameters"):
        combine(tmp_path / "*.txt")


CONVENTIONS = {  # the log density's column, with its sign, and the other columns
    "Turing": ("lp", "n_steps is_accept acceptance_rate hamiltonian_energy tree_depth numerical_error step_size"),
    "PyMC": ("lp", "diverging energy energy_error step_size_bar perf_counter_diff tree_depth"),
    "nutpie": ("logp", "depth maxdepth_reached mean_tree_accept rate_log__[0] rate_log__[1]"),
    "NumPyro": ("-potential_energy", "num_steps accept_prob energy adapt_state.step_size"),
    "BlackJAX": ("logdensity", "is_divergent num_integration_steps acceptance_rate"),
    "brms": ("lp__", "lprior"),
    "rstanarm": ("log-posterior", "mean_PPD"),
    "NIMBLE": ("logProb", "logProb_y[1] logProb_y[2] deviance"),
    "BayesianTools": ("Lposterior", "Llikelihood Lprior"),
    "BEAST": ("posterior", "prior"),
    "emcee": ("log_prob", "log_prior"),
    "Cobaya": ("-minuslogpost", "minuslogprior minuslogprior__0 chi2 chi2__like"),
}


@pytest.mark.parametrize("sampler", CONVENTIONS)
def test_bookkeeping_is_left_out_and_the_density_is_used(sampler):
    density, others = CONVENTIONS[sampler]
    subsets = []
    for draws, mean in zip(SUBSETS, MEANS, strict=True):
        logs = np.sum((draws - mean) ** 2, axis=1) / (2 if density.startswith("-") else -2)
        columns = {density.lstrip("-"): logs, "iteration": range(2000)} | dict.fromkeys(
            others.split(), RNG.random(2000)
        )
        subsets.append(draws.assign(**columns))
    result = combine(subsets)
    assert_right(result, 0.02)
    assert result.correction == "stored"
    if sampler in ("brms", "BEAST", "emcee"):  # their one other column is the log prior
        assert result.warnings == []
    else:
        assert all(said(result, repr(name)) for name in others.split())
    assert combine(subsets, parameters=["a", others.split()[0]], correction="none").names == ["a", others.split()[0]]


def test_parameters_with_such_names_stay():
    names = ["energy", "depth", "chi2", "weight", "logL", "prior", "step", "mass", "log_weight"]
    result = combine([pd.DataFrame(RNG.normal(9, 1, (1000, 9)), columns=names) for _ in range(3)])
    assert (result.names, result.warnings) == (names, [])


@pytest.mark.parametrize("name", ["weight", "importance_weights", "log_weight", "p"])
def test_a_column_of_masses(name):
    subsets = []
    for mean in MEANS:
        draws = pd.DataFrame(RNG.normal(mean, 2, (8000, 2)), columns=["a", "b"])
        logs = -3 / 8 * np.sum((draws - mean) ** 2, axis=1)
        subsets.append(draws.assign(**{name: logs if "log" in name else np.exp(logs) / np.exp(logs).sum()}))
    assert said(combine(subsets), f"weight_column={name!r}")
    assert_right(result := combine(subsets, weight_column=name))
    assert result.warnings == []
    with pytest.raises(InputError, match="no column 'wieght' for weight_column"):
        combine(subsets, weight_column="wieght")


@pytest.mark.parametrize("burn_in", [200, 0.2])
@pytest.mark.parametrize("decay", [0.0, 0.95])
def test_burn_in_is_dropped_from_each_chain(burn_in, decay):
    start = np.tile(60 * decay ** np.arange(1000), 2)
    subsets = [subset.assign(a=subset["a"] + start, chain=np.arange(2000) // 1000) for subset in SUBSETS]
    assert said(combine(subsets), "burn_in")
    assert_right(result := combine(subsets, burn_in=burn_in))
    assert result.warnings == [] and result._origin.inputs[0]["draws"] == 1600


@pytest.mark.parametrize("burn_in", [-1, 2.5, "10", True, 2000])
def test_a_burn_in_that_cannot_be(burn_in):
    with pytest.raises(InputError, match="burn_in"):
        combine(SUBSETS, burn_in=burn_in)


def write_stan(path, draws, data_file, chain):
    header = "# stan_version_major = 2\n# model = m\n# method = sample (Default)\n"
    header += f"# id = {chain}\n# data\n#   file = {data_file}\n"
    path.write_text(header + draws.assign(lp__=0.0).to_csv(index=False) + "# Elapsed Time: 1 seconds\n")


def test_cmdstans_chains_are_gathered_by_their_data_file(tmp_path):
    for subset, chain in np.ndindex(3, 4):
        write_stan(tmp_path / f"{chain}_{subset}.csv", SUBSETS[subset][chain::4], f"part {subset}.json", chain + 1)
    for sizes in (None, [5, 5, 5], [5] * 12):
        assert_right(result := combine(tmp_path / "*.csv", subset_sizes=sizes))
    assert said(result, "12 files were read as the chains of 3 subsets")
    assert said(combine([tmp_path]), "made them from different data")


def test_one_data_file_written_anew_for_each_subset(tmp_path):
    for subset, draws in enumerate(SUBSETS):
        write_stan(tmp_path / f"{subset}.csv", draws, "data.json", subset + 1)
    assert_right(result := combine(tmp_path / "*.csv"))
    assert result.warnings == []


def test_chains_with_no_header_are_known_by_their_agreement():
    assert said(combine([subset[chain::4] for subset in SUBSETS for chain in range(4)]), "chains of only 3 subsets")


def test_several_subsets_in_one_table():
    assert said(combine([pd.concat([subset.assign(shard=k) for k, subset in enumerate(SUBSETS)])]), "several subsets")


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet"])
@pytest.mark.parametrize(
    "titles", [(".chain", ".draw", ".variable", ".value"), ("Chain", "Iteration", "Parameter", "value")], ids=str
)
def test_a_long_table(tmp_path, titles, kind):
    wide = SUBSETS[0].assign(**{titles[0]: np.arange(2000) // 1000, titles[1]: np.arange(2000) % 1000})
    source = wide.melt(list(titles[:2]), var_name=titles[2], value_name=titles[3])
    if kind != "frame":
        getattr(source, f"to_{kind}")(source := tmp_path / f"long.{kind}")
    read = raybary.read_draws(source)
    assert read.names == ["a", "b"] and np.array_equal(read.points, SUBSETS[0].to_numpy())


def test_a_long_table_with_indices_and_with_faults():
    rows = [
        (draw, name, index, draw + k / 10)
        for draw in (1, 2, 3)
        for k, (name, index) in enumerate([("s", None), ("u", 1), ("u", 2)])
    ]
    long = pd.DataFrame(rows, columns=[".draw", ".variable", "i", ".value"])
    read = raybary.read_draws(long)
    assert (read.names, read.points[1].tolist()) == (["s", "u[1]", "u[2]"], [2.0, 2.1, 2.2])
    with pytest.raises(InputError, match="'s' has a second value for the same draw"):
        raybary.read_draws(pd.concat([long, long]))
    with pytest.raises(InputError, match=r"'u\[2\]' is NaN or missing"):
        raybary.read_draws(long[:-1])


def tree():
    beta = (("chain", "draw", "predictor"), RNG.normal(size=(2, 500, 2)))
    posterior = xarray.Dataset({"beta": beta}, {"chain": [0, 1], "draw": range(500), "predictor": ["age", "dose"]})
    stats = xarray.Dataset({"lp": -(posterior["beta"] ** 2).sum("predictor") / 2})
    return xarray.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})


@pytest.mark.filterwarnings("ignore:.*(Zarr V3|format 3)")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_zarr_store(tmp_path, version, zipped):
    trees, paths = [tree(), tree()], [str(tmp_path / f"{index}.zarr") for index in range(2)]
    for subset, path in zip(trees, paths, strict=True):
        subset.to_zarr(path, zarr_format=version)
    result = combine([shutil.make_archive(path, "zip", path) for path in paths] if zipped else paths)
    assert result.correction == "stored" and np.array_equal(result.draws, combine(trees).draws)


def test_a_zarr_store_is_never_unpickled(tmp_path):
    tree().to_zarr(tmp_path, zarr_format=2)
    file = tmp_path / "posterior/predictor/.zarray"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"dtype": "|O", "filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="never unpickles"):
        raybary.read_draws(tmp_path)


def test_the_names_of_dimensions_survive(tmp_path):
    combine([tree(), tree()], out=tmp_path / "run")
    raybary.load(tmp_path / "run").export(tmp_path / "run.nc")
    exported = xarray.open_dataset(tmp_path / "run.nc", group="posterior")["beta"]
    assert exported.dims == ("chain", "draw", "predictor") and exported["predictor"].values.tolist() == ["age", "dose"]
    assert raybary.load(tmp_path / "run").to_arviz().posterior["beta"].dims == exported.dims
