"""Describe draws, and score them against a run on all the data."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from raybary.common.arrays import Floats
from raybary.inference.statistics.blocks import blocks

_LEAST_COLUMNS = 64  # in a block, so that its rows are read in whole cache lines
_MOST_BINS = 2**16
_MOST_VALUES = 30  # with no more distinct values than this, a reference is compared value by value


def summarise(draws: Floats, masses: Floats | None = None) -> dict[str, Floats]:
    """The mean, standard deviation, median and central 95% interval of each column. Any `masses` sum to 1."""
    parts = [_summary(draws[:, columns], masses) for columns in blocks(draws.shape[1], len(draws), _LEAST_COLUMNS)]
    return {title: np.concatenate([part[title] for part in parts]) for title in parts[0]}


def _summary(draws: Floats, masses: Floats | None) -> dict[str, Floats]:
    shifted = draws - draws[0]  # so that a constant's mean is exact and its sd is 0
    levels = [0.025, 0.5, 0.975]
    if masses is None:
        mean, sd = shifted.mean(axis=0), shifted.std(axis=0, ddof=min(1, len(draws) - 1))
        lower, median, upper = np.quantile(draws, levels, axis=0)
    else:
        sd = np.sqrt(masses @ (shifted - (mean := masses @ shifted)) ** 2)
        lower, median, upper = np.quantile(draws, levels, axis=0, weights=masses, method="inverted_cdf")
    return {"mean": draws[0] + mean, "sd": sd, "2.5%": lower, "50%": median, "97.5%": upper}


def accuracy(draws: Floats, reference: Floats) -> Floats:
    """1 − ½∫|q − p| for each column, from Gaussian kernel density estimates with Silverman's bandwidth."""
    return np.array([_overlap(ours, theirs) for ours, theirs in zip(draws.T, reference.T, strict=True)])


def _overlap(ours: Floats, theirs: Floats) -> float:
    """∫ min(q, p), which is the same thing and needs only the range that both cover."""
    values, counts = np.unique(theirs, return_counts=True)
    both_vary = all(np.std(sample - sample[0]) > 0 for sample in (ours, theirs))
    if len(values) <= min(_MOST_VALUES, len(theirs) / 2) or not both_vary:
        matches = np.isclose(ours[:, None], values, rtol=1e-9, atol=0)
        return float(np.minimum(matches.mean(axis=0), counts / len(theirs)).sum())
    bandwidths = _bandwidth(ours), _bandwidth(theirs)
    start = max(ours.min(), theirs.min()) - 8 * max(bandwidths)
    stop = min(ours.max(), theirs.max()) + 8 * max(bandwidths)
    if start >= stop:
        return 0.0
    step = max(min(bandwidths) / 8, max(bandwidths) / 256, (stop - start) / _MOST_BINS)
    bins = int((stop - start) / step) + 1
    q, p = (
        gaussian_filter1d(np.histogram(sample - start, bins, (0, bins * step))[0] / len(sample), bandwidth / step)
        for sample, bandwidth in zip((ours, theirs), bandwidths, strict=True)
    )
    return float(min(1, np.minimum(q, p).sum()))


def _bandwidth(sample: Floats) -> float:
    lower, upper = np.quantile(sample, [0.25, 0.75])
    spread = min(sample.std(), (upper - lower) / 1.34) or sample.std()
    return float(0.9 * spread * len(sample) ** -0.2)
