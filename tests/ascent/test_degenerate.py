"""Geometry full of ties. `test_compiler.py` runs this file again with bounds checks, and without AVX-512."""

import numpy as np
import pytest

import raybary
from tests.judge import w2

SHAPES = {
    "grid": lambda rng, count: np.column_stack(np.divmod(np.arange(count), 40)) / 10,
    "collinear": lambda rng, count: np.outer(rng.normal(size=count), [1.0, 2.0]),
    "repeats": lambda rng, count: rng.normal(size=(7, 2))[rng.integers(0, 7, count)],
    "one point": lambda rng, count: np.ones((count, 2)),
    "circle": lambda rng, count: np.exp(2j * np.pi * np.arange(count) / count).view(float).reshape(-1, 2),
    "far clusters": lambda rng, count: 1e3 * rng.integers(0, 3, (count, 1)) + 1e-2 * rng.normal(size=(count, 2)),
}


@pytest.mark.parametrize("points", SHAPES)
@pytest.mark.parametrize("samples", SHAPES)
def test_the_ascent_ends_at_the_optimum(samples, points):
    rng = np.random.default_rng(0)
    for count, size, uneven in [(1600, 40, False), (1300, 300, True), (45, 333, True)]:
        measure, cells = SHAPES[samples](rng, count), SHAPES[points](rng, size)
        masses = 10 ** rng.uniform(-12, 0, count) if uneven else None
        moved = raybary.transport(cells, raybary.Empirical(measure, masses))
        assert moved.cost == pytest.approx(w2(cells, measure, masses), rel=1e-7, abs=1e-12)
        assert abs(moved.gap) <= 1e-9 * moved.cost + 1e-12


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dimension", [2, 6])
def test_a_barycenter_has_the_objective_that_it_reports(shape, dimension):
    rng = np.random.default_rng(0)
    measures = [np.tile(SHAPES[name](rng, 1200), dimension // 2) for name in (shape, "grid", "far clusters")]
    result = raybary.barycenter(measures, 150, iterations=3)
    np.testing.assert_allclose(result.distances, [w2(result.points, measure) for measure in measures], rtol=1e-7)


def test_one_sample_can_hold_half_of_the_mass():
    rng = np.random.default_rng(0)
    points, measure = rng.normal(size=(400, 3)), rng.normal(size=(900, 3))
    masses = np.append(np.ones(899), 899)
    assert raybary.transport(points, raybary.Empirical(measure, masses)).cost == pytest.approx(
        w2(points, measure, masses)
    )
