"""The posterior's modes and their curvature, which give its Laplace approximation.

Good importance weights cannot show a mode that was missed, so L-BFGS climbs from several places, all in step.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from raybary.common.arrays import Floats, Mask
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.metric import Metric

_SCALES = (0.2, 1, 2, 8, 60)  # of the starts. Each comes with its negative, for models that are symmetric in a sign
_WORST_START = 1e5  # times the best one's log density. Down an exponential wall, each step gains only a factor of e
_MEMORY = 20  # of L-BFGS
_AT_MODE = 0.1  # the squared length of Newton's step, in standard deviations
_FAILURES, _MOST_MODES = 6, 8  # Hessians that show no mode, and modes, after which the search stops
_NEGLIGIBLE = 1e-6  # a mode's share of the mass
_MISFIT = 0.5  # the mean squared error of the Gaussian's whitened gradient, whose own mean square is 1
_TESTS = 10  # points at which that is measured


@dataclass(frozen=True, eq=False)
class Mode(Metric):
    log_mass: float
    gaussian: bool
    """Whether the posterior is roughly the Gaussian of this curvature, and not a curved ridge or a funnel."""


@dataclass(frozen=True, eq=False)
class Search:
    modes: Sequence[Mode]
    """Those that hold some of the mass, the heaviest first."""
    highest: Metric
    """The last place that was climbed to, and the scales there, even if it is no mode."""
    complete: bool
    """Whether the climbs all ended at modes, or far below them."""

    @property
    def best(self) -> Metric:
        return self.modes[0] if self.modes else self.highest

    @property
    def gaussian(self) -> bool:
        return self.complete and all(mode.gaussian for mode in self.modes)

    @property
    def shares(self) -> Floats:
        return softmax([mode.log_mass for mode in self.modes])


def scattered_starts(density: Differentiable, anchor: Floats, rng: np.random.Generator) -> Floats:
    """At several distances from a point where the density is finite."""
    moves = np.array(_SCALES)[:, None] * rng.uniform(-1, 1, (len(_SCALES), len(anchor)))
    moves = np.vstack((moves, -moves))
    for _ in range(40):
        log_densities = density(anchor + moves)[:, 0]
        magnitudes = np.where(np.isfinite(log_densities), np.abs(log_densities), np.inf)
        if not (bad := ~(magnitudes < _WORST_START * (magnitudes.min() + len(anchor)))).any():
            break
        moves[bad] /= 3
    return anchor + moves


@np.errstate(all="ignore")
def find_modes(density: Differentiable, starts: Floats, say: Callable[[str], None], rng: np.random.Generator) -> Search:
    """Climb for a while, take the curvature at the highest point, and climb on in the scales that it gives."""
    dimension, values, modes = starts.shape[1], density(starts), list[Mode]()
    points, values = starts[finite := np.isfinite(values[:, 0])], values[finite]
    metric, failures, peak = Metric(starts[0], 0.01 * np.eye(dimension)), 0, -np.inf
    while len(points) and failures < _FAILURES and len(modes) < _MOST_MODES:
        points, values, moving = _climb(density, points, values, metric.factor, modes, say)
        # Once a mode is known, a climb that is still on its way and far below it has had its chance.
        kept = ~_arrived(points, modes) & ~(moving & (values[:, 0] < peak - dimension - 20))
        if not len(points := points[kept]):
            break
        values, best = values[kept], int(values[kept, 0].argmax())
        say(f"Finding the mode: the Hessian of {dimension:,} parameters")
        if not np.isfinite(curvature := density.curvature(points[best], metric.factor)).all():
            failures += 1
            continue
        eigenvalues, axes = np.linalg.eigh(curvature)
        metric = Metric(points[best], metric.factor @ (axes / np.sqrt(np.abs(eigenvalues).clip(min=1e-8))) @ axes.T)
        newton = values[best, 1:] @ metric.factor
        # The differences are accurate only if they were taken in about the right scales.
        if newton @ newton < _AT_MODE and 1e-6 < eigenvalues[0] <= eigenvalues[-1] < 1e4:
            modes.append(_mode(density, Metric(metric.colour(newton), metric.factor), values[best, 0], rng))
            peak, others = max(peak, values[best, 0]), ~_arrived(points, modes)
            points, values = points[others], values[others]
            if len(modes) == 1 and np.isfinite((there := density(mirrored := -modes[0].centre[None]))[0, 0]):
                points, values = np.vstack((points, mirrored)), np.vstack((values, there))  # signs may be symmetric
        else:
            failures += 1
    modes.sort(key=lambda mode: -mode.log_mass)
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_NEGLIGIBLE)]
    return Search(modes, metric, bool(modes) and bool(np.all(values[: len(points), 0] < peak - dimension - 20)))


def _mode(density: Differentiable, metric: Metric, log_density: float, rng: np.random.Generator) -> Mode:
    whitened = rng.standard_normal((_TESTS, len(metric.centre)))
    values = density(metric.colour(whitened))
    misfits = np.where(np.isfinite(values[:, 0]), np.mean((values[:, 1:] @ metric.factor + whitened) ** 2, 1), np.inf)
    log_mass = log_density + metric.log_determinant
    return Mode(metric.centre, metric.factor, float(log_mass), bool(np.sort(misfits)[_TESTS * 2 // 3] < _MISFIT))


def _arrived(points: Floats, modes: Sequence[Mode]) -> Mask:
    return np.any([np.zeros(len(points), bool), *(np.sum(mode.whiten(points) ** 2, 1) < 1 for mode in modes)], axis=0)


def _climb(
    density: Differentiable,
    points: Floats,
    values: Floats,
    factor: Floats,
    modes: Sequence[Mode],
    say: Callable[[str], None],
) -> tuple[Floats, Floats, Mask]:
    """L-BFGS with backtracking, preconditioned by `factor`. Returns the points, their values, and which still move.

    With many parameters a Hessian is dear, so the climb goes on for longer before one is taken.
    """
    (count, dimension), points, values = points.shape, points.copy(), values.copy()
    gradients, history = values[:, 1:] @ factor, deque[tuple[Floats, Floats, Floats]](maxlen=_MEMORY)
    scales = np.ones(count) if modes else np.minimum(1, 100 / np.linalg.norm(gradients, axis=1).clip(min=1e-300))
    lengths, moving = np.ones(count), np.ones(count, bool)
    for step in range(int(np.clip(dimension // 3, 15, 150))):
        moves = lengths[:, None] * _direction(gradients, history, scales)
        gains = np.sum(moves * gradients, axis=1)
        moving &= (gains > 1e-4 * lengths) | ((step == 0) & (gains > 0))
        if len(modes) and dimension <= 300:  # with more, this test would cost as much as the round
            moving &= ~_arrived(points, modes)
        if not (moving := moving & (lengths > 1e-12)).any():
            break
        say(f"Finding the mode: {moving.sum()} climbs, log density {values[:, 0].max():.8g}")
        trials, reached = points + moves @ factor.T, values.copy()
        reached[moving] = density(trials[moving])
        better = moving & (reached[:, 0] >= values[:, 0] + 1e-4 * gains)
        changes = np.where(better[:, None], gradients - reached[:, 1:] @ factor, 0)
        products, squares = np.sum(moves * changes, axis=1), np.sum(changes**2, axis=1)
        curved = products > 1e-10 * np.sqrt(squares * np.sum(moves**2, axis=1))
        history.append((moves, changes, curved / np.where(curved, products, 1)))
        scales = np.where(curved, products / np.where(curved, squares, 1), np.where(better, 4 * scales, scales))
        points[better], values[better], gradients = trials[better], reached[better], gradients - changes
        lengths = np.where(better, np.minimum(4 * lengths, 1), lengths / 5)
    return points, values, moving


def _direction(gradients: Floats, history: Sequence[tuple[Floats, Floats, Floats]], scales: Floats) -> Floats:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4). A pair with a weight of zero does nothing."""
    direction, coefficients = gradients.copy(), []
    for moves, changes, weights in reversed(history):
        coefficients.append(weights * np.sum(moves * direction, axis=1))
        direction -= coefficients[-1][:, None] * changes
    direction *= scales[:, None]
    for moves, changes, weights in history:
        direction += (coefficients.pop() - weights * np.sum(changes * direction, axis=1))[:, None] * moves
    return direction
