"""`Barycenter.map`, against maps that are known in closed form."""

import pickle

import numpy as np
import ot
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import raybary
from raybary import InputError, RaybaryWarning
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


@pytest.fixture(scope="module")
def shift():
    table = pd.DataFrame(RNG.normal(size=(200, 2)), columns=["a", "b"])
    return raybary.barycenter([table, table + 2], 20)


def test_rows_keep_their_order_whatever_their_chain(shift, tmp_path):
    table = pd.DataFrame({"chain": [1, 0, 1, 0, 2, 1], "a": np.arange(6.0), "b": 0.5})
    (folder := tmp_path / "parts").mkdir()
    table.to_csv(tmp_path / "rows.csv", index=False)
    table[:3].to_parquet(folder / "1.parquet"), table[3:].to_parquet(folder / "2.parquet")
    for rows in (table, table.set_index("chain"), table.to_dict("list"), tmp_path / "rows.csv", folder):
        assert shift.map(rows, 0) == pytest.approx(table[["a", "b"]].to_numpy() + 1)


@pytest.mark.parametrize("names", [["#1 Main St", "Elm St", "#3, High St"], ["#ff0000", "#00ff00", "#123456"]])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_first_cell_may_start_with_a_hash(shift, names, delimiter, tmp_path):
    table = pd.DataFrame({"name": names, "a": [0.5, 1.5, 2.5], "b": 0.25})
    (tmp_path / "rows.csv").write_text("# remark\n" + table.to_csv(index=False, sep=delimiter) + "# the end\n")
    assert shift.map(tmp_path / "rows.csv", 0)[:, 0] == pytest.approx([1.5, 2.5, 3.5])
    assert raybary.supersample(tmp_path / "rows.csv", 1, columns=["a"]).points == pytest.approx(1.5)


def test_an_empty_row_keeps_its_place(shift, tmp_path):
    (tmp_path / "rows.csv").write_text('a,b,note\n,,\n1,0,"two\n\nlines"\n\n# remark\n#2,0,x\n3,0,y\n,,\n\n')
    with pytest.warns(RaybaryWarning, match="empty or commented out, 4 of 6"):
        mapped = shift.map(tmp_path / "rows.csv", 0)
    np.testing.assert_allclose(mapped[:, 0], [np.nan, 2, np.nan, np.nan, 4, np.nan])


def against_pot(dimension, count, size, bend):
    """The ratio of mean squared errors. The second input is the gradient of a convex function at normal draws."""
    rng = np.random.default_rng([dimension, size])
    rotation = stats.special_ortho_group.rvs(dimension, random_state=rng)
    stretch = rotation.T * np.geomspace(0.5, 2, dimension) @ rotation
    first, other, rows = rng.normal(size=(3, count, dimension))
    second, moved = (one @ stretch + bend * np.exp(0.7 * one) for one in (other, rows))
    jacobian, shift = ot.gaussian.empirical_bures_wasserstein_mapping(first, second)
    ours = raybary.barycenter([first, second], size).map(rows, 0)
    return np.mean((2 * ours - rows - moved) ** 2) / np.mean((rows @ jacobian + shift - moved) ** 2)


@pytest.mark.parametrize(
    ("dimension", "size"), [(2, 3), (2, 1000), (10, 300), (50, 1), (50, 51), (50, 1000), (200, 200)]
)
def test_gaussians_get_the_linear_map_at_any_size(dimension, size):
    assert against_pot(dimension, 1000, size, bend=0) < 1.1


@pytest.mark.parametrize(("dimension", "size"), [(2, 30), (2, 1000), (5, 500)])
def test_curved_clouds_get_a_better_one(dimension, size):
    assert against_pot(dimension, 3000, size, bend=1) < 0.7


@pytest.mark.parametrize("count", [20, 100, 105])
def test_no_more_rows_than_dimensions(count):
    first, second, rows = RNG.normal(size=(3, count, 100))
    mapped = raybary.barycenter([first, 3 * second], 10).map(rows, 0)
    assert np.mean((mapped - 2 * rows) ** 2) < 1.5


def test_units_far_apart_and_a_constant_column():
    units = np.array([1e4, 1, 1e-4, 0])
    first, second, rows = RNG.normal(size=(3, 4000, 4)) * units
    mapped = raybary.barycenter([first, 3 * second + 1], 50).map(rows, 0)
    assert np.all(np.std(mapped - 2 * rows - 0.5, axis=0) <= 0.15 * units + 1e-12)


def test_a_result_without_covariances_stays_safe_and_says_so(tmp_path):
    first, second, rows = RNG.normal(size=(3, 1000, 20))
    raybary.barycenter([first, 1.5 * second], 21, out=tmp_path)
    (tmp_path / "covariances.npz").unlink()
    with pytest.warns(RaybaryWarning, match="lacks the inputs' covariances"):
        assert np.mean((raybary.load(tmp_path).map(rows, 0) - 1.25 * rows) ** 2) < 0.1


def test_covariances_too_large_to_keep(monkeypatch):
    monkeypatch.setattr("raybary.interface.api.solving._MOST_COVARIANCES", 10)
    first, rows = RNG.normal(size=(2, 500, 3))
    with pytest.warns(RaybaryWarning, match="only shifts and scales"):
        assert raybary.barycenter([first, 3 * first + 2], 9).map(rows, 0) == pytest.approx(2 * rows + 1)
