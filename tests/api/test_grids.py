"""Histograms, pictures and volumes. The judges are closed forms, and POT on a fine lattice."""

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from scipy.spatial.distance import cdist
from scipy.stats import norm

import raybary
from raybary import Grid, InputError
from raybary.interface.cli import main
from raybary.optimal_transport.ascent.grids.pixels import Picture, integrate
from tests.judge import w2


def ball(shape, centre, radius):
    places = np.moveaxis(np.indices(shape), 0, -1) + 0.5
    return 1.0 * (np.sum((places - centre) ** 2, axis=-1) < radius**2)


def misplaced(grid, truth):
    return np.abs(grid - truth / truth.sum()).sum() / 2


def test_two_gaussian_histograms():
    bins = np.arange(100)
    result = raybary.barycenter([Grid(norm.pdf(bins, 20, 3)), Grid(norm.pdf(bins, 60, 7))], 2000)
    assert np.abs(result.to_grid() - norm.pdf(bins, 40, 5)).max() < 0.002
    assert result.objective == pytest.approx(20**2 + 2**2, rel=1e-4) and result.objective_error == 0


def test_a_histogram_with_empty_bins_and_an_extent_is_integrated_exactly():
    result = raybary.supersample(Grid([0, 3, 0, 0, 1], extent=(-5, 5)), 4)
    assert np.sort(result.points[:, 0]) == pytest.approx([-8 / 3, -2, -4 / 3, 4])
    assert result.objective == pytest.approx((0.75 * (2 / 3) ** 2 + 0.25 * 2**2) / 12)


def test_two_discs_give_the_disc_halfway_with_no_speckle():
    grid = raybary.barycenter(
        [Grid(ball((60, 50), (20, 20), 12)), Grid(ball((128, 120), (90, 80), 30))], 1000
    ).to_grid()
    inside = grid[ball(grid.shape, (55, 50), 18) > 0]
    assert grid.shape == (128, 120) and misplaced(grid, ball(grid.shape, (55, 50), 21)) < 0.03
    assert inside.std() < 0.02 * inside.mean() and grid[ball(grid.shape, (55, 50), 23) == 0].sum() < 1e-6


def test_two_balls_give_the_ball_halfway():
    shape = (24, 24, 24)
    result = raybary.barycenter([Grid(ball(shape, 6, 4)), Grid(ball(shape, 14, 8))], 300, iterations=4)
    assert misplaced(result.to_grid(), ball(shape, 10, 6)) < 0.1


@pytest.mark.parametrize("size", [1, 7, 60])
def test_the_integrals_are_those_of_a_fine_lattice(size):
    rng = np.random.default_rng(size)
    masses = rng.random((5, 3)) * (rng.random((5, 3)) > 0.3)
    masses, corner, sides = masses / masses.sum(), np.array([-1.0, 2.0]), np.array([0.5, 2.0])
    points, potentials = corner + rng.random((size, 2)) * [2.5, 6], rng.random(size) / size
    points[:5, 0] = 0  # their borders lie along the pixels' own
    found = integrate(Picture.of(masses, corner, sides), points, potentials, threads=2)
    fine = np.kron(masses, np.ones((50, 200))).ravel() / 10_000
    places = corner + (np.indices((250, 600)).reshape(2, -1).T + 0.5) * sides / [50, 200]
    costs = cdist(places, points, "sqeuclidean")
    homes = np.argmin(costs - potentials, axis=1)
    assert found.masses.sum() == pytest.approx(1) and found.masses == pytest.approx(
        np.bincount(homes, fine, size), abs=2e-3
    )
    assert found.cost == pytest.approx(fine @ costs[np.arange(len(homes)), homes], rel=0.02)


@pytest.mark.parametrize("apart", [False, True])
def test_a_pictures_distance_is_pots(apart):
    masses = ball((12, 16), (3, 3), 3) + 2 * ball((12, 16), (9, 12), 2.5) + 0.2 * (not apart)
    result = raybary.barycenter([Grid(masses), np.random.default_rng(0).normal(size=(90, 2))], 30)
    places, fine = (np.indices((72, 96)).reshape(2, -1).T + 0.5) / 6, np.kron(masses, np.ones((6, 6))).ravel()
    assert result.distances[0] == pytest.approx(w2(result.points, places[fine > 0], fine[fine > 0]), rel=3e-4)


def test_picture_files_from_the_command_line_to_a_picture(tmp_path):
    for name, dark in (("a.png", ball((40, 60), (10, 12), 6)), ("b.bmp", ball((50, 80), (30, 60), 14))):
        Image.fromarray((255 * (1 - dark)).astype(np.uint8)).save(tmp_path / name)
    out, inputs = tmp_path / "out", [tmp_path / "a.png", tmp_path / "b.bmp"]
    for words in (["barycenter", *inputs, "--size", 400, "--out", out], ["export", out, tmp_path / "c.png"]):
        assert (done := CliRunner().invoke(main, list(map(str, words)))).exit_code == 0, done.output
    dark, truth = 255.0 - np.asarray(Image.open(tmp_path / "c.png")), ball((50, 80), (20, 36), 10)
    assert misplaced(dark / dark.sum(), truth) < 0.06 and 'id="density"' in (out / "report.html").read_text()
    assert (result := raybary.load(out)).names == ["x", "y"] and result.to_grid((25, 40)).shape == (25, 40)
    Image.open(inputs[0]).point(lambda value: max(value, 1)).save(inputs[1])
    with pytest.raises(InputError, match="other inputs"):
        raybary.barycenter(inputs, 400, out=out)


@pytest.mark.parametrize(
    ("masses", "extent", "words"),
    [
        ([1, -1], None, r"at \[1\] is -1"),
        ([[1, np.nan]], None, r"at \[0, 1\] is nan"),
        ([0, 0], None, "all zero"),
        (np.ones((2, 2, 2, 2)), None, "1, 2 or 3 axes"),
        ([], None, "none of them empty"),
        ([[1]], (0, 1), "pair for each of 2 axes"),
        ([1], (1, 0), "low end first"),
        (["a"], None, "text"),
    ],
)
def test_a_bad_grid(masses, extent, words):
    with pytest.raises(InputError, match=words):
        Grid(masses, extent)


def test_points_go_on_a_grid_only_with_a_shape_that_fits():
    result = raybary.supersample([[0, 0], [1, 1]], 2)
    assert result.to_grid((2, 2)).tolist() == [[0.5, 0], [0, 0.5]]
    for shape, words in ((None, "needs a shape"), (3, "dimension 2"), ((0, 1), "shape")):
        with pytest.raises(InputError, match=words):
            result.to_grid(shape)
