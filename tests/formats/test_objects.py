from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from raybary.errors import InputError
from tests.formats.samples import DRAWS, NAMES, dataset, frame

GRID = np.arange(12.0).reshape(4, 3)
ARRAYS = {
    "integers": GRID.astype(np.int16),
    "float32": GRID.astype(np.float32),
    "long doubles": GRID.astype(np.longdouble),
    "big-endian": GRID.astype(">f8"),
    "Fortran": np.asfortranarray(GRID),
    "strided": np.repeat(GRID, 2, axis=0)[::2],
    "read-only": np.frombuffer(GRID.tobytes()).reshape(4, 3),
    "masked, with nothing masked": np.ma.array(np.asfortranarray(GRID)),
    "objects": GRID.astype(object),
    "lists": GRID.tolist(),
    "bare pandas": pd.DataFrame(GRID),
    "bare polars": pl.DataFrame(GRID),
    "bare xarray": xr.DataArray(GRID),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_any_array_is_its_float64_copy(read, kind):
    table = read(ARRAYS[kind])
    assert_array_equal(table.values, GRID, strict=True)
    assert type(table.values) is np.ndarray and table.values.flags.carray and table.names is None


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ma.masked_equal(GRID, 7), "row 2: column 2 of 3 is NaN or missing"),
        (GRID + 1j, "complex numbers"),
        (np.array(["1", "2"]), "holds text"),
        (np.array([1, 2], "m8[s]"), "durations"),
        (np.array([1, "2"], object), "row 1: '2' is not a real number"),
        ([[1, 2], [3, 4], [5]], "row 2: its length is 1, but row 0's is 2"),
        ([1, None], "row 1: column 1 of 1 is NaN"),
        ([1, 10**400], "row 1: a number does not fit"),
        (["a.csv", "b.csv"], "give their folder"),
        (3.0, "a single float"),
        (None, "a single NoneType"),
        (pl.col("a"), "a single Expr"),
        ([], "is empty"),
        ({}, "no arrays"),
        (pd.DataFrame({"a": []}), "is empty"),
        (pd.DataFrame({"a": pd.array([1, None], "Int64")}), "row 1: 'a' is NaN"),
        (pd.DataFrame({"a": ["1.5", "oops"]}), "row 1: 'a' is the text 'oops'"),
        (pd.DataFrame({"a": [1.5, "oops"]}), "row 1: 'a' is the text 'oops'"),
        (pd.DataFrame({"a": [1j]}), "'a' is the text '1j'"),
        (pd.DataFrame({"a": pd.to_datetime(["2020-01-02"])}), "'a' is the timestamp"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "2 columns named 'a'"),
        (pl.DataFrame({"a": [1.0, None]}), "row 1: 'a' is NaN"),
        (xr.DataTree.from_dict({"prior": dataset()}), "no posterior group, only 'prior'"),
        (dataset().where(lambda data: data.draw + data.chain < 6), "chain 1, draw 5: 'mu' is NaN"),
    ],
)
def test_what_is_not_real_numbers_is_refused(read, source, message):
    with pytest.raises(InputError, match=f"^measure 2.*{message}"):
        read(source, "measure 2")


OBJECTS = {
    "pandas": lambda: frame().set_axis(range(100, 112)),
    "pandas, sparse": lambda: frame().astype(pd.SparseDtype(float)),
    "pandas, categories": lambda: frame().astype("category"),
    "pandas, decimals": lambda: frame().map(lambda value: Decimal(repr(value))),
    "polars": lambda: pl.from_pandas(frame()),
    "polars, lazy": lambda: pl.from_pandas(frame()).lazy(),
    "Arrow": lambda: pa.table(frame()),
    "Arrow batch": lambda: pa.RecordBatch.from_pandas(frame()),
    "dict": lambda: frame().to_dict("list"),
    "Dataset": dataset,
    "Dataset, transposed": lambda: dataset().transpose("school", "draw", "chain"),
    "Dataset, stacked": lambda: dataset().stack(sample=("chain", "draw")),
    "DataTree": lambda: xr.DataTree.from_dict({"prior": dataset() * 9, "posterior": dataset()}),
    "DataTree's group": lambda: xr.DataTree.from_dict({"posterior": dataset()})["posterior"],
    "DataArray": lambda: xr.DataArray(DRAWS, {"parameter": list(NAMES)}, ("draw", "parameter")),
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_tables_keep_their_names(read, kind):
    table = read(OBJECTS[kind]())
    assert_array_equal(table.values, DRAWS)
    assert (table.names, table.notes) == (NAMES, ())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_and_its_data_frames(read):
    arviz = pytest.importorskip("arviz")
    if not arviz.__version__.startswith("0."):
        pytest.skip("ArviZ 1.0 uses xarray's DataTree")
    data = arviz.InferenceData(posterior=dataset(), log_likelihood=dataset() * 9)
    for source in (data, data.to_dataframe(), data.to_dataframe(groups="posterior")):
        table = read(source)
        assert_array_equal(table.values, DRAWS)
        assert (table.names, table.chains) == (NAMES, (6, 6))


@pytest.mark.parametrize(
    ("source", "names"),
    [
        (pd.Series([1, 2], name="a"), ("a",)),
        (pd.Series([1, 2]), None),
        (pd.array([1, 2]), None),
        (pl.Series([1, 2]), None),
        (pa.chunked_array([[1], [2]]), None),
        (xr.DataArray([1, 2], name="a"), ("a",)),
        (np.array([1, 2]), None),
    ],
)
def test_a_series_is_one_column(read, source, names):
    table = read(source)
    assert (table.values.tolist(), table.names) == ([[1], [2]], names)


def test_vectors_and_matrices_are_flattened(read):
    table = read({"L": np.arange(8).reshape(2, 2, 2), "none": np.empty((2, 0)), "seed": 7})
    assert table.names == ("L[0,0]", "L[0,1]", "L[1,0]", "L[1,1]")
    assert table.values.tolist() == [[0, 1, 2, 3], [4, 5, 6, 7]]
    assert "left out 'seed'" in table.notes[0]
    assert read(pl.DataFrame({"beta": [[1, 2], [3, 4]]})).names == ("beta[0]", "beta[1]")


def test_draws_grouped_by_chain(read):
    draws = np.random.default_rng(0).normal(size=(4, 100, 3))
    table = read({"mu": draws[..., 0], "beta": draws[..., 1:]})
    assert_array_equal(table.values, draws.reshape(400, 3))
    assert (table.chains, table.notes) == ((100,) * 4, ())
    assert "read as 4 chains of 100 draws" in read({"mu": draws[..., 0]}).notes[0]


def test_chains_in_a_pandas_index(read):
    table = read(dataset()[["mu"]].to_dataframe())
    assert (table.names, table.chains) == (("mu",), (6, 6))


def test_a_table_with_each_draw_on_several_rows_is_noted(read):
    assert "more than one row" in read(dataset().to_dataframe().reset_index()).notes[0]
