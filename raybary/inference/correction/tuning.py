"""The warm-up, which is a series of windows.

The step size is adapted throughout, and the metric and the trajectories' length at the end of each window. It ends with
the first window that changes neither.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction import low_rank
from raybary.inference.correction.low_rank import LowRank
from raybary.inference.correction.metric import Metric, improved
from raybary.inference.correction.trajectories import Trajectories
from raybary.inference.correction.windows import Window

QUARTER_TURN = math.pi / 2  # the length at which a standard Gaussian's draws are independent


@dataclass(frozen=True, eq=False)
class Tuning:
    metric: Metric | LowRank
    step: float
    length: float
    target_accept: float
    windows: int = 0
    """How many have ended."""
    window: Window | None = field(default_factory=Window)
    """The present one. None after the warm-up."""
    repeats: int = 0


@dataclass(frozen=True)
class WarmUp:
    windows: tuple[int, ...] = (10, 15, 20, 30, 45, 25)
    """Their iterations. The last only finds the step."""
    first_length: float = QUARTER_TURN
    first_steps: int = 16
    """The most in a trajectory, doubled in each window. Long trajectories would be wasted on a poor metric."""
    most_steps: int = 256
    longest_step: float = 1.6
    """The integrator resonates as the step nears π."""
    steepest_fall: float = 1.5
    """Of the step's logarithm in one iteration, so that one bad iteration does not undo a window."""
    stuck_iterations: int = 5
    stuck_acceptance: float = 0.05
    """A chain is stuck if its rate has been below this in that many iterations."""
    stuck_penalty: float = 0.5
    """Such a chain shortens the step by more than its share, since it may be where the others cannot go."""
    repeats: int = 0
    far: float = 8.0
    """The last refit may be repeated so often, while the chains range this many times further than the metric says."""
    held_out: int = 3
    """One in so many chains judges a metric that the others fitted."""
    most_numbers: int = 20_000_000
    """In the draws that a window keeps. With their gradients, that is 320 MB."""

    def steps(self, tuning: Tuning) -> int:
        """The most in a trajectory."""
        return min(self.most_steps, self.first_steps << tuning.windows) if tuning.window else self.most_steps

    def observed(self, tuning: Tuning, moves: Trajectories, gradients: Floats) -> Tuning:
        """Adapt the step to one iteration, and add that to the window. The `gradients` are those at its start."""
        window, planned = tuning.window or Window(), self._planned(tuning)
        chances = (*window.chances, moves.acceptance + moves.outside)[-self.stuck_iterations :]
        window = replace(window, iterations=window.iterations + 1, chances=chances)
        # At first the chains are still adjusting to the last change.
        if window.iterations > (skipped := planned // (3 if tuning.windows else 2)):
            window, stride = (
                window.with_jumps(moves),
                math.ceil((planned - skipped) * gradients.size / self.most_numbers),
            )
            if self._refits(tuning) and (planned - window.iterations) % stride == 0:
                window = window.with_draws(tuning.metric.colour(moves.start), gradients.copy())
        return replace(tuning, step=self._adapted_step(tuning, window, moves), window=window)

    def window_is_full(self, tuning: Tuning) -> bool:
        return tuning.window is not None and tuning.window.iterations >= self._planned(tuning)

    def next_window(self, tuning: Tuning, window: Window) -> Tuning:
        metric, length = tuning.metric, tuning.length
        if self._refits(tuning):
            held_out = np.tile(np.arange(len(window.points[0])) % self.held_out == 0, len(window.points))
            draws = np.vstack(window.points), np.vstack(window.gradients), held_out
            metric = low_rank.improved(metric, *draws) if isinstance(metric, LowRank) else improved(metric, *draws)
            if tuning.windows > 0 and tuning.step < length / 2:  # or trajectories have no middle
                longest = max(self.most_steps * tuning.step, self.longest_step)
                length = float(np.clip(length * window.length_factor(), QUARTER_TURN, longest))
        settled = tuning.windows > 0 and metric is tuning.metric and length == tuning.length
        last_refit = tuning.windows + 2 == len(self.windows)
        if last_refit and not settled and tuning.repeats < self.repeats and window.reach > self.far:
            return replace(tuning, metric=metric, length=length, window=Window(), repeats=tuning.repeats + 1)
        following = None if settled else Window()
        return replace(tuning, metric=metric, length=length, windows=tuning.windows + 1, window=following)

    def reopened(self, tuning: Tuning, target_accept: float, step: float) -> Tuning:
        """For one more window, which only finds the step."""
        last = max(tuning.windows, len(self.windows) - 1)
        return replace(tuning, target_accept=target_accept, step=step, windows=last, window=Window())

    def _adapted_step(self, tuning: Tuning, window: Window, moves: Trajectories) -> float:
        acceptance = moves.acceptance[~moves.outside].mean() if not moves.outside.all() else 0.0
        error = (acceptance - tuning.target_accept) / math.sqrt(1 - tuning.target_accept)
        if window.iterations >= self.stuck_iterations and np.max(window.chances, 0).min() < self.stuck_acceptance:
            error -= self.stuck_penalty
        change = max(error / math.sqrt(window.iterations), -self.steepest_fall)
        return min(tuning.step * math.exp(change), self.longest_step)

    def _planned(self, tuning: Tuning) -> int:
        return self.windows[min(tuning.windows, len(self.windows) - 1)]

    def _refits(self, tuning: Tuning) -> bool:
        return tuning.windows + 1 < len(self.windows)
