import csv
import io

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from raybary.errors import InputError
from raybary.storage.formats import TABLE_EXTENSIONS, to_arviz, write_table

SHAPED = ["mu", "L[1,1]", "L[2,1]", "L[1,2]", "L[2,2]", "theta[Choate]", "theta[St. Paul's]", "b[7]", "b[2]"]
RAGGED = ["T[1,1]", "T[2,1]", "T[2,2]", "s", "s[1]", "m/s", "PM2.5", "größe"]
FORMULAS = ["=1+1", "+x", "-x", "@SUM(A1)", "'=quoted", "#tag", "a;=1", 'say "hi", twice', "two\nlines", "2020", "NA"]


def draws(names, count=50):
    return np.random.default_rng(0).normal(size=(count, len(names)))


@pytest.mark.parametrize("extension", TABLE_EXTENSIONS)
@pytest.mark.parametrize(
    "names", [SHAPED, RAGGED, FORMULAS, ["2020"], ["a b"], ["#"], ["a,b"]], ids=lambda names: names[0]
)
def test_what_is_written_reads_back_bit_for_bit(read, extension, names):
    values = draws(names) * 10.0 ** np.arange(-300, 100, 8)[:, np.newaxis]
    values[0] = 1
    table = read(write_table(values, names, extension))
    assert_array_equal(table.values if extension == ".npy" else table.select(names).values, values)
    assert table.notes == ()


def test_no_name_starts_like_a_formula():
    header = next(csv.reader(io.StringIO(write_table(draws(FORMULAS), FORMULAS, ".csv").decode())))
    assert header[:4] == ["'=1+1", "'+x", "'-x", "'@SUM(A1)"]
    assert write_table(np.array([[0.1, -2.5]]), ["a", "b[1]"], ".csv") == b"a,b[1]\n0.1,-2.5\n"


def test_an_unknown_extension():
    with pytest.raises(InputError, match=r"Use \.csv"):
        write_table(draws("a"), ["a"], ".xlsx")


def test_netcdf_restores_shapes():
    values = draws(SHAPED)
    with xr.open_dataset(io.BytesIO(write_table(values, SHAPED, ".nc")), group="posterior") as posterior:
        assert posterior["L"].shape == (1, 50, 2, 2)
        assert_array_equal(posterior["L"][0, :, 1, 0], values[:, SHAPED.index("L[2,1]")])
        assert posterior["b_dim_0"].values.tolist() == [2, 7]


def test_arviz_summarises_each_element_under_its_own_name(tmp_path):
    names = [*SHAPED, *RAGGED[:5]]
    values = draws(names)
    data = to_arviz(values, names)
    import arviz

    (tmp_path / "draws.nc").write_bytes(write_table(values, names, ".nc"))
    for source in (data, arviz.from_netcdf(tmp_path / "draws.nc")):
        means = arviz.summary(source, round_to="none")["mean"].rename(lambda name: name.replace(", ", ","))
        assert len(means) == len(names)
        assert_allclose(means[names], values.mean(axis=0))


def test_a_parameter_may_share_a_dimensions_name():
    posterior = to_arviz(draws("abc"), ["draw", "b[1]", "b_dim_0"]).posterior
    assert list(posterior.data_vars) == ["draw_", "b", "b_dim_0"]
