"""Masses that are given or learned. POT judges every objective."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from scipy.cluster.vq import kmeans2, vq

import raybary
from raybary import Empirical, Grid, InputError
from raybary.interface.cli import main
from tests.judge import w2

ATOMS = [Empirical([[0], [10]], [0.9, 0.1]), Empirical([[2], [12]], [0.9, 0.1])]
RNG = np.random.default_rng(0)
CLOUDS = [RNG.normal(size=(400, 2)), RNG.standard_t(4, size=(300, 2)) * [3, 1]]


def judged(result, measures=CLOUDS):
    return np.mean([w2(result.points, one, own=result.masses) for one in measures])


@pytest.mark.parametrize("masses", ["free", [1, 9], [0.9, 0.1]])
def test_unequal_atoms(masses):
    result = raybary.barycenter(ATOMS, 2, masses=masses)
    assert dict(zip(result.points[:, 0].round(9), result.masses.round(9), strict=True)) == {1: 0.9, 11: 0.1}
    assert result.objective == pytest.approx(1) and result.summary()["mean"].item() == pytest.approx(2)


@pytest.mark.parametrize("size", [3, 7])
def test_atoms_are_found_in_the_plane_and_spare_points_keep_a_mass(size):
    atoms = [Empirical(np.array([[0, 0], [5, 1], [10, -3]]) + shift, [0.8, 0.15, 0.05]) for shift in (0, 2)]
    result = raybary.barycenter(atoms, size, masses="free")
    assert result.objective == pytest.approx(2) and result.masses.min() > 0


def test_given_masses_stay_in_their_order_and_are_respected_everywhere(tmp_path):
    masses = RNG.gamma(0.7, size=40)
    result = raybary.barycenter(CLOUDS, masses=masses)
    assert result.masses == pytest.approx(masses / masses.sum()) and result.objective == pytest.approx(judged(result))
    moved = raybary.transport(result, CLOUDS[0])
    assert moved.cost == pytest.approx(result.distances[0]) and moved.plan.sum(axis=1) == pytest.approx(result.masses)
    result.export(tmp_path / "points.csv")
    assert raybary.transport(tmp_path / "points.csv", CLOUDS[0]).cost == pytest.approx(moved.cost)
    grown = raybary.grow(result, CLOUDS, 10, strategy="local")
    assert grown.masses == pytest.approx(np.append(0.8 * result.masses, [0.02] * 10))
    assert np.array_equal(grown.points[:40], result.points) and grown.objective == pytest.approx(judged(grown))
    result.export(tmp_path / "points.svg")
    assert (tmp_path / "points.svg").read_text().count("<defs>") > 5  # one for each size of dot


def test_free_masses_beat_equal_ones_and_stay_free():
    equal, free = (raybary.barycenter(CLOUDS, 20, masses=masses) for masses in ("equal", "free"))
    assert np.array_equal(equal.masses, np.full(20, 0.05))
    assert free.objective == pytest.approx(judged(free)) and free.objective < 0.97 * equal.objective
    grown = raybary.grow(free, CLOUDS, 5, strategy="local", iterations=20)
    assert np.array_equal(grown.points[:20], free.points) and judged(grown) < free.objective


@pytest.mark.parametrize("measure", [stats.norm(), Grid(stats.norm.pdf(np.linspace(-4.99, 4.99, 500)), (-5, 5))])
@pytest.mark.parametrize("count", [1, 2])
def test_free_masses_on_a_gaussian_are_lloyd_and_maxs_quantiser(measure, count):
    result = raybary.barycenter([measure] * count, 4, masses="free")
    assert np.sort(result.points[:, 0]) == pytest.approx([-1.510, -0.453, 0.453, 1.510], abs=0.07)
    assert result.objective == pytest.approx(0.1175, rel=0.03)


@pytest.mark.parametrize("size", [6, 30])
def test_one_measure_is_k_means(size):
    rows = np.vstack([RNG.normal(RNG.uniform(-30, 30, 3), size=(count, 3)) for count in (900, 400, 100, 30, 10, 10)])
    best = min(np.mean(vq(rows, kmeans2(rows, size, 30, minit="++", rng=seed)[0])[1] ** 2) for seed in range(5))
    result = raybary.barycenter([rows], size, masses="free")
    assert result.objective == pytest.approx(np.mean(vq(rows, result.points)[1] ** 2), rel=1e-4)
    assert result.objective <= 1.001 * best


@pytest.mark.slow
def test_nested_ellipses(shared_data):
    result = raybary.barycenter(sorted((shared_data / "ellipses").glob("input_*.csv")), 1625, masses="free")
    assert 0.266631 < result.distances.sum() <= 0.26666


def test_only_unequal_masses_need_the_new_format_and_they_cannot_be_lost(tmp_path):
    def version():
        return json.loads((tmp_path / "out/run.json").read_text())["format_version"]

    (tmp_path / "a.csv").write_text("x,weight\n0,9\n10,1\n")
    words = ["barycenter", str(tmp_path / "a.csv"), "--size", "2", "--out", str(tmp_path / "out"), "--overwrite"]
    assert "Masses: from 0.1 to 0.9" in CliRunner().invoke(main, [*words, "--masses", "free"]).stdout
    assert version() == 2 and sorted(raybary.load(tmp_path / "out").masses) == pytest.approx([0.1, 0.9])
    assert "The masses were" in (tmp_path / "out/report.html").read_text()
    content = (file := tmp_path / "out/masses.parquet").read_bytes()
    file.unlink()
    with pytest.raises(InputError, match=r"masses\.parquet is missing"):
        raybary.load(tmp_path / "out")
    file.write_bytes(content)
    assert CliRunner().invoke(main, [*words, "--masses", "3,3"]).exit_code == 0
    assert version() == 1 and not file.exists()


@pytest.mark.parametrize("rounds", [3, 16, 22])
def test_a_run_that_learns_masses_resumes_with_the_same_bits(rounds, tmp_path):
    def stop(record, left=iter(range(rounds - 1))):  # noqa: B008
        if next(left, None) is None:
            raise KeyboardInterrupt

    measures, options = [CLOUDS[0], Grid(np.eye(6) + 0.1)], {"masses": "free", "iterations": 16, "batch": 500}
    with pytest.raises(KeyboardInterrupt):
        raybary.barycenter(measures, 12, out=tmp_path, callback=stop, **options)
    whole, resumed = (raybary.barycenter(measures, 12, out=out, **options) for out in (None, tmp_path))
    assert np.array_equal(whole.points, resumed.points) and np.array_equal(whole.masses, resumed.masses)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"masses": "learned"}, "'equal', 'free' or one number"),
        ({"masses": [[1, 2]]}, "one number for each point"),
        ({"masses": [1, 2], "size": 3}, "3 points but 2 masses"),
        ({"masses": [1, 0]}, r"masses\[1\] is 0"),
        ({"masses": [1, np.inf]}, r"masses\[1\] is inf"),
        ({"masses": "free", "ascent": "momentum"}, "exact ascents"),
    ],
)
def test_bad_masses(options, words):
    with pytest.raises(InputError, match=words):
        raybary.barycenter(ATOMS, **options)
