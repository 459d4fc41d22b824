import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import raybary
from raybary import Empirical, InputError
from raybary.interface.cli import main
from tests.judge import w2


def clouds(*counts, dimension=2):
    rng = np.random.default_rng(0)
    return [rng.gamma(3.0, size=(count, dimension)) * rng.uniform(0.5, 2, dimension) for count in counts]


def test_point_masses_meet_in_the_middle():
    result = raybary.barycenter([[-1.0], [1.0]], 5)
    np.testing.assert_array_equal(result.points, np.zeros((5, 1)))
    assert result.objective == 1 and result.converged


@pytest.mark.parametrize("weights", [np.float32([0.3, 0.7]), [3, 7], [3e-200, 7e-200], [3e307, 7e307]])
def test_weights_may_have_any_unit(weights):
    np.testing.assert_allclose(raybary.barycenter([[0.0], [10.0]], 3, weights=weights).points, 7, rtol=1e-7)


@pytest.mark.parametrize("dimension", [2, 5])
def test_a_zero_weight_drops_its_measure(dimension):
    first, second, third = clouds(1200, 200, 1100, dimension=dimension)
    result = raybary.barycenter([first, second + 1e6, third], 150, weights=[1, 0, 2])
    np.testing.assert_array_equal(result.points, raybary.barycenter([first, third], 150, weights=[1, 2]).points)
    assert result.distances[1] == pytest.approx(w2(result.points, second + 1e6))


@pytest.mark.parametrize(("counts", "dimension", "size"), [((5, 960), 2, 7), ((300, 200), 30, 1000)])
def test_lopsided_sizes(counts, dimension, size):
    measures = clouds(*counts, dimension=dimension)
    result = raybary.barycenter(measures, size)
    for measure, distance in zip(measures, result.distances, strict=True):
        true = w2(result.points, measure)
        assert distance == pytest.approx(true, rel=1e-7)
        assert raybary.transport(result.points, measure).cost == pytest.approx(true, rel=1e-7)


@pytest.mark.parametrize(("scale", "shift"), [(1e16, 0), (1e-12, 0), (1e-3, 1e6), (1e140, 0), (1e-130, 0)])
@pytest.mark.parametrize("dimension", [2, 5])
def test_units_do_not_matter(scale, shift, dimension):
    measures = clouds(2500, 2000, 1500, dimension=dimension)
    scaled = raybary.barycenter([one * scale + shift for one in measures], 200)
    assert scaled.objective / scale / scale == pytest.approx(raybary.barycenter(measures, 200).objective, rel=0.02)


