"""R-hat and effective sizes (Vehtari and others, 2021).

They equal ArviZ's, which takes one parameter at a time and so is too slow for thousands. Chains are (D, chains, draws).
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.special import ndtri

from raybary.common.arrays import Floats, Floats32, Integers
from raybary.inference.statistics.blocks import blocks


def chain_diagnostics(draws: Floats | Floats32, count: int) -> dict[str, Floats]:
    """Of each column of `count` chains that follow each other. NaN for a constant, and if there are no chains."""
    statistics = {"ess_bulk": _Block.ess_bulk, "ess_tail": _Block.ess_tail, "r_hat": _Block.r_hat}
    diagnostics = {name: np.full(draws.shape[1], np.nan) for name in statistics}
    if not count or (length := len(draws) // count) < 4:
        return diagnostics
    for columns in blocks(draws.shape[1], len(draws)):
        block = _Block(draws[: count * length, columns].T.reshape(-1, count, length))
        varies = np.ptp(draws[:, columns], axis=0) > 0
        for name, statistic in statistics.items():
            diagnostics[name][columns] = np.where(varies, statistic(block), np.nan)
    return diagnostics


def r_hat(chains: Floats | Floats32) -> Floats:
    """(D,): rank-normalised and split. The larger of the bulk's and the folded draws', which compares the spreads."""
    return _in_blocks(_Block.r_hat, chains)


def ess_bulk(chains: Floats | Floats32) -> Floats:
    return _in_blocks(_Block.ess_bulk, chains)


def ess_tail(chains: Floats | Floats32) -> Floats:
    """(D,): the smaller of the 5% and the 95% quantiles' effective sizes."""
    return _in_blocks(_Block.ess_tail, chains)


def ess_mean(chains: Floats | Floats32) -> Floats:
    return _in_blocks(lambda block: _ess(block.halves), chains)


class _Block:
    """The chains of a few parameters, in double precision. Their statistics share one ranking."""

    def __init__(self, chains: Floats | Floats32) -> None:
        self.chains = np.ascontiguousarray(chains, np.float64)
        self.halves = _halves(self.chains)

    def r_hat(self) -> Floats:
        order, ordered = self._ranking
        middle = ordered.shape[1] // 2  # the halves have an even number of draws
        folded = np.abs(ordered - ordered[:, middle - 1 : middle + 1].mean(axis=1, keepdims=True))
        merged = _flat_order(folded, stable=True)  # they fall and then rise, so a stable sort only has to merge
        return np.fmax(_r_hat(self._scores), _r_hat(self._normal_scores(order.take(merged), folded.take(merged))))

    def ess_bulk(self) -> Floats:
        return _ess(self._scores)

    def ess_tail(self) -> Floats:
        ordered = np.sort(self.chains.reshape(len(self.chains), -1))  # sorting is faster than selecting
        quantiles = np.quantile(ordered, [0.05, 0.95], axis=1, overwrite_input=True)[..., None, None]
        return np.min([_ess(1.0 * (self.halves <= quantile)) for quantile in quantiles], axis=0)

    @cached_property
    def _ranking(self) -> tuple[Integers, Floats]:
        order = _flat_order(self.halves.reshape(len(self.halves), -1))
        return order, self.halves.take(order)

    @cached_property
    def _scores(self) -> Floats:
        return self._normal_scores(*self._ranking)

    def _normal_scores(self, order: Integers, ordered: Floats) -> Floats:
        """In the halves' shape. Ties share their mean rank, and a NaN spoils all of its parameter's."""
        size = ordered.shape[1]
        table, scores = _score_table(size), np.empty(ordered.size)
        by_rank = np.tile(table[::2], len(ordered))
        tied = np.zeros(ordered.shape, bool)  # with the next
        tied[:, :-1] = ordered[:, :-1] == ordered[:, 1:]
        if len(ties := np.flatnonzero(tied)):
            starts = np.diff(ties, prepend=-2) > 1
            first, last = ties[starts], ties[np.roll(starts, -1)] + 1
            by_rank[ties] = by_rank[ties + 1] = table[first % size + last % size][np.cumsum(starts) - 1]
        scores[order.ravel()] = by_rank
        scores.reshape(ordered.shape)[np.isnan(ordered[:, -1])] = np.nan
        return scores.reshape(self.halves.shape)


def _in_blocks(statistic: Callable[[_Block], Floats], chains: Floats | Floats32) -> Floats:
    slices = blocks(len(chains), chains.shape[1] * chains.shape[2])
    return np.concatenate([statistic(_Block(chains[parameters])) for parameters in slices])


def _halves(chains: Floats) -> Floats:
    half = chains.shape[2] // 2
    return np.concatenate((chains[..., :half], chains[..., -half:]), axis=1)


def _flat_order(rows: Floats, *, stable: bool = False) -> Integers:
    """What sorts each row, as indices into the flattened array."""
    return rows.argsort(axis=1, kind="stable" if stable else None) + rows.shape[1] * np.arange(len(rows))[:, None]


@lru_cache(maxsize=1)
def _score_table(size: int) -> Floats:
    """The normal scores of the ranks 1, 1.5, 2, ..., `size`."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _r_hat(chains: Floats) -> Floats:
    within, between = chains.var(axis=2, ddof=1).mean(axis=1), chains.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(all="ignore"):
        return np.sqrt(1 - 1 / chains.shape[2] + between / within)


def _ess(chains: Floats) -> Floats:
    """By Geyer's initial monotone sequence. A constant has the size of its draws."""
    length, size, means = chains.shape[2], chains[0].size, chains.mean(axis=2)
    spectrum = fft.rfft(chains - means[..., None], padded := fft.next_fast_len(2 * length, real=True))
    covariances = fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=1), padded)[:, :length] / length
    variances = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / variances.clip(min=1e-300)
    correlations[:, 0], count = 1, max((length - 1) // 2, 1)
    even, odd = correlations[:, : 2 * count : 2], correlations[:, 1 : 2 * count : 2]
    last = np.minimum(np.cumprod(even + odd > 0, axis=1).sum(axis=1), count - 1)[:, None]
    pairs = np.minimum.accumulate(even + odd, axis=1) * (np.arange(count) < last)
    rest, last_pair = (np.take_along_axis(one, last, axis=1)[:, 0] for one in (even, even + odd))
    time = 2 * pairs.sum(axis=1) - 1 + np.where((rest > 0) | (last_pair >= 0), rest, 0)
    return np.where(np.ptp(chains, axis=(1, 2)) > 0, size / np.maximum(time, 1 / np.log10(size)), size)
