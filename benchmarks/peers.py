"""Other libraries on the same problems, each with the best settings found for it. Needs the `benchmarks` extra."""

import contextlib
import io
from collections.abc import Callable, Sequence

import numpy as np

from raybary.common.arrays import Floats
from raybary.measures.grid import Image, Lattice

POT_ROUNDS = 20
# POT's default of 100,000 pivots can stop a large problem short of its optimum.
POT_PIVOTS = 10**8


def pot_from_noise(clouds: Sequence[Floats], size: int) -> Floats:
    """`free_support_barycenter`: 20 rounds from standard normal points."""
    return _pot_rounds(clouds, np.random.default_rng(0).normal(size=(size, clouds[0].shape[1])))


def pot_well_started(clouds: Sequence[Floats], size: int) -> Floats:
    """`free_support_barycenter`: 20 rounds on centred clouds, from draws of their Gaussian barycenter."""
    centred, mean = _centred(clouds)
    return _pot_rounds(centred, _gaussian_start(centred, size)) + mean


def pot_solve_bary_sample(clouds: Sequence[Floats], size: int, masses: list[Floats] | None = None) -> Floats:
    """`solve_bary_sample`: at most 20 rounds with warm potentials, centred and started as `pot_well_started` is."""
    import ot

    centred, mean = _centred(clouds, masses)
    start = _gaussian_start(centred, size)
    # It announces convergence even when not verbose, and its first stopping test divides infinity by infinity.
    with contextlib.redirect_stdout(io.StringIO()), np.errstate(invalid="ignore"):
        result = ot.solve_bary_sample(
            centred, size, a_list=masses, X_b_init=start, max_iter_bary=POT_ROUNDS, max_iter=POT_PIVOTS
        )
    return result.X + mean


def ott_free_support(clouds: Sequence[Floats], size: int) -> Callable[[], Floats]:
    """`FreeWassersteinBarycenter`, compiled and well started: 30 rounds of 20 over-relaxed log-Sinkhorn steps."""
    import jax
    import jax.numpy as jnp
    from ott.problems.linear.barycenter_problem import FreeBarycenterProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.continuous_barycenter import FreeWassersteinBarycenter
    from ott.solvers.linear.sinkhorn import Sinkhorn

    centred, mean = _centred(clouds)
    start = _gaussian_start(centred, size)
    epsilon = 0.03 * float(start.var(axis=0).sum())
    sinkhorn = Sinkhorn(min_iterations=20, max_iterations=20, inner_iterations=20, momentum=Momentum(value=1.5))
    solver = FreeWassersteinBarycenter(sinkhorn, min_iterations=30, max_iterations=30)

    def solve(stacked: jax.Array, points: jax.Array) -> jax.Array:
        masses = jnp.full(stacked.shape[:2], 1 / stacked.shape[1])
        return solver(FreeBarycenterProblem(stacked, masses, epsilon=epsilon), size, points).x

    arguments = jnp.asarray(np.stack(centred), jnp.float32), jnp.asarray(start, jnp.float32)
    compiled = jax.jit(solve).lower(*arguments).compile()
    return lambda: np.asarray(compiled(*arguments), np.float64) + mean


def pysdot_stipple(darkness: Floats, size: int, rounds: int) -> Floats:
    """Lloyd rounds from raybary's even draws of the image, with warm Newton solves to 1% of each cell's mass."""
    from pysdot import OptimalTransport
    from pysdot.domain_types import ScaledImage

    height, width = darkness.shape
    density = np.maximum(darkness, 1e-3, dtype=np.float64)  # Newton's method needs a connected support.
    domain = ScaledImage([0.0, 0.0], [float(width), float(height)], density * (size / density.sum()))
    points, weights = Lattice(Image(density))(np.random.default_rng(0), size), np.zeros(size)
    for _ in range(rounds):
        solver = OptimalTransport(points, weights, domain, np.ones(size), obj_max_dm=0.01, linear_solver="Scipy")
        while solver.pd.integrals().min() <= 0:  # It also needs a start with no empty cell.
            solver.set_weights(solver.get_weights() / 2)
        solver.adjust_weights()
        points, weights = solver.get_centroids(), solver.get_weights()
    return points


def _pot_rounds(clouds: Sequence[Floats], start: Floats) -> Floats:
    import ot

    masses = [ot.unif(len(cloud)) for cloud in clouds]
    return ot.lp.free_support_barycenter(clouds, masses, start, numItermax=POT_ROUNDS, stopThr=-1.0)


def _centred(clouds: Sequence[Floats], masses: Sequence[Floats] | None = None) -> tuple[list[Floats], Floats]:
    """The clouds about the origin, and the mean of their barycenter."""
    means = np.array([np.average(cloud, 0, masses and masses[index]) for index, cloud in enumerate(clouds)])
    return [cloud - mean for cloud, mean in zip(clouds, means, strict=True)], means.mean(axis=0)


def _gaussian_start(centred: Sequence[Floats], size: int) -> Floats:
    import ot

    covariances = np.stack([np.cov(cloud, rowvar=False) for cloud in centred])
    mean, covariance = ot.gaussian.bures_wasserstein_barycenter(np.zeros(covariances.shape[:2]), covariances)
    return np.random.default_rng(0).multivariate_normal(mean, covariance, size)
