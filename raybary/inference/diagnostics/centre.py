"""Whether the product's mean can be trusted, from the draws alone.

The product treats each subset as a Gaussian all the way to the answer, which may be many standard deviations off.
Two things show when that fails. The subsets' spreads change with their means, and so the product's mean leaves their
plain mean. And a subset's skewness predicts how its log density bends on the way, though only to within some noise.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri

from raybary.common.arrays import Floats
from raybary.inference.combination.barycenter import target_of
from raybary.inference.preprocessing.moments import Gaussian
from raybary.inference.preprocessing.subsets import Projection, Subsets
from raybary.inference.statistics.draws import thinned
from raybary.measures.table import Table
from raybary.storage.formats.columns.names import listing

_BATCHES, _ROWS = 20, 4000
_CHANCE = 2e-3  # of a false alarm
_TOLERATED = 0.4  # standard deviations. A mean that is off by 0.5 has an accuracy of 0.8


def off_centre(subsets: Subsets) -> Iterator[str]:
    if not subsets.settings.multiplies:
        return
    doubted: set[int] = set()
    for index, mode in enumerate(subsets.modes):
        target, primary = target_of(mode, subsets), mode.frame.primary
        sd = np.where(target.sd > 0, target.sd, np.inf)[primary]  # a column may be constant within a mode
        gaps = np.abs(target.mean - mode.frame.pooled.mean)[primary] / sd
        (bias, shared), (noise, shared_noise) = np.array(_predicted_bias(subsets, index, target)) / sd
        possible, certain = np.max(bias + 2.5 * noise) > _TOLERATED, bias - 4 * noise > _TOLERATED
        certain |= shared > np.maximum(_TOLERATED, -ndtri(_CHANCE / 2 / len(sd)) * shared_noise)
        doubted.update(primary[(possible & (gaps > _TOLERATED)) | certain].tolist())
    if names := [subsets.coordinates.free_names[position] for position in sorted(doubted)]:
        yield (
            "The subsets are too far apart, or too far from Gaussian, for their draws alone to place the combined "
            f"posterior. It may be off centre, in {listing(names)} and in other parameters. {remedy(subsets)}"
        )


def remedy(subsets: Subsets) -> str:
    if subsets.settings.fitted:
        return "Use fewer parts."
    if all(one.log_densities for one in subsets.owners.descriptions):
        return "Give the model (--model), or use fewer subsets."
    return "Keep the sampler's log density (lp__) with the draws, give the model (--model), or use fewer subsets."


def _predicted_bias(subsets: Subsets, index: int, target: Gaussian) -> tuple[Floats, Floats]:
    """(2, P) twice: how far skewness would move each primary mean of one mode, by `_bend`, and the standard errors."""
    settings, frame = subsets.settings, subsets.modes[index].frame
    whitener = frame.whitener[: len(frame.primary)]
    roots = frame.power(-0.5) * settings.narrowing[:, None, None]
    own = zip(subsets.projections, roots @ whitener, settings.narrowing, strict=True)
    bends = subsets.owners.inspect([partial(_bend, *one, index, target.mean) for one in own])
    slopes = np.stack(bends, axis=1) @ roots * settings.exponents[:, None, None]
    moves = slopes @ (whitener @ target.factor) @ target.factor[frame.primary].T
    return np.abs(moves.mean(axis=2).sum(axis=1)), np.sqrt(moves.var(axis=2, ddof=1).sum(axis=1) / _BATCHES)


def _bend(projection: Projection, whitener: Floats, width: float, index: int, answer: Floats, table: Table) -> Floats:
    """(2, batches, D): the slope that skewness adds to the whitened log density over the answer, by each batch.

    The second is its mean over all places as far away. That is far less noisy, and shows what the subsets share.
    """
    mode = projection.modes(table)[index]
    draws = thinned(mode, min(max(len(mode.values) // _BATCHES, 1), _ROWS // _BATCHES) * _BATCHES)
    points, there = (draws - draws.mean(axis=0)) @ whitener.T, whitener @ (answer - draws.mean(axis=0))
    radii, lost = np.sum(points**2, axis=1), 1 - width**2  # the subset's own mean allows for the rest of its variance
    squares = np.array([(points @ there) ** 2 - lost * radii, (np.mean(there**2) - lost) * radii])
    slopes = points * (squares - squares.mean(axis=1, keepdims=True))[:, :, None] / 2
    return slopes.reshape(2, _BATCHES, -1, len(there)).mean(axis=2)
