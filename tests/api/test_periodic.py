"""Coordinates on a circle. The judge is POT on the matrix of the shortest ways round."""

import numpy as np
import ot
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import raybary
from raybary import InputError
from raybary.interface.cli import main

pytestmark = pytest.mark.filterwarnings("error::raybary.RaybaryWarning")
LON, PHASE = {"lon": (-180, 180)}, {"phase": (-np.pi, np.pi)}


def wrap(angles, half=180):
    return (angles + half) % (2 * half) - half


def cloud(centre, spread=3.0, count=300, seed=0):
    rng = np.random.default_rng([seed, centre % 360])
    return pd.DataFrame({"lat": rng.normal(size=count), "lon": wrap(rng.uniform(-spread, spread, count) + centre)})


def costs(first, second):
    offsets = first[["lat", "lon"]].to_numpy()[:, None] - second[["lat", "lon"]].to_numpy()
    return offsets[..., 0] ** 2 + wrap(offsets[..., 1]) ** 2


def test_clouds_meet_across_the_date_line(tmp_path):
    clouds = [cloud(177, 5), cloud(-177, 5)[["lon", "lat"]]]
    raybary.barycenter(clouds, 40, periodic=LON, out=tmp_path)
    result = raybary.load(tmp_path)
    assert 174 < np.abs(result.points[:, 1]).min() <= np.abs(result.points[:, 1]).max() <= 180
    assert result.distances == pytest.approx([ot.emd2([], [], costs(result.to_pandas(), one)) for one in clouds])
    assert abs(result.summary().loc["lon", "mean"]) > 179 and result.summary().loc["lon", "sd"] < 4
    assert wrap(result.map([[0, 176.0], [0, 179.0]], 0)[:, 1] - [179, 182]) == pytest.approx(0, abs=0.5)
    assert raybary.lower_bound(clouds, periodic=LON) == pytest.approx(ot.emd2([], [], costs(*clouds)) / 4)
    grown = raybary.grow(result, clouds, 10, strategy="local")
    assert np.array_equal(grown.points[:40], result.points) and grown.objective < 1.1 * result.objective


def test_data_away_from_the_ends_keep_their_bits():
    clouds = [cloud(10), cloud(40)]
    assert np.array_equal(raybary.barycenter(clouds, 9, periodic=LON).points, raybary.barycenter(clouds, 9).points)


def test_samplers_grids_and_the_command_line(tmp_path):
    north = {"x1": (0, 360)}
    sampler = lambda rng, count: rng.normal(350, 5, count) % 360  # noqa: E731
    result = raybary.barycenter([sampler, raybary.Grid([1, 1, *[0] * 34], [(0, 360)])], 20, periodic=north)
    assert wrap(result.points).mean() == pytest.approx(0, abs=0.2) and result.points.min() >= 0
    cloud(180).to_csv(path := str(tmp_path / "a.csv"), index=False)
    shown = CliRunner().invoke(main, ["supersample", path, "--size", "9", "--periodic", "lon=-180:180"]).stdout
    assert abs(float(shown.splitlines()[-1].split()[1])) > 179


@pytest.mark.parametrize("seed", range(4))
def test_wide_data_are_exact_or_refused(seed):
    answered = []
    for first, second, spread in [(175, -178, 110), (120, -140, 70), (170, -170, 150), (0, 170, 40), (0, 90, 180)]:
        clouds = [cloud(first, spread, 90, seed), cloud(second, spread, 130, seed)]
        try:
            moved = raybary.transport(*clouds, periodic=LON)
        except InputError as error:
            assert "cosine and the sine" in str(error)
            continue
        answered.append(spread)
        assert moved.cost == pytest.approx(ot.emd2([], [], matrix := costs(*clouds)))
        assert (matrix - moved.potentials[:, None]).min(axis=0).mean() == pytest.approx(moved.cost)
    assert 110 in answered


def test_a_barycenter_of_wide_data_is_exact_or_refused():
    result = raybary.barycenter(clouds := [cloud(175, 120), cloud(-175, 120)], 30, periodic=LON)
    assert result.distances == pytest.approx([ot.emd2([], [], costs(result.to_pandas(), one)) for one in clouds])
    with pytest.raises(InputError, match="more than half of the circle in 'lon'"):
        raybary.barycenter([cloud(0, 170), cloud(60, 110)], 30, periodic=LON)


@pytest.mark.parametrize(("periodic", "words"), [({"long": (0, 1)}, "Did you mean 'lon'"), ({"lon": 360}, "low, high")])
def test_bad_ranges(periodic, words):
    with pytest.raises(InputError, match=words):
        raybary.supersample(cloud(0), 2, periodic=periodic)


def log_prior(theta):
    return np.where(np.abs(theta["phase"]) <= np.pi, 0.0, -np.inf)


def log_likelihood(theta, angles):
    return 2 * np.cos(theta["phase"][:, None] - angles).sum(axis=1)


@pytest.mark.parametrize("given", ["plain", "prior", "model"])
def test_phases_are_combined_across_the_ends(given):
    """Under a uniform prior, the posterior of a von Mises location is von Mises."""
    parts = (rng := np.random.default_rng(1)).vonmises(np.pi, 2, (4, 30))
    totals = 2 * np.exp(1j * parts).sum(axis=1)
    subsets = [{"phase": rng.vonmises(np.angle(one), abs(one), 4000)} for one in totals]
    exact = {"phase": rng.vonmises(np.angle(totals.sum()), abs(totals.sum()), 20_000)}
    arguments = {
        "plain": {"likelihood": "plain"},
        "prior": {"likelihood": "separate", "prior": {"phase": stats.uniform(-np.pi, 2 * np.pi)}},
        "model": {"likelihood": "plain", "model": raybary.Model(log_prior, log_likelihood), "data": list(parts)},
    }[given]
    result = raybary.combine(subsets, periodic=PHASE, reference=exact, **arguments)
    assert result.accuracy["phase"] > 0.95 and result.correction == ("model" if given == "model" else "none")
    assert -np.pi <= result.draws.min() < 0 < result.draws.max() <= np.pi
    assert result.summary().loc["phase", "sd"] == pytest.approx(abs(totals.sum()) ** -0.5, rel=0.1)


def test_phases_that_fill_the_circle_are_refused():
    subsets = [{"phase": draws} for draws in np.random.default_rng(0).vonmises(3, 0.5, (3, 2000))]
    with pytest.raises(InputError, match="all the way round"):
        raybary.combine(subsets, likelihood="plain", periodic=PHASE)
