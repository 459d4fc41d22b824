"""The paper's claims and experiments, judged by closed forms and POT."""

import warnings

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.spatial import KDTree

import raybary
from raybary import InputError, RaybaryWarning, RunError
from tests.judge import w2

each_ascent = pytest.mark.parametrize("ascent", ["auto", "exact", "momentum"])


def cube(corner, scale=1.0):
    return lambda rng, count: scale * (corner + rng.random((count, len(corner))))


def lattice(side, dimension):
    return (np.indices((side,) * dimension).reshape(dimension, -1).T + 0.5) / side


def segment(angle):
    return lambda rng, count: np.outer(rng.uniform(-1, 1, count), [np.cos(angle), np.sin(angle)])


def disk(rng, count):
    radii, angles = np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


@each_ascent
@pytest.mark.parametrize(("dimension", "side", "fine"), [(2, 8, 64), (3, 4, 16)])
def test_two_cubes_give_the_middle_one(ascent, dimension, side, fine):
    result = raybary.barycenter([cube(np.zeros(dimension)), cube(np.full(dimension, 4.0))], 64, ascent=ascent)
    points, target = result.points - 2, lattice(fine, dimension)
    assert result.converged and points.min() > 0 and points.max() < 1
    assert w2(points, target) <= 1.25 * w2(lattice(side, dimension), target)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_momentum_needs_no_tuning_for_scale(scale):
    result = raybary.barycenter([cube(np.zeros(2), scale), cube(np.ones(2), scale)], 16, ascent="momentum")
    assert result.converged
    assert w2(result.points / scale - 0.5, lattice(32, 2)) <= 1.25 * w2(lattice(4, 2), lattice(32, 2))


@each_ascent
def test_gaussians_give_the_closed_form(ascent):
    weights, means = np.array([0.2, 0.3, 0.5]), np.array([[0.0, 0], [4, 1], [-1, 3]])
    covariances = np.array([[[1, 0.8], [0.8, 1]], [[3, 0], [0, 0.3]], [[0.5, -0.4], [-0.4, 2]]])
    closed = np.eye(2)
    for _ in range(100):
        root = linalg.sqrtm(closed)
        closed = sum(weight * linalg.sqrtm(root @ cov @ root) for weight, cov in zip(weights, covariances, strict=True))
    samplers = [stats.multivariate_normal(*pair) for pair in zip(means, covariances, strict=True)]
    points = raybary.barycenter(samplers, 200, weights=10 * weights, ascent=ascent).points
    np.testing.assert_allclose(points.mean(axis=0), weights @ means, atol=0.015)
    np.testing.assert_allclose(np.cov(points.T, bias=True), closed, atol=0.04)  # centroids lose 1.5% of the variance


@each_ascent
def test_one_dimension_averages_the_quantiles(ascent):
    laws, weights = [stats.norm(1, 2), stats.expon(), stats.uniform(-3, 2)], [0.5, 0.2, 0.3]
    levels = (np.arange(50_000) + 0.5) / 50_000
    quantiles = sum(weight * law.ppf(levels) for weight, law in zip(weights, laws, strict=True))
    points = raybary.barycenter(laws, 50, weights=weights, ascent=ascent).points
    np.testing.assert_allclose(np.sort(points[:, 0]), quantiles.reshape(50, -1).mean(axis=1), atol=0.03)


@each_ascent
def test_two_points_on_the_disk(ascent):
    points = raybary.barycenter([disk], 2, ascent=ascent).points
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 4 / (3 * np.pi), atol=0.01)


@each_ascent
@pytest.mark.slow
def test_ten_lines_give_one_line(ascent):
    points = raybary.barycenter([segment(angle) for angle in np.linspace(0.1, 1.2, 10)], 50, ascent=ascent).points
    length, width = np.ptp(points @ np.linalg.svd(points - points.mean(axis=0))[2].T, axis=0)
    assert length > 1.7 and width < 0.01 * length


@pytest.mark.slow
def test_super_samples_beat_independent_draws():
    rng = np.random.default_rng(0)
    centres = rng.uniform(-5, 5, (10, 2))

    def mixture(rng, count):
        return centres[rng.integers(0, 10, count)] + 0.6 * rng.normal(size=(count, 2))

    unseen = mixture(rng, 8000)
    independent = np.mean([w2(mixture(rng, 100), unseen) for _ in range(5)])
    assert 4 * w2(raybary.supersample(mixture, 100).points, unseen) <= independent


def test_a_coreset_beats_a_random_subset():
    rows = np.random.default_rng(0).gamma(2.0, size=(3000, 3))
    assert 1.5 * w2(raybary.supersample(rows, 60).points, rows) < w2(rows[:60], rows)


@each_ascent
@pytest.mark.filterwarnings("ignore:The momentum ascent has not converged")
@pytest.mark.parametrize(
    ("points", "measure", "cost"),
    [
        ([[-1.0], [1.0]], lambda rng, count: np.zeros(count), 1.0),
        ([[-1.0, 0], [1.0, 0]], np.zeros((1, 2)), 1.0),
        ([[0, 1.0], [0, -1.0]], segment(0.0), 4 / 3),
    ],
)
def test_the_counterexamples_end_with_the_right_cost(ascent, points, measure, cost):
    """No weights balance these cells, so mass must be split."""
    if not callable(measure):
        assert raybary.transport(points, measure).cost == pytest.approx(cost)
    # One new point joins the two fixed ones, takes the part of the measure that they like least, and lies on it.
    pair = raybary.barycenter([points], init=points, ascent=ascent)
    np.testing.assert_allclose(pair.points, points, atol=1e-9)
    grown = raybary.grow(pair, [measure], 1, strategy="local", iterations=8)
    draws = measure(np.random.default_rng(0), 6000) if callable(measure) else measure
    assert grown.objective == pytest.approx(w2(grown.points, draws), abs=0.02)
    free = raybary.barycenter([measure], init=points, ascent=ascent, iterations=8)
    assert free.objective == pytest.approx(w2(free.points, draws), abs=0.02) and free.objective < cost


