"""Statistics of one table's draws, which may have masses and chains."""

import numpy as np
from scipy import fft

from raybary.arrays import Floats, Integers
from raybary.measures.table import Table


def midpoints(count: int) -> Floats:
    """The middles of `count` equal parts of (0, 1)."""
    return (np.arange(count) + 0.5) / count


def masses_of(table: Table) -> Floats:
    """The masses, summing to 1."""
    masses = np.ones(len(table.values)) if table.masses is None else table.masses
    return masses / masses.sum()


def mean_of(table: Table) -> Floats:
    first = table.values[0]  # so that a constant's mean is exact
    return first + masses_of(table) @ (table.values - first)


def scatter(deviations: Floats, masses: Floats) -> Floats:
    """The weighted mean of the rows' outer products."""
    scaled = deviations * np.sqrt(masses / masses.sum())[:, None]
    return scaled.T @ scaled


def quantiles_of(table: Table, count: int) -> Floats:
    """(count, D): each column's quantiles at `midpoints(count)`."""
    masses, levels = masses_of(table), midpoints(count)
    quantiles = np.empty((count, table.values.shape[1]))
    for index, column in enumerate(table.values.T):
        values, shares = _sorted(column, masses)
        quantiles[:, index] = np.interp(levels, np.cumsum(shares) - shares / 2, values)
    return quantiles


def slice_means(deviations: Floats, masses: Floats, count: int) -> Floats:
    """(count, D): the means of each column's `count` slices of equal mass. Unlike quantiles, they keep its mean."""
    edges = np.linspace(0, 1, count + 1)
    means = np.empty((count, deviations.shape[1]))
    for index, column in enumerate(deviations.T):
        values, shares = _sorted(column, masses)
        integral = np.interp(edges, np.append(0, np.cumsum(shares)), np.append(0, np.cumsum(shares * values)))
        means[:, index] = np.diff(integral) * count
    return means


def thinned(table: Table, count: int) -> Floats:
    """`count` draws of equal mass, evenly spaced along the chains."""
    return table.values[np.searchsorted(np.cumsum(masses_of(table)), midpoints(count))]


def distinct_rows(table: Table, most: int) -> Integers:
    """The rows of up to `most` draws, evenly spaced by mass, with no repeats."""
    rows = np.unique(np.searchsorted(np.cumsum(masses_of(table)), midpoints(most)))
    return rows[np.append(True, np.any(table.values[rows[1:]] != table.values[rows[:-1]], axis=1))]


def distinct_draws(table: Table) -> float:
    """How many draws there are, counting a run of repeats once and allowing for uneven masses."""
    moved = np.any(table.values[1:] != table.values[:-1], axis=1)
    return float(min(1 + moved.sum(), 1 / np.sum(masses_of(table) ** 2)))


def effective_sizes(table: Table) -> Floats:
    """(D,): how many independent draws would fix each column's mean as well, given autocorrelation and masses."""
    lengths = table.chains or (len(table.values),)
    half = min(lengths) // 2
    independent = 1 / np.sum(masses_of(table) ** 2)
    if half < 2:
        return np.full(table.values.shape[1], independent)
    # Each chain counts as two, so that a drift shows as a difference between chains.
    starts = np.cumsum((0, *lengths[:-1]))
    rows = np.concatenate([starts, starts + half])[:, None] + np.arange(half)
    # What is averaged is each draw's deviation times its mass. Rows of little mass may drift as they please.
    terms = table.values if table.masses is None else (table.values - mean_of(table)) * table.masses[:, None]
    return independent / np.array([_autocorrelation_time(column[rows]) for column in terms.T])


def _autocorrelation_time(chains: Floats) -> float:
    """Geyer's initial monotone sequence estimate over (chain, draw), and never below 1."""
    length = chains.shape[1]
    if np.ptp(chains) == 0:
        return 1.0
    chains = (chains - chains[0, 0]) / np.ptp(chains)
    means = chains.mean(axis=1)
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(chains - means[:, None], padded)) ** 2
    covariances = fft.irfft(power.mean(axis=0), padded)[: length - length % 2] / length + means.var(ddof=1)
    pairs = (covariances / covariances[0]).reshape(-1, 2).sum(axis=1)
    return max(1.0, 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1)


def _sorted(column: Floats, masses: Floats) -> tuple[Floats, Floats]:
    if masses.min() == masses.max():
        return np.sort(column), masses
    order = np.argsort(column, kind="stable")
    return column[order], masses[order]
