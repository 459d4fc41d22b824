"""Inputs that are not what they seem: the wrong axes, pictures, made-up names, and scales far apart."""

import numpy as np
import ot
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import raybary
from raybary import InputError, RaybaryWarning
from raybary.interface.cli import main

pytestmark = pytest.mark.filterwarnings("error::raybary.RaybaryWarning")
RNG = np.random.default_rng(0)
DRAWS = RNG.normal([0, 5, 40], 1, (4, 450, 3)) + RNG.normal(size=(4, 1, 3))
DISC = np.exp(-np.sum((np.indices((28, 36)) - 14) ** 2, axis=0) / 50)
BELL = stats.norm(40, 7).pdf(np.arange(100))


def test_draws_in_the_right_order_of_axes():
    assert raybary.combine(DRAWS, likelihood="plain", size=20).draws.shape == (20, 3)


@pytest.mark.parametrize("axes", [(0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)], ids=str)
def test_any_other_order_is_named(axes):
    with pytest.raises((InputError, RaybaryWarning), match="looks transposed"):
        raybary.combine(DRAWS.transpose(axes), likelihood="plain", size=20)


def test_a_transposed_file_is_named(tmp_path):
    pd.DataFrame(DRAWS[0].T, index=["a", "b", "c"]).add_prefix("V").rename_axis("name").to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="transposed"):
        raybary.combine([tmp_path / "a.csv"], likelihood="plain")


@pytest.mark.parametrize(
    ("array", "word"),
    [
        (DISC[:, :28], "28 × 28 picture"),
        (DISC - 0.5, "28 × 36 picture"),
        (RNG.integers(0, 256, (28, 28)), "picture"),
        (BELL, "histogram"),
        (RNG.poisson(3000 * BELL), "histogram"),
        (RNG.dirichlet(np.ones(20)), "histogram"),
        (RNG.normal(size=(2, 300)), "transposed"),
    ],
)
def test_arrays_that_are_no_points(array, word):
    with pytest.warns(RaybaryWarning, match=word):
        raybary.supersample(array, 2)
    raybary.supersample(raybary.Empirical(array), 2)


@pytest.mark.parametrize(
    "array", [RNG.random(100), np.sort(RNG.exponential(size=100)), RNG.random((60, 30)), RNG.normal(size=(28, 28))]
)
def test_points_get_no_such_warning(array):
    assert raybary.supersample(array, 2).warnings == []


def test_columns_leave_out_an_id(tmp_path):
    table = pd.DataFrame({"id": list("abcd"), "x": [0.0, 1, 2, 3], "y": 1.0, "weight": [1, 1, 1, 5]})
    table.to_csv(path := str(tmp_path / "a.csv"), index=False)
    with pytest.raises(InputError, match=r"'id' is the text.*columns \(--columns\)"):
        raybary.barycenter([path], 1)
    result = raybary.barycenter([path, table], 1, columns=["y", "x"])
    assert result.to_pandas().to_dict("list") == {"y": [1], "x": [2.25]}
    assert raybary.grow(result, [path, table], 1).names == ["y", "x"]
    assert raybary.transport(result, table, columns=["x", "y"]).cost == pytest.approx(result.objective)
    with pytest.raises(InputError, match=r"a\.csv: no column is named 'z'"):
        raybary.supersample(path, 1, columns=["z"])
    for command in ("barycenter", "supersample"):
        assert "2.25" in CliRunner().invoke(main, [command, path, "--size", "1", "--columns", "x,y"]).stdout


def test_given_names_are_told_from_made_up_ones(tmp_path):
    table = pd.DataFrame(RNG.normal([0, 10], 1, (200, 2)), columns=["x1", "x2"])
    raybary.supersample(table, 20, out=tmp_path)
    named, swapped = raybary.load(tmp_path), table[["x2", "x1"]]
    assert raybary.transport(named, swapped).cost == pytest.approx(named.objective)
    assert raybary.grow(named, [swapped], 5).objective < named.objective
    with pytest.raises(InputError, match="matched by name"):
        raybary.transport(named, table.set_axis(["a", "b"], axis=1))

    unnamed = raybary.supersample(table.to_numpy(), 20)
    assert raybary.transport(unnamed, table.set_axis(["a", "b"], axis=1)).cost == pytest.approx(unnamed.objective)
    with pytest.warns(RaybaryWarning, match="matched by position"):
        raybary.transport(unnamed, swapped)


@pytest.mark.parametrize("apart", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("counts", [(100, 100), (40, 200), (200, 40)], ids=str)
def test_groups_far_apart_are_transported_exactly(apart, counts):
    sides = [RNG.normal(size=(count, 3)) + apart * (np.arange(count) % 4)[:, None] * [1, 0, 0.5] for count in counts]
    pairs = [[side[group::4] - sides[0][group] for side in sides] for group in range(4)]
    moved = raybary.transport(*sides)
    assert moved.cost == pytest.approx(np.mean([ot.emd2([], [], ot.dist(*pair)) for pair in pairs]), rel=1e-7)
    np.testing.assert_allclose(moved.plan.sum(axis=0), 1 / counts[1])
    powers = np.sum((sides[0][:, None] - sides[1]) ** 2, axis=2) - moved.potentials[:, None]
    assert powers.min(axis=0).mean() + moved.potentials.mean() == pytest.approx(moved.cost, rel=1e-6)


def test_points_that_are_the_rows_to_the_last_digit_get_no_warning():
    rows = np.random.default_rng(0).normal(size=(300, 3)).round()
    assert 0 < raybary.transport(raybary.supersample(rows, 300), rows).cost < 1e-30


@pytest.mark.parametrize("seed", range(3))
def test_the_potentials_hold_between_groups_too(seed):
    """Points on or by a lattice's rows fall into many groups, which are far wider than the gaps between them."""
    rows = (rng := np.random.default_rng(seed)).normal(size=(300, 2)).round(1)
    points = np.vstack([rows[:30] + 1e-9 * rng.normal(size=(30, 2)), rows[30:]])
    moved = raybary.transport(points, rows)
    powers = np.sum((points[:, None] - rows) ** 2, axis=2) - moved.potentials[:, None]
    assert powers.min(axis=0).mean() + moved.potentials.mean() == pytest.approx(moved.cost, rel=1e-6, abs=1e-12)


def test_a_barycenter_that_rounding_may_spoil_says_so():
    with pytest.warns(RaybaryWarning, match="rounding"):
        raybary.supersample(RNG.normal(size=(200, 2)) + 1e9 * (np.arange(200) % 2)[:, None], 20)
