"""The draws since the warm-up, in bounded memory however long the chains run, and their diagnostics.

With many parameters, the worst of all their estimates is mostly noise: of 100,000 with 1,000 independent draws each,
one seems to have about 500. So only the slowest in the warm-up are watched closely. The others are screened,
and the most suspect must pass the limits beyond which a run has failed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Floats32, Integers
from raybary.inference.statistics.convergence import ess_bulk, ess_tail, r_hat

_FEW = 1000  # parameters, which are all watched
_WATCHED = 100  # of any more than that
_SUSPECTS = 50  # by each of the screen's statistics
_LEAST_KEPT = 1000  # draws, so that their effective size can be well above the limit
_LEAST_ITERATIONS = 200  # that are kept of the watched parameters, for their autocorrelations
_BLOCK = 1000  # coordinates that are screened at once


class Diagnostics(NamedTuple):
    coordinates: Integers
    r_hat: Floats
    bulk: Floats
    tail: Floats

    @classmethod
    def of(cls, coordinates: Integers, chains: Floats) -> "Diagnostics":
        return cls(coordinates, r_hat(chains), ess_bulk(chains), ess_tail(chains))


@dataclass(frozen=True, eq=False)
class Thinned:
    """Every `stride`-th iteration."""

    capacity: int
    draws: tuple[Floats | Floats32, ...] = ()
    times: tuple[int, ...] = ()
    divergences: tuple[Integers, ...] = ()
    """Each chain's, up to each of those times."""
    stride: int = 1

    def added(self, time: int, points: Floats | Floats32, divergences: Integers, evenly: bool) -> "Thinned":
        """When it is full the stride doubles. The draws between go at once if `evenly`, or else one by one."""
        if time % self.stride:
            return self
        draws, times, counts = [*self.draws, points], [*self.times, time], [*self.divergences, divergences]
        stride = self.stride
        if len(times) > self.capacity:
            stride *= 1 if any(past % stride for past in times) else 2
            between = [index for index, past in enumerate(times) if past % stride]
            for index in reversed(between if evenly else between[:1]):
                del draws[index], times[index], counts[index]
        return Thinned(self.capacity, tuple(draws), tuple(times), tuple(counts), stride)

    def chains(self, coordinates: Integers | slice = slice(None)) -> Floats:
        """(coordinates, K, draws)."""
        return np.array([points[:, coordinates] for points in self.draws], np.float64).T.copy()


@dataclass(frozen=True, eq=False)
class Trace:
    coordinates: Integers
    """Those that are watched."""
    watched: Thinned
    origin: Floats
    offsets: Thinned | None
    """Of all the coordinates from the `origin`, as float32, unless all are watched."""

    @classmethod
    def empty(cls, size: int, points: Floats, speeds: Floats) -> "Trace":
        """For `size` draws from chains that are at `points`, and whose coordinates have moved at those `speeds`."""
        (count, dimension), origin = points.shape, np.median(points, axis=0)
        watched = Thinned(2 * max(2 * -(-size // count), _LEAST_ITERATIONS) - 1)
        if dimension <= _FEW:
            return cls(np.arange(dimension), watched, origin, None)
        slowest = np.sort(np.argsort(speeds, kind="stable")[:_WATCHED])
        return cls(slowest, watched, origin, Thinned(-(-max(size, _LEAST_KEPT) // count)))

    def added(self, time: int, points: Floats, divergences: Integers) -> "Trace":
        watched = self.watched.added(time, points[:, self.coordinates], divergences, evenly=True)
        if self.offsets is None:
            return replace(self, watched=watched)
        offsets = self.offsets.added(time, (points - self.origin).astype(np.float32), divergences, evenly=False)
        return replace(self, watched=watched, offsets=offsets)

    def suspects(self) -> list[Diagnostics]:
        """Of the coordinates that are not watched, if there are any."""
        if self.offsets is None:
            return []
        blocks = range(0, len(self.origin), _BLOCK)
        scores = np.hstack([_screened(self.offsets.chains(slice(start, start + _BLOCK))) for start in blocks])
        scores[:, self.coordinates] = -np.inf
        worst = np.unique(np.argsort(scores, axis=1, kind="stable")[:, -_SUSPECTS:])  # NaN is sorted last
        return [Diagnostics.of(worst, self.offsets.chains(worst))]

    def draws(self, size: int) -> tuple[Floats, list[int]]:
        """One chain after another, and the rows whose chains diverged since their previous rows."""
        kept = self.offsets or self.watched
        length, extra = divmod(size, count := len(kept.divergences[0]))
        times = np.linspace(-1, len(kept.draws) - 1, length + bool(extra) + 1)[1:].round().astype(int)
        diverged = np.diff([kept.divergences[time] for time in times], axis=0, prepend=0) > 0
        draws, divergent = np.empty((size, len(self.origin))), np.zeros(size, bool)
        for index, time in enumerate(times):
            rows = np.arange(count) * length + index if index < length else count * length + np.arange(extra)
            draws[rows], divergent[rows] = kept.draws[time][: len(rows)], diverged[index, : len(rows)]
        if self.offsets:
            draws += self.origin
        return draws, np.flatnonzero(divergent).tolist()


def _screened(chains: Floats) -> Floats:
    """(4, coordinates): for the draws and for their distances from the mean, two signs of poor mixing.

    They are the share of the variance that lies between the chains' halves, and the autocorrelation at lag 1.
    """
    half, scores = chains.shape[2] // 2, []
    for _ in range(2):
        chains = chains - chains.mean(axis=(1, 2), keepdims=True)
        variances = np.einsum("dkt,dkt->d", chains, chains)
        between = sum(np.sum(part.sum(axis=2) ** 2, axis=1) for part in (chains[..., :half], chains[..., half:]))
        scores += [between / variances, np.einsum("dkt,dkt->d", chains[..., 1:], chains[..., :-1]) / variances]
        chains = np.abs(chains)
    return np.array(scores)
