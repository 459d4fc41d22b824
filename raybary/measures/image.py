"""An image as a sampler. Each pixel is a square of mass, as heavy as it is dark."""

import numpy as np

from raybary.arrays import Floats
from raybary.errors import InputError

_GOLDEN = (5**0.5 - 1) / 2


class Image:
    names = ("x", "y")

    def __init__(self, darkness: Floats, label: str) -> None:
        if not darkness.any():
            raise InputError(f"{label}: the image is all white or transparent, so no point belongs in it.")
        self.height, self.width = darkness.shape
        self._cumulative = np.concatenate(([0.0], np.cumsum(darkness, dtype=np.float64)))

    def __call__(self, rng: np.random.Generator, count: int) -> Floats:
        """A shifted golden lattice, sent through the inverse distribution of the rows and then of the row.

        Each draw has the image's distribution, and together they are far more even than independent ones.
        """
        steps = np.arange(count)
        down, across = (steps + rng.random()) / count, (steps * _GOLDEN + rng.random()) % 1.0
        row_starts = self._cumulative[:: self.width]
        row, y = _invert(row_starts, 0.0, row_starts[-1], down)
        pixel, x = _invert(self._cumulative, row_starts[row], row_starts[row + 1], across)
        return np.column_stack((pixel % self.width + x, row + y))


def _invert(cumulative: Floats, low: Floats | float, high: Floats | float, levels: Floats) -> tuple[np.ndarray, Floats]:
    """The bins at these fractions of the way from `low` to `high`, and how far into each."""
    targets = np.minimum(low + levels * (high - low), np.nextafter(high, -np.inf))
    bins = np.searchsorted(cumulative, targets, side="right") - 1
    return bins, (targets - cumulative[bins]) / (cumulative[bins + 1] - cumulative[bins])
