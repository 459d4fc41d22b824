"""Statistics of one table's draws, which may have weights and chains."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from raybary.common.arrays import Floats, Integers
from raybary.measures import Table

_AT_ONCE = 2**15


def midpoints(count: int) -> Floats:
    """The middles of `count` equal parts of (0, 1)."""
    return (np.arange(count) + 0.5) / count


def masses_of(table: Table) -> Floats:
    """The draws' weights, summing to 1."""
    masses = np.ones(len(table.values)) if table.masses is None else table.masses
    return masses / masses.sum()


def mean_of(table: Table) -> Floats:
    first = table.values[0]  # so that a constant's mean is exact
    return first + masses_of(table) @ (table.values - first)


def scatter(deviations: Floats, masses: Floats) -> Floats:
    """The weighted mean of the rows' outer products."""
    scaled = deviations * np.sqrt(masses / masses.sum())[:, None]
    return scaled.T @ scaled


def standardised(covariance: Floats) -> tuple[Floats, Floats]:
    """The standard deviations and the correlation matrix. A constant is correlated with nothing."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.where(sd > 0, sd, 1)
    correlation = covariance / scale / scale[:, None]
    np.fill_diagonal(correlation, 1)
    return sd, correlation


def quantiles_of(table: Table, count: int) -> Floats:
    """(count, D): each column's quantiles at `midpoints(count)`."""
    parts = _sorted(table.values, masses_of(table))
    blocks = [between(midpoints(count), np.cumsum(shares) - shares / 2, rows) for rows, shares in parts]
    return np.vstack(blocks).T.copy()


def slice_means(deviations: Floats, masses: Floats, *counts: int) -> list[Floats]:
    """For each count, (count, D): the means of the columns' slices of equal mass. Quantiles would lose the mean."""
    means: list[list[Floats]] = [[] for _ in counts]
    for rows, shares in _sorted(deviations, masses):
        ends, integrals = np.append(0, np.cumsum(shares)), np.pad(np.cumsum(shares * rows, axis=1), ((0, 0), (1, 0)))
        for blocks, count in zip(means, counts, strict=True):
            blocks.append(np.diff(between(np.linspace(0, 1, count + 1), ends, integrals)) * count)
    return [np.vstack(blocks).T.copy() for blocks in means]


def thinned(table: Table, count: int) -> Floats:
    """`count` draws of equal mass, evenly spaced along the chains."""
    return table.values[np.searchsorted(np.cumsum(masses_of(table)), midpoints(count))]


def distinct_rows(table: Table, most: int) -> Integers:
    """The rows of up to `most` draws, evenly spaced by mass, with no repeats."""
    rows = np.unique(np.searchsorted(np.cumsum(masses_of(table)), midpoints(most)))
    return rows[np.append(True, np.any(table.values[rows[1:]] != table.values[rows[:-1]], axis=1))]


def distinct_draws(table: Table) -> float:
    """How many draws there are, counting a run of repeats once and allowing for unequal weights."""
    moved = np.any(table.values[1:] != table.values[:-1], axis=1)
    return float(min(1 + moved.sum(), 1 / np.sum(masses_of(table) ** 2)))


def effective_sizes(table: Table) -> Floats:
    """(D,): the effective sample size of each column's mean, given the autocorrelation and the weights."""
    lengths = table.chains or (len(table.values),)
    half = min(lengths) // 2
    independent = 1 / np.sum(masses_of(table) ** 2)
    if half < 2:
        return np.full(table.values.shape[1], independent)
    # Each chain counts as two, so that a drift shows as a difference between chains.
    starts = np.cumsum((0, *lengths[:-1]))
    rows = np.concatenate([starts, starts + half])[:, None] + np.arange(half)
    # What is averaged is each draw's deviation times its weight, so a drift in rows of little weight is harmless.
    terms = table.values if table.masses is None else (table.values - mean_of(table)) * table.masses[:, None]
    return independent / np.concatenate([_autocorrelation_times(some[:, rows]) for some in _as_rows(terms)])


def _autocorrelation_times(chains: Floats) -> Floats:
    """Geyer's initial monotone sequence estimates over (column, chain, draw), and never below 1."""
    length, ranges = chains.shape[2], np.ptp(chains, axis=(1, 2), keepdims=True)
    chains = (chains - chains[:, :1, :1]) / np.where(ranges > 0, ranges, 1)
    means, padded = chains.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means[..., None], padded)
    covariances = fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=1), padded)[:, : length - length % 2]
    covariances = covariances / length + means.var(axis=1, ddof=1, keepdims=True)
    pairs = (covariances[:, ::2] + covariances[:, 1::2]) / covariances[:, :1].clip(min=1e-300)
    return np.maximum(1.0, 2 * np.minimum.accumulate(pairs, axis=1).clip(min=0).sum(axis=1) - 1)


def _as_rows(values: Floats) -> Iterator[Floats]:
    """The columns as rows, as many at a time as stay in the processor's cache."""
    step = max(1, _AT_ONCE // len(values))
    return (values[:, start : start + step].T.copy() for start in range(0, max(values.shape[1], 1), step))


def _sorted(values: Floats, masses: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Sorted columns as rows, with their masses in that order."""
    for rows in _as_rows(values):
        if masses.min() == masses.max() or not len(rows):
            yield np.sort(rows), masses
        else:
            yield from ((row[None, order], masses[order]) for row in rows for order in [np.argsort(row, kind="stable")])


def between(places: Floats, knots: Floats, rows: Floats) -> Floats:
    """`np.interp` for each row."""
    positions = np.interp(places, knots, np.arange(len(knots)))
    below = positions.astype(np.int64)
    low, high = rows.take(below, axis=1), rows.take(below + 1, axis=1, mode="clip")
    return low + (positions - below) * (high - low)