def test_two_large_gaussians():
    rng = np.random.default_rng(0)
    points = raybary.barycenter([rng.normal(-2, 1, 100_000), rng.normal(2, 1, 100_000)]).points
    assert abs(points.mean()) < 0.01 and abs(points.std() - 1) < 0.01


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.slow
def test_fifty_thousand_against_fifty_thousand_in_under_a_gibibyte():
    script = """
import numpy, raybary
rng = numpy.random.default_rng(0)
found = raybary.transport(rng.normal(size=(50_000, 2)), rng.normal(size=(50_000, 2)) * [2, 0.5])
print(found.cost, found.gap, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    cost, gap, kibibytes = map(float, subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert cost == pytest.approx(1.25, rel=0.03) and abs(gap) < 1e-9
    assert kibibytes < 2**20


def test_points_at_right_angles_to_a_segment_share_it():
    segment = np.column_stack([np.linspace(-1, 1, 101), np.zeros(101)])
    found = raybary.transport([[0, 1], [0, -1]], segment)
    np.testing.assert_allclose(found.plan.sum(axis=1), 0.5)
    assert found.cost == pytest.approx(1 + np.mean(segment[:, 0] ** 2))


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert", [np.int16, np.float32, np.asfortranarray, lambda one: np.repeat(one, 2, axis=0)[::2], read_only]
)
def test_any_array_equals_its_float64_copy(convert):
    measures = [(10 * one).round() for one in clouds(90, 70)]
    given = [convert(one) for one in measures]
    np.testing.assert_array_equal(raybary.barycenter(given, 9).points, raybary.barycenter(measures, 9).points)
    assert raybary.transport(*given).cost == raybary.transport(*measures).cost
    for before, after in zip(measures, given, strict=True):
        np.testing.assert_array_equal(before, after)


GOOD = np.arange(12.0).reshape(6, 2)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (np.where(GOOD == 7, np.nan, GOOD), r"measures\[1\], row 3.*NaN.*Remove"),
        (np.where(GOOD == 4, np.inf, GOOD), r"measures\[1\], row 2.*infinite.*Remove"),
        (Empirical(GOOD, [1, 1, 1, 1, -1, 1]), r"measures\[1\], row 4.*negative.*Correct"),
        (np.empty((0, 2)), r"measures\[1\] is empty.*Give"),
        (np.ones((4, 3)), r"measures\[1\] has dimension 3, but measures\[0\] has dimension 2. Give"),
        ("missing.csv", r"missing.csv does not exist. Check"),
        ("missing/*.csv", r"No file matches missing/\*.csv"),
    ],
)
def test_a_bad_measure_is_named(second, message):
    with pytest.raises(InputError, match=message):
        raybary.barycenter([GOOD, second], 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 0}, "size must be a whole number from 1"),
        ({"size": 2.5}, "size must be"),
        ({"size": 10**7}, "to 1,048,576"),
        ({"weights": [1]}, "2 measures but weights"),
        ({"weights": [1, -1]}, r"weight of measures\[1\] is -1"),
        ({"weights": [0, 0]}, "positive weight"),
        ({"ascent": "newton"}, "Choose from 'auto', 'exact', 'momentum'"),
        ({"init": GOOD, "size": 4}, "init has 6 points"),
        ({"init": np.ones((3, 5))}, "init has dimension 5"),
        ({"size": 10, "batch": 5}, "batch must be"),
        ({"seed": -1}, "seed must be"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"backend": "threads", "address": "head:6379"}, "Leave one"),
        ({"measures": GOOD}, "must be a list"),
        ({"measures": []}, "is empty"),
        ({"measures": [GOOD * 1e-170]}, "smaller unit"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        raybary.barycenter(**{"measures": [GOOD, GOOD], **arguments})


def test_columns_are_matched_by_name():
    first, second = (pd.DataFrame(one, columns=["a", "b"]) for one in clouds(50, 60))
    result = raybary.barycenter([first, second[["b", "a"]]], 8)
    assert result.names == ["a", "b"]
    np.testing.assert_array_equal(result.points, raybary.barycenter([first, second], 8).points)
    assert raybary.transport(first, second[["b", "a"]]).cost == pytest.approx(w2(first, second))
    assert raybary.transport(result, second[["b", "a"]]).cost == pytest.approx(result.distances[1])
    with pytest.raises(InputError, match=r"measures\[0\] has a column 'b', and measures\[1\] has not"):
        raybary.barycenter([first, second.rename(columns={"b": "c"})], 8)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.slow
def test_under_a_memory_cap_a_run_is_refused_and_the_size_that_it_names_fits():
    script = r"""
import re, resource, numpy, psutil, raybary
measures = [numpy.random.default_rng(seed).normal(size=(3, 2000)) for seed in range(3)]
raybary.barycenter(measures, 4, workers=1)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 300 * 2**20,) * 2)
try:
    raybary.barycenter(measures, 1_000_000, workers=1)
except raybary.InputError as error:
    size = int(re.search(r"size of about ([\d,]+) would fit", str(error))[1].replace(",", ""))
    print(len(raybary.barycenter(measures, size * 9 // 10, iterations=1, workers=1).points))
"""
    assert int(subprocess.check_output([sys.executable, "-c", script], text=True)) > 300


def test_nested_ellipses_come_near_the_exact_barycenter(shared_data):
    files = sorted((shared_data / "ellipses").glob("input_*.csv"))
    result = raybary.barycenter(files, 1625)
    tables = [np.loadtxt(file, delimiter=",", skiprows=1) for file in files]
    assert 0.26663 <= sum(w2(result.points, table[:, :2], table[:, 2]) for table in tables) <= 0.2668


def test_a_size_of_1000_that_init_overrides_is_warned_of(tmp_path):
    np.save(tmp_path / "points.npy", points := np.arange(10.0).reshape(5, 2))
    with pytest.warns(raybary.RaybaryWarning, match="size is 1,000, but init has 5 points") as caught:
        assert len(raybary.barycenter([points], 1000, init=points).points) == 5
    assert caught[0].filename == __file__
    assert raybary.barycenter([points], init=points).warnings == []
    words = ["barycenter", str(tmp_path / "points.npy"), "--init", str(tmp_path / "points.npy")]
    assert "Warning" not in CliRunner().invoke(main, words).stderr
    assert "Warning: size is 1,000" in CliRunner().invoke(main, [*words, "--size", "1000"]).stderr