def test_momentum_says_when_it_has_not_converged():
    with pytest.warns(RaybaryWarning, match="has not converged"):
        result = raybary.barycenter([disk], 30, ascent="momentum", iterations=2)
    assert not result.converged and "has not converged" in result.warnings[0]


def test_momentum_on_stored_draws_reports_the_exact_objective():
    measures = [disk(np.random.default_rng(seed), 2000) * [seed, 1] for seed in (1, 2)]
    result = raybary.barycenter(measures, 20, ascent="momentum")
    np.testing.assert_allclose(result.distances, [w2(result.points, measure) for measure in measures], rtol=1e-7)
    assert result.objective < 1.03 * raybary.barycenter(measures, 20).objective


def test_the_objective_of_samplers_is_unbiased_and_its_error_honest():
    """In one dimension the true W2² of any points is an integral over quantiles."""
    laws, levels = [stats.norm(), stats.uniform(1, 3)], (np.arange(400_000) + 0.5) / 400_000
    scores = []
    for seed in range(30):
        result = raybary.barycenter(laws, 20, batch=2000, iterations=4, seed=seed)
        quantiles = np.repeat(np.sort(result.points[:, 0]), 20_000)
        true = np.mean([np.mean((quantiles - law.ppf(levels)) ** 2) for law in laws])
        scores.append((result.objective - true) / result.objective_error)
    assert abs(np.mean(scores)) < 0.6 and 0.6 < np.std(scores) < 1.5


def test_samplers_mix_with_files_and_repeat_their_bits(tmp_path):
    np.save(tmp_path / "disk.npy", disk(np.random.default_rng(0), 3000) + 2)
    runs = [{"workers": 1}, {"workers": 4}, {"seed": 1}]
    serial, four, other = (raybary.barycenter([tmp_path / "disk.npy", disk], 30, **run) for run in runs)
    assert serial.points.tobytes() == four.points.tobytes() != other.points.tobytes()
    np.testing.assert_allclose(serial.points.mean(axis=0), 1, atol=0.02)
    assert serial.distances[0] == pytest.approx(w2(serial.points, np.load(tmp_path / "disk.npy")), rel=1e-7)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (lambda rng, count: 1 / 0, "raised ZeroDivisionError"),
        (lambda rng, count: np.ones((2, count)), r"returned shape \(2, "),
        (lambda rng, count: np.full((count, 2), np.nan), "returned NaN in row 0"),
        (lambda rng, count: ["a"] * count, "real numbers"),
    ],
)
def test_a_bad_sampler_is_named(sampler, message):
    with pytest.raises(InputError, match=rf"measures\[1\]: the sampler.*{message}"):
        raybary.barycenter([disk, sampler], 4)


def test_a_sampler_that_fails_later_is_named():
    def tiring(rng, count):
        return disk(rng, count) if count < 5000 else 1 / 0

    with pytest.raises(RunError, match=r"measures\[0\] \(tiring\) failed with ZeroDivisionError"):
        raybary.barycenter([tiring], 4)


def test_a_sampler_that_ignores_its_generator_gets_a_warning():
    with pytest.warns(RaybaryWarning, match="same draws whatever its generator"):
        raybary.supersample(lambda rng, count: disk(np.random.default_rng(0), count), 4, iterations=2)


@pytest.mark.parametrize("sampled", [False, True])
def test_growth(sampled):
    measures = [cube(np.zeros(2)), cube(np.full(2, 0.3))]
    if not sampled:
        measures = [draw(np.random.default_rng(0), 2000) for draw in measures]
    small, target = raybary.barycenter(measures, 16, weights=[2, 1]), lattice(40, 2) + 0.1
    local, free = (raybary.grow(small, measures, 20, strategy=strategy) for strategy in ("local", "global"))
    assert local.points.shape == free.points.shape == (36, 2)
    assert local.points[:16].tobytes() == small.points.tobytes()
    assert w2(free.points, target) < w2(local.points, target) < 0.8 * w2(small.points, target)
    assert w2(free.points, target) < 1.3 * w2(lattice(6, 2) + 0.1, target)


def test_stipple_density_follows_tone():
    tones = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
    image = np.repeat(np.tile(tones, (60, 1)), 40, axis=1)
    image[50:] = 1
    with warnings.catch_warnings(action="error"):
        result = raybary.stipple(image, 2500)
    shares = np.histogram(result.points[:, 0], np.arange(0, 201, 40))[0] / 2500
    assert result.names == ["x", "y"] and result.points.min() > 0 and result.points[:, 1].max() < 50
    np.testing.assert_allclose(shares, (1 - tones) / (1 - tones).sum(), atol=0.01)


@pytest.mark.parametrize(("shape", "size"), [((80, 120), 1000), ((4, 4), 1024)])
def test_a_flat_tone_gives_blue_noise_with_no_grid(shape, size):
    points = raybary.stipple(np.full(shape, 0.5), size).points
    distances, neighbours = KDTree(points).query(points, 2)
    hexagonal = np.sqrt(2 * np.prod(shape) / (np.sqrt(3) * size))
    assert np.mean(distances[:, 1] >= 0.6 * hexagonal) >= 0.98
    angles = np.arctan2(*(points[neighbours[:, 1]] - points).T)
    assert abs(np.exp(4j * angles).mean()) < 0.25  # a square grid would give 1


def test_a_blank_image_is_refused():
    with pytest.raises(InputError, match="all white"):
        raybary.stipple(np.ones((5, 5)), 3)
