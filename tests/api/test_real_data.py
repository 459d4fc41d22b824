"""Data as people keep them: histogram tables, light pictures, ensembles, missing-value codes and scanned clouds."""

import numpy as np
import pandas as pd
import PIL.Image
import pytest
import xarray
from click.testing import CliRunner
from scipy import sparse, stats

import raybary
from raybary import InputError, RaybaryWarning
from raybary.interface.cli import main
from tests.judge import w2

pytestmark = pytest.mark.filterwarnings("error::raybary.RaybaryWarning")
RNG = np.random.default_rng(0)
BINS = np.arange(0.25, 30, 0.5)


def histogram(mean, name="counts"):
    return pd.DataFrame({"dose": BINS, name: np.rint(2000 * stats.norm.pdf(BINS, mean, 2))})


def square(row, column, shape=(32, 40)):
    masses = np.zeros(shape)
    masses[row : row + 10, column : column + 10] = 1
    return masses


@pytest.mark.parametrize("name", ["counts", "n", "density", "Frequency"])
def test_a_histogram_table_names_the_argument_that_reads_it(name):
    tables = [histogram(10, name), histogram(20, name)]
    with pytest.warns(RaybaryWarning, match=f"weight_column='{name}'"):
        raybary.barycenter(tables, 5)
    result = raybary.barycenter(tables, 200, weight_column=name)
    assert result.names == ["dose"]
    assert (result.points.mean(), result.points.std()) == pytest.approx((15, 2), abs=0.03)
    assert raybary.grow(result, tables, 5).names == ["dose"]
    assert raybary.transport(*tables, weight_column=name).cost == pytest.approx(100)
    assert raybary.lower_bound(tables, weight_column=name) == pytest.approx(25)


def test_a_bare_histogram_and_one_of_two_dimensions():
    with pytest.warns(RaybaryWarning, match="weight_column='x2'"):
        raybary.supersample(histogram(10).to_numpy(), 2)
    assert raybary.supersample(histogram(10).to_numpy(), 1, weight_column="x2").points == pytest.approx(10)
    cells = pd.DataFrame(np.indices((5, 6)).reshape(2, -1).T, columns=["x", "y"]).assign(count=RNG.poisson(9, 30))
    with pytest.warns(RaybaryWarning, match="weight_column='count'"):
        raybary.supersample(cells, 2)


def test_weight_column_applies_where_it_is_and_frees_a_column_named_weight(tmp_path):
    people = pd.DataFrame({"weight": [60.0, 90.0], "n": [3, 1]})
    assert raybary.supersample(people, 1, weight_column="n").to_pandas().to_dict("list") == {"weight": [67.5]}
    mixed = raybary.barycenter([histogram(10), pd.DataFrame({"dose": [20.0]})], 1, weight_column="counts")
    assert mixed.points == pytest.approx(15)
    with pytest.raises(InputError, match=r"No measure has a column 'cnt'.*'counts'"):
        raybary.barycenter([histogram(10)], 1, weight_column="cnt")
    histogram(10).to_csv(path := str(tmp_path / "a.csv"), index=False)
    assert "10" in CliRunner().invoke(main, ["supersample", path, "--size", "1", "--weight-column", "counts"]).stdout


def test_light_shapes_on_black(tmp_path):
    paths = [str(tmp_path / "a.png"), str(tmp_path / "b.png")]
    for path, masses in zip(paths, (square(4, 4), square(10, 12)), strict=True):
        PIL.Image.fromarray((255 * masses).astype(np.uint8)).save(path)
    with pytest.warns(RaybaryWarning, match="dense='light'"):
        raybary.barycenter(paths, 4)
    assert raybary.barycenter(paths, 4, dense="dark").warnings == []
    result = raybary.barycenter(paths, 100, dense="light", out=tmp_path / "out")
    assert result.points.mean(axis=0) == pytest.approx([13, 12], abs=0.05)
    assert raybary.grow(result, paths, 20).points.std(axis=0) == pytest.approx(10 / 12**0.5, abs=0.1)
    assert raybary.stipple(paths[0], 9, dense="light").points.max() < 14
    assert raybary.transport(*map(PIL.Image.open, paths), dense="light").cost == pytest.approx(100)
    with pytest.raises(InputError, match="another setting of dense"):
        raybary.barycenter(paths, 100, out=tmp_path / "out")
    with pytest.raises(InputError, match="dense cannot be 'white'"):
        raybary.barycenter(paths, 4, dense="white")
    assert "dense='light'" in CliRunner().invoke(main, ["stipple", paths[0], "--size", "4"]).stderr
    assert "Warning" not in CliRunner().invoke(main, ["stipple", paths[0], "--size", "4", "--dense", "dark"]).stderr


def test_transport_between_grids():
    first, second = raybary.Grid(square(4, 4)), raybary.Grid(square(12, 10))
    moved = raybary.transport(first, second)
    assert moved.cost == pytest.approx(100)
    np.testing.assert_allclose(moved.plan.sum(axis=1), first.masses.ravel(), atol=1e-15)
    np.testing.assert_allclose(moved.plan.sum(axis=0), second.masses.ravel(), atol=1e-15)
    centres = np.indices(first.masses.shape).reshape(2, -1).T + 0.5
    powers = np.sum((centres[:, None] - centres) ** 2, axis=2) - moved.potentials[:, None]
    assert powers.min(axis=0) @ second.masses.ravel() + moved.potentials @ first.masses.ravel() == pytest.approx(100)
    masses, points = RNG.random((32, 40)), RNG.normal(16, 5, (30, 2))
    assert raybary.transport(raybary.Grid(masses), points).cost == pytest.approx(w2(points, centres, masses.ravel()))
    with pytest.raises(InputError, match="is a sampler"):
        raybary.transport(stats.norm(), [0.0])


