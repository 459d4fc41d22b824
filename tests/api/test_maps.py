"""`Barycenter.map`, against maps that are known in closed form."""

import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import raybary
from raybary import InputError
from raybary.interface.cli import main
from tests.release.calls import HERE

RNG = np.random.default_rng(0)


def errors(result, rows, truth):
    return np.linalg.norm(result.map(rows, 0) - truth, axis=1)


def test_two_gaussians_after_load(tmp_path):
    raybary.barycenter([RNG.normal(size=(20_000, 2)), RNG.normal(10, 3, (20_000, 2))], 1000, out=tmp_path)
    result, rows = raybary.load(tmp_path), RNG.normal(size=(20_000, 2))
    assert np.median(errors(result, rows, 2 * rows + 5)) < 0.05
    assert np.array_equal(result.map(rows[::-7], 0), result.map(rows, 0)[::-7])
    assert errors(result, rows + 1e-7, result.map(rows, 0)).max() < 1e-5
    assert np.array_equal(pickle.loads(pickle.dumps(result)).map(rows[:9], 0), result.map(rows[:9], 0))
    assert 'id="maps"' in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("dimension", "allowed"), [(1, 0.005), (3, 0.08)])
def test_a_curved_map(dimension, allowed):
    first, rows = RNG.random((6000, dimension)), RNG.random((2000, dimension))
    result = raybary.barycenter([first, 4 * first**3], 500)
    assert np.median(errors(result, rows, (rows + 4 * rows**3) / 2)) < allowed


def test_ranks_are_kept_on_a_line_and_an_atom_goes_to_one_place():
    result = raybary.barycenter([RNG.integers(0, 3, 3000), RNG.normal(size=3000)], 300)
    assert np.all(np.diff(result.map(np.linspace(-2, 5, 999), 0)[:, 0]) >= 0)
    thirds = [np.mean(third) for third in np.split(np.sort(result.points[:, 0]), 3)]
    assert result.map([0, 1, 2], 0)[:, 0] == pytest.approx(thirds, abs=0.05)


@pytest.mark.parametrize("size", [1, 2, 40])
def test_a_shift_in_many_dimensions(size):
    first, rows = RNG.normal(size=(400, 12)), RNG.normal(size=(9, 12))
    assert raybary.barycenter([first, first + 2], size).map(rows, 0) == pytest.approx(rows + 1, abs=1e-6)


def test_columns_are_matched_by_name_from_the_command_line(tmp_path):
    table = pd.DataFrame(RNG.normal(size=(200, 2)), columns=["a", "b"])
    raybary.barycenter([table, table + np.array([2, 6])], 20, out=tmp_path / "out")
    table[["b", "a"]].assign(name="someone").to_csv(tmp_path / "rows.csv", index=False)
    words = ["map", tmp_path / "out", tmp_path / "rows.csv", "--measure", 0, "--out", tmp_path / "mapped.csv"]
    assert (done := CliRunner().invoke(main, list(map(str, words)))).exit_code == 0, done.output
    assert pd.read_csv(tmp_path / "mapped.csv").to_numpy() == pytest.approx(table.to_numpy() + np.array([1, 3]))
    for rows, measure, words in ((table[["a"]], 0, "no column 'b'"), ([1, 2], 0, "dimension 1"), (table, 2, "measure")):
        with pytest.raises(InputError, match=words):
            raybary.load(tmp_path / "out").map(rows, measure)
    with pytest.raises(InputError, match="row 1"):
        raybary.load(tmp_path / "out").map([[0, 0], [np.nan, 0]], 0)


def test_a_result_of_the_first_release_says_how_to_get_a_map():
    old = raybary.load(HERE / "format-1/barycenter")
    with pytest.raises(InputError, match="init=result"):
        old.map(old.points, 0)
