"""R-hat and effective sizes (Vehtari and others, 2021), and the Pareto k of importance weights (2024).

They equal ArviZ's, which takes one parameter at a time and so is too slow for thousands. Chains are (D, chains, draws).
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri, softmax

from raybary.common.arrays import Floats


def chain_diagnostics(draws: Floats, count: int) -> dict[str, Floats]:
    """Of each column of `count` chains that follow each other. NaN for a constant, and if there are no chains."""
    statistics = {"ess_bulk": ess_bulk, "ess_tail": ess_tail, "r_hat": r_hat}
    if not count or (length := len(draws) // count) < 4:
        return {name: np.full(draws.shape[1], np.nan) for name in statistics}
    chains, varies = draws[: count * length].T.reshape(-1, count, length), np.ptp(draws, axis=0) > 0
    return {name: np.where(varies, statistic(chains), np.nan) for name, statistic in statistics.items()}


def r_hat(chains: Floats) -> Floats:
    """(D,): rank-normalised and split. The larger of the bulk's and the folded draws', which compares the spreads."""
    halves = _halves(chains)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_r_hat(_normal_scores(halves)), _r_hat(_normal_scores(folded)))


def ess_bulk(chains: Floats) -> Floats:
    return _ess(_normal_scores(_halves(chains)))


def ess_tail(chains: Floats) -> Floats:
    """(D,): the smaller of the 5% and the 95% quantiles' effective sizes."""
    quantiles = np.quantile(chains, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.min([_ess(_halves(1.0 * (chains <= quantile))) for quantile in quantiles], axis=0)


def pareto_k(weights: Floats) -> float:
    """The shape of the largest weights' tail, by Zhang and Stephens's estimate. Above 0.7, a few points decide."""
    largest = np.sort(weights)[-int(np.ceil(min(len(weights) / 5, 3 * len(weights) ** 0.5))) - 1 :]
    excess = largest[largest > largest[0]] - largest[0]
    if (count := len(excess)) <= 4:
        return np.inf if count else 0.0
    grid = np.arange(30 + int(count**0.5)) + 0.5
    thetas = 1 / excess[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    theta = softmax(count * (np.log(-thetas / shapes) - shapes - 1)) @ thetas
    return float((np.log1p(-theta * excess).sum() + 5) / (count + 10))  # with a weak prior at 0.5


def _halves(chains: Floats) -> Floats:
    half = chains.shape[2] // 2
    return np.concatenate((chains[..., :half], chains[..., -half:]), axis=1)


def _normal_scores(chains: Floats) -> Floats:
    from scipy.stats import rankdata

    ranks = rankdata(chains.reshape(len(chains), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(chains.shape)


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
