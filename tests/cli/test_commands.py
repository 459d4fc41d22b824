import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from PIL import Image

import raybary
from raybary.interface.cli import main

EXAMPLE = Path(__file__).parents[2] / "examples/randhie"


def run(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(3):
        draws = np.random.default_rng(seed).normal([0, 1, 5], 0.5, (600, 3))
        pd.DataFrame(draws, columns=["theta[1,1]", "theta[1,2]", "sigma"]).to_csv(f"part{seed}.csv", index=False)


def test_the_example_combines_and_shows_the_same_summary(tmp_path):
    arguments = [
        "combine",
        EXAMPLE / "subsets/*.csv",
        "--likelihood",
        "powered",
        "--reference",
        EXAMPLE / "full.parquet",
    ]
    done = run(*arguments, "--iterations", 3, "--out", tmp_path)
    assert done.exit_code == 0 and "Done in" in done.stderr
    assert done.stdout == run(*arguments, "--iterations", 3).stdout == run("show", tmp_path).stdout
    assert max(map(len, done.stdout.splitlines())) <= 80
    record, full = json.loads(run("show", tmp_path, "--json").stdout), pd.read_parquet(EXAMPLE / "full.parquet")
    for name, row in record["summary"].items():
        assert list(row) == ["mean", "sd", "2.5%", "50%", "97.5%"]
        assert row["sd"] == pytest.approx(full[name].std(), rel=0.1)


def test_flags_reach_the_api(tables):
    flags = ["--parameters", "theta[1,2],sigma", "--bounds", "sigma=0:", "--subset-sizes", "1,2,3", "--size", 50]
    assert run("combine", "part*.csv", "--likelihood", "plain", *flags, "--seed", 3, "--out", "out").exit_code == 0
    arguments = {"parameters": ["theta[1,2]", "sigma"], "bounds": {"sigma": (0, None)}, "subset_sizes": [1, 2, 3]}
    expected = raybary.combine("part*.csv", likelihood="plain", size=50, seed=3, **arguments)
    np.testing.assert_array_equal(raybary.load("out").draws, expected.draws)


def test_a_weight_column_holds_the_masses(tables):
    Path("a.csv").write_text("x,weight\n0,3\n4,1\n")
    Path("b.csv").write_text("x\n11\n")
    assert run("barycenter", "a.csv", "b.csv", "--size", 1, "--weights", "9,1", "--out", "mean").exit_code == 0
    assert raybary.load("mean").points.tolist() == [[pytest.approx(2.0)]]
    assert run("supersample", "a.csv", "--size", 4, "--out", "coreset").exit_code == 0
    np.testing.assert_allclose(np.sort(raybary.load("coreset").points[:, 0]), [0, 0, 0, 4], atol=1e-12)


@pytest.mark.parametrize("extension", ["csv", "parquet", "npy", "nc"])
def test_exported_tables_read_back(tables, extension):
    run("barycenter", "part*.csv", "--size", 12, "--out", "out")
    assert run("export", "out", f"points.{extension}").exit_code == 0
    np.testing.assert_array_equal(raybary.read_draws(f"points.{extension}").points, raybary.load("out").points)


def test_a_stipple_exports_as_pictures(tables):
    Image.linear_gradient("L").resize((60, 30)).save("ramp.png")
    assert run("stipple", "ramp.png", "--size", 100, "--out", "out").exit_code == 0
    assert run("export", "out", "dots.svg").exit_code == run("export", "out", "dots.png").exit_code == 0
    dots = np.asarray(Image.open("dots.png").convert("L"), float)
    assert dots.shape[1] == 2 * dots.shape[0] and dots[: len(dots) // 2].mean() < dots[len(dots) // 2 :].mean()
    assert "<svg" in Path("dots.svg").read_text()


@pytest.mark.parametrize("command", [["barycenter"], ["combine", "--likelihood", "plain"]])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv", "--out", "out"], "missing.csv does not exist"),
        (["nan.csv", "--out", "out"], "nan.csv, line 3: 'sigma' is NaN"),
        (["other.csv", "--out", "out"], "other.csv"),
        (["part1.csv", "--out", "part2.csv/out"], "Cannot write to part2.csv/out"),
    ],
)
def test_bad_input_gives_one_message_before_any_round(tables, command, arguments, message):
    Path("nan.csv").write_text('"theta[1,1]","theta[1,2]",sigma\n1,2,3\n1,2,nan\n' + "1,2,3\n" * 50)
    Path("other.csv").write_text("a,b,c\n1,2,3\n4,5,7\n")
    done = run(*command, "part0.csv", *arguments)
    errors = [line for line in done.stderr.splitlines() if not line.startswith("Reading")]
    assert done.exit_code == 2 and done.stdout == "" and len(errors) == 1 and message in errors[0]
    assert not Path("out").exists()


def test_leaving_the_likelihood_out_explains_the_choice(tables):
    done = run("combine", "part*.csv")
    assert done.exit_code == 2 and "The draws cannot tell which" in done.stderr


def test_warnings_go_to_standard_error(tables):
    done = run("combine", "part0.csv", "part0.csv", "--likelihood", "powered", "--size", 20)
    assert done.exit_code == 0 and "Warning: " in done.stderr and "Warning" not in done.stdout


def test_help_imports_nothing_heavy_and_threads_need_no_ray():
    script = """
import sys, raybary.interface.cli
raybary.interface.cli.main(["--help"], standalone_mode=False)
assert not {"numpy", "numba", "ray", "fsspec", "rich"} & sys.modules.keys()
raybary.barycenter([[0.0, 1.0]], 2)
assert not {"ray", "ot"} & sys.modules.keys()
"""
    assert "combine" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_a_missing_extra_names_the_command_that_installs_it(tables, monkeypatch):
    run("barycenter", "part0.csv", "--size", 3, "--out", "out")
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    done = run("export", "out", "points.nc")
    assert done.exit_code == 2 and "pip install h5netcdf h5py xarray" in done.stderr
