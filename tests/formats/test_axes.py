"""One array of all the draws, laid out rightly or as (parameters, draws, subsets)."""

import numpy as np
import pytest

from raybary.interface.api.subsets import misplaced_axes


def subsets(coefficients, correlation=0.0, *, spread=1.0, sds=1.0, one_seed=False):
    """Eight of them, in units of a subset's sd."""
    rng, size = np.random.default_rng(0), len(coefficients)
    factor = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(size), range(size))))
    noise = rng.normal(size=(1 if one_seed else 8, 1000, size)) + spread * rng.normal(size=(8, 1, size))
    return coefficients + noise @ factor.T * np.reshape(sds, (-1, 1, 1))


@pytest.mark.parametrize(
    "array",
    [
        subsets([0, 2, -2, 1]),
        subsets([0, 0, 0], -0.4),
        subsets([0, 4, -4, 2], -0.4, spread=3, sds=np.geomspace(0.3, 3, 8)),
        subsets([0, 40, 5], one_seed=True),
        subsets([3]),
        np.dstack((subsets([0, 2, -2, 1]), np.ones((8, 1000)))),
    ],
    ids=["similar sizes", "equal but correlated", "unlike runs", "one seed", "one parameter", "a constant"],
)
def test_only_the_wrong_order_is_warned_of(array):
    assert misplaced_axes(array) == []
    assert "transpose(2, 1, 0)" in misplaced_axes(array.T)[0]


@pytest.mark.parametrize(
    "array",
    [
        subsets([0, 0, 0], 0.95),
        subsets([0, 0, 0], one_seed=True),
        subsets([0, 0], -0.5, spread=0) + 30 * np.eye(8, 1)[:, None],
    ],
    ids=["correlated", "one seed", "a run far away"],
)
def test_subsets_that_only_resemble_parameters(array):
    assert misplaced_axes(array) == []
