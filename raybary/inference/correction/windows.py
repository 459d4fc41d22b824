"""What a window of the warm-up keeps of its iterations: running sums, and a bounded number of draws."""

from dataclasses import dataclass, replace

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.trajectories import Trajectories

# Doubling the length doubles the cost. It doubles a random walk's squared jump, and quadruples a straight one.
_STRAIGHT, _TURNING = 2.3, 1.5  # the squared jump at the end, over that at the middle
_MIXED = 0.6  # 1 less the autocorrelation, beyond which longer trajectories gain little
_GROWTH = 1.6


@dataclass(frozen=True, eq=False)
class Window:
    iterations: int = 0
    chances: tuple[Floats, ...] = ()
    """Each chain's acceptance rate in the last few iterations."""
    points: tuple[Floats, ...] = ()
    gradients: tuple[Floats, ...] = ()
    measured: int = 0
    """The iterations in the sums below."""
    moments: Floats | float = 0.0
    """(2, D): the sums of the whitened positions' means and mean squares."""
    squares: Floats | float = 0.0
    """(2, 2, D): the sums of the accepted squared jumps, by half of the chains, to the middle and to the end."""
    weights: Floats | float = 0.0
    """(2,): the sums of the acceptance rates."""

    def with_draws(self, points: Floats, gradients: Floats) -> "Window":
        return replace(self, points=(*self.points, points), gradients=(*self.gradients, gradients))

    def with_jumps(self, moves: Trajectories) -> "Window":
        halves, rates = (slice(0, None, 2), slice(1, None, 2)), moves.acceptance
        jumps = [np.where(rates[:, None] > 0, end - moves.start, 0) ** 2 for end in (moves.middle, moves.end)]
        return replace(
            self,
            measured=self.measured + 1,
            moments=self.moments + np.array([moves.start.mean(axis=0), np.mean(moves.start**2, axis=0)]),
            squares=self.squares + np.array([[rates[half] @ jump[half] for jump in jumps] for half in halves]),
            weights=self.weights + np.array([rates[half].sum() for half in halves]),
        )

    @property
    def jumps(self) -> Floats:
        """(2, 2, D), like `squares`: 1 less the autocorrelation."""
        mean, square = np.asarray(self.moments) / self.measured
        variances = (square - mean**2).clip(min=1e-150)
        return self.squares / (np.reshape(self.weights, (2, 1, 1)) + 1e-150) / (2 * variances)

    @property
    def reach(self) -> float:
        """The largest root mean square of a whitened coordinate, which is about 1 if the metric is right."""
        return float(np.sqrt(np.asarray(self.moments)[1].max() / self.measured))

    def length_factor(self) -> float:
        """Whether longer or shorter trajectories would mix the slowest coordinate at less cost.

        That coordinate is chosen on half of the chains and measured on the other half, or noise would decide.
        """
        jumps = self.jumps
        at_middle, at_end = (jumps[0, :, jumps[1, 1].argmin()] + jumps[1, :, jumps[0, 1].argmin()]) / 2
        if at_end < _MIXED and at_end > _STRAIGHT * at_middle:
            return _GROWTH
        return 1 / _GROWTH if at_end < _TURNING * at_middle else 1.0
