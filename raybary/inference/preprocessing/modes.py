"""Find separate modes. One mean and covariance cannot describe them, so each is combined on its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.statistics.draws import masses_of
from raybary.measures import Table

DEEP = 4.0  # the lower peak's density over the valley's, at which little mass lies on the wrong side of a cut
SHALLOW = 1.8  # the same ratio for modes that overlap too much to be cut, but deserve a warning
_LEAST_SHARE = 0.03  # of the draws, in a mode
_LEAST_DRAWS = 100  # a density is estimated from this many draws, so that noise makes no valley


@dataclass(frozen=True)
class Cuts:
    """Where one subset's modes meet, along one coordinate. With no cut there is one mode."""

    position: int = 0
    values: tuple[float, ...] = ()

    def modes_of(self, points: Floats) -> Integers:
        return np.searchsorted(self.values, points[:, self.position])

    def split(self, table: Table) -> list[Table]:
        """A table for each mode, whose weights sum to its share."""
        masses, modes = masses_of(table), self.modes_of(table.values)
        members = [modes == mode for mode in range(len(self.values) + 1)]
        return [Table(table.label, table.values[rows], table.names, masses[rows]) for rows in members]


def valleys(quantiles: Floats, distinct: float, depth: float) -> list[float]:
    """The cuts between the modes of one marginal, from its evenly spaced quantiles."""
    window = round(len(quantiles) * max(_LEAST_SHARE, _LEAST_DRAWS / distinct))
    return _valleys(quantiles, window, depth)


def _valleys(quantiles: Floats, window: int, depth: float) -> list[float]:
    if len(quantiles) < 2 * window + 2:
        return []
    widths = quantiles[window:] - quantiles[:-window]  # of windows of equal mass: the reciprocal of the density
    peaks = np.maximum(np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1])
    deep = (widths > depth * peaks) & (peaks > 0)
    if not deep.any():
        return []
    start = int(np.argmax(widths * deep))
    gap = start + 1 + int(np.diff(quantiles[start : start + window + 1]).argmax())
    cut = float(quantiles[gap - 1] + quantiles[gap]) / 2
    return [*_valleys(quantiles[:gap], window, depth), cut, *_valleys(quantiles[gap:], window, depth)]


def find_cuts(quantiles: Floats, distinct: Sequence[float], positions: Sequence[int]) -> list[Cuts]:
    """Each subset's cuts, along the coordinate in which all show the most modes. `quantiles` is (N, levels, D)."""
    best, best_score = [Cuts()] * len(quantiles), (0, 0.0)
    for position in positions:
        marginals = quantiles[:, :, position]
        cuts = [valleys(marginal, count, DEEP) for marginal, count in zip(marginals, distinct, strict=True)]
        if cuts[0] and len(set(map(len, cuts))) == 1:
            steps = np.diff(marginals)
            score = (len(cuts[0]), -float(np.mean(np.median(steps, axis=1) / steps.max(axis=1))))
            if score > best_score:  # among equals, the widest gap
                best, best_score = [Cuts(position, tuple(values)) for values in cuts], score
    return best
