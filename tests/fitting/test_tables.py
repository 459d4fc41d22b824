"""A user's table reaches the model as its clean form does, or with a message that names the cause."""

import io

import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist

import raybary
from raybary import InputError, RaybaryWarning
from raybary.storage.formats import read_data

pytestmark = pytest.mark.filterwarnings("error::raybary.RaybaryWarning")
Y = np.random.default_rng(0).normal(3, 1, 100).round(3)


def observed(data):
    return np.ma.compressed(data["y"]) if np.ma.isMaskedArray(data["y"]) else np.asarray(data["y"], float)


def sample(data, power, prior_power, seed):
    y = observed(data)
    return {"mu": np.random.default_rng(seed).normal(y.mean(), (power * len(y)) ** -0.5, 1000)}


MEAN = raybary.Model(
    lambda theta: 0 * theta["mu"],
    lambda theta, data: -np.sum((observed(data)[:, None] - theta["mu"]) ** 2, 0) / 2,
    sample,
)


@pytest.fixture
def read(tmp_path):
    def read(text, by=None):
        (tmp_path / "data.csv").write_text(text)
        return read_data(tmp_path / "data.csv", "data.csv", None, by)

    return read


@pytest.mark.parametrize(
    ("name", "cells", "typed"),
    [
        ("address", ["#1 Main St", "Elm St", "#2 Main St"], str),
        ("colour", ["#ff0000", "#00ff00", "#123456"], str),
        ("order", ["#101", "#102", "#103"], str),
        ("chain", ["Aldi", "Lidl", "Aldi"], str),
        ("user", ["900000000000000001", "900000000000000002", "7"], int),
        ("user", ["90000000000000000001", "90000000000000000002", "7"], str),
        ("user", ["900000000000000001", "900000000000000002", ""], str),
        ("section", ["1.1", "1.10", "2.3"], str),
        ("site_id", ["1.0", "1.00", "2"], str),
        ("place", ["01234", "99501", "00501"], str),
        ("month", ["01", "02", "12"], int),
        ("height", ["1.1", "1.10", "1.05"], float),
    ],
)
def test_cells_keep_what_was_typed(read, name, cells, typed):
    frame, _, notes = read(f"{name},y\n" + "".join(f"{cell},{y}\n" for cell, y in zip(cells, Y, strict=False)))
    assert (frame[name].tolist(), frame["y"].tolist(), notes) == (list(map(typed, cells)), Y[:3].tolist(), ())


def test_the_column_of_groups_is_an_identifier(read):
    assert read("g,y\n1.0,1\n1.00,2\n", by="g").value["g"].nunique() == 2


def test_two_columns_of_one_name(read):
    with pytest.raises(InputError, match="2 columns named 'y'"):
        read("y,x,y\n1,2,3\n4,5,6\n")


@pytest.mark.parametrize("last", [f"Total,{Y.sum():.1f}", f",{Y.sum()}", f"Sum,{Y.sum()}\nAverage,{Y.mean():.2f}"])
def test_a_row_of_totals_is_left_out_with_a_warning(read, last):
    clean = pd.DataFrame({"g": np.arange(100) % 7, "y": Y})
    frame, _, notes = read(clean.to_csv(index=False) + last)
    pd.testing.assert_frame_equal(frame, clean)
    assert "line 102: this row sums up the others" in notes[0]


def test_rows_that_only_look_like_totals_stay(read):
    assert len(read("firm,y\nShell,1\nBP,2\nEni,4\nTotal,5\n").value) == 4
    assert len(read("y\n0\n0\n1\n0\n0\n0\n1\n").value) == 7


@pytest.mark.parametrize("parts", [None, 2])
def test_the_readers_warnings_reach_the_result(tmp_path, parts):
    (path := tmp_path / "data.csv").write_text("x;y\n" + "".join(f"1;{abs(y) + 1:.3f}\n" for y in Y))
    with pytest.warns(RaybaryWarning, match="line 2: the mark in .* was read as a decimal mark"):
        assert len(raybary.fit(MEAN, [path] if parts is None else path, parts=parts).warnings) == 1


def test_a_mask_survives_the_split():
    y = np.ma.masked_equal(np.where(np.arange(100) % 10, Y, -999), -999)
    assert raybary.fit(MEAN, {"y": y}, parts=4).draws.mean() == pytest.approx(y.mean(), abs=0.01)


def normal(data):
    numpyro.sample(
        "y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 10)) * data["x"].to_numpy()), obs=data["y"].to_numpy()
    )


@pytest.mark.parametrize("model", [MEAN, raybary.Model.from_numpyro(normal)], ids=["by hand", "numpyro"])
@pytest.mark.parametrize("parts", [1, 4, None])
@pytest.mark.parametrize(("cell", "fault"), [("", "missing"), ("n.d.", "the text 'n.d.'")])
def test_a_bad_cell_is_named_by_its_own_line(tmp_path, model, parts, cell, fault):
    rows = [f"1,{cell if row == 57 else y}" for row, y in enumerate(Y)]
    (path := tmp_path / "data.csv").write_text("\n".join(["x,y", *rows, ""]))
    with pytest.raises(InputError, match=rf"data\.csv, line 59: 'y' is {fault} .1 of 100 rows"):
        raybary.fit(model, path if parts else [pd.DataFrame({"x": 1, "y": Y}), path], parts=parts)


@pytest.mark.parametrize("name", ["data.xlsx", "data.feather"])
def test_excel_and_feather(tmp_path, name):
    clean = pd.DataFrame({"place": ["#1", "b", "c", "d"] * 25, "count": np.arange(100), "flag": Y > 3, "y": Y})
    clean.to_feather(tmp_path / name) if "feather" in name else clean.to_excel(tmp_path / name, index=False, startrow=2)
    pd.testing.assert_frame_equal(read_data(tmp_path / name, name, None).value, clean)
    assert raybary.supersample(tmp_path / name, 1, columns=["y"]).points == pytest.approx(Y.mean())


def test_other_sheets_are_named(tmp_path):
    with pd.ExcelWriter(content := io.BytesIO()) as workbook:
        for sheet in ("2025", "2026"):
            pd.DataFrame({"y": Y}).to_excel(workbook, sheet_name=sheet, index=False)
    (tmp_path / "data.xlsx").write_bytes(content.getvalue())
    with pytest.warns(RaybaryWarning, match="only its first sheet, '2025', was read, and not '2026'"):
        raybary.fit(MEAN, tmp_path / "data.xlsx", parts=2)