@pytest.mark.parametrize("name", [None, "temperature"])
@pytest.mark.parametrize("dimension", ["member", "realization", "number"])
def test_an_ensembles_members_are_its_points(name, dimension):
    forecast = xarray.DataArray(RNG.normal(size=(7, 50)), dims=("time", dimension), name=name)
    assert raybary.supersample(forecast, 1).points[0] == pytest.approx(forecast.mean(dimension).to_numpy())


@pytest.mark.parametrize("array", [RNG.normal(size=(1, 200)), RNG.normal(np.arange(8)[:, None], 1, (8, 512))])
def test_rows_that_are_coordinates(array):
    with pytest.warns(RaybaryWarning, match="transposed"):
        raybary.supersample(array, 1)


@pytest.mark.parametrize("code", [-999, 9999, 1e20])
@pytest.mark.parametrize("count", [1, 30])
def test_a_code_for_a_missing_value(code, count):
    table = pd.DataFrame(RNG.normal(20, 5, (1000, 2)), columns=["low", "high"])
    table.loc[100 : 99 + count, "high"] = code
    with pytest.warns(RaybaryWarning) as caught:
        raybary.supersample(table, 1, columns=["low", "high"])
    assert f"{count} of 1,000 rows far beyond" in (message := str(caught[0].message)) and "'high' is" in message


@pytest.mark.parametrize(
    "array",
    [
        RNG.normal(size=(20, 768)),
        (vectors := RNG.normal(size=(3, 300))) / np.linalg.norm(vectors, axis=1, keepdims=True),
        RNG.normal(size=(1, 3)),
        *RNG.standard_t(3, (20, 2000, 2)),
        *RNG.lognormal(size=(20, 500)),
        RNG.random(1000) < 0.02,
        pd.DataFrame({"temperature": RNG.normal(size=300), "count": RNG.poisson(9, 300)}),
        np.column_stack((np.arange(50), np.arange(50) ** 2)),
    ],
)
def test_tidy_inputs_get_no_warning(array):
    assert raybary.supersample(array, 1).warnings == []


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dok_matrix])
def test_sparse_rows(kind, tmp_path):
    rows = RNG.normal(size=(60, 9)) * (RNG.random((60, 9)) < 0.3)
    sparse.save_npz(tmp_path / "rows.npz", sparse.csr_array(rows))
    dense = raybary.barycenter([rows, rows], 7)
    assert np.array_equal(raybary.barycenter([kind(rows), tmp_path / "rows.npz"], 7).points, dense.points)
    assert np.array_equal(dense.map(kind(rows), 0), dense.map(rows, 0))


VERTICES = "0 0 0\n1 0 0\n0 2 0\n0 0 3\n"
HEADER = "ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nproperty float y\nproperty float z\nend_header\n"
CLOUDS = {
    "a.ply": HEADER + VERTICES,
    "windows.ply": (HEADER + VERTICES).replace("\n", "\r\n"),
    "a.off": f"OFF\n# a remark\n4 1 0\n{VERTICES}3 0 1 2\n",
    "points.off": f"OFF\n4 0 0\n{VERTICES}",
    "modelnet.off": f"OFF4 1 0\n{VERTICES}3 0 1 2\n",
    "a.obj": "# made by hand\no thing\n" + "".join(f"v {row} 1 0 0\n" for row in VERTICES.splitlines()) + "f 1 2 3\n",
    "a.xyz": VERTICES.replace("\n", " 255 128 0\n"),
    "named.xyz": "x y z r g b\n" + VERTICES.replace("\n", " 255 128 0\n"),
}


@pytest.mark.parametrize("name", CLOUDS)
def test_a_scanned_cloud_has_three_coordinates(name, tmp_path):
    (tmp_path / name).write_bytes(CLOUDS[name].encode())
    result = raybary.supersample(tmp_path / name, 1)
    assert result.points[0].tolist() == [0.25, 0.5, 0.75]
    assert result.map(tmp_path / name, 0).shape == (4, 3)


def test_the_colours_can_still_be_chosen_and_a_cut_off_cloud_is_refused(tmp_path):
    (tmp_path / "a.xyz").write_text(CLOUDS["a.xyz"])
    assert raybary.supersample(tmp_path / "a.xyz", 1, columns=["x4", "x5"]).points[0].tolist() == [255, 128]
    for name, content in (("a.ply", HEADER + VERTICES[:12]), ("a.off", f"OFF\n4 0 0\n{VERTICES[:12]}")):
        (tmp_path / name).write_text(content)
        with pytest.raises(InputError, match="cut off"):
            raybary.supersample(tmp_path / name, 1)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("ballA.off", 1900),
        ("fuze.obj", 502),
        ("fuze.ply", 502),
        ("points_emptyface.ply", 1024),
        ("points_agisoft.xyz", 100),
    ],
)
def test_published_clouds(name, count, shared_data):
    assert raybary.read_draws(shared_data / "public_files/clouds" / name).points.shape == (count, 3)
