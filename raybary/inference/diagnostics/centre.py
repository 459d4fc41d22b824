"""Whether the product's mean can be trusted, from the draws alone.

The product treats each subset as a Gaussian all the way to the answer, which may be many standard deviations off.
There are two signs that this fails. If the subsets' variances change with their means, the product's mean leaves their
average. And a subset's skewness predicts how far its log density departs from a quadratic, though with some noise.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri

from raybary.common.arrays import Floats
from raybary.inference.combination.barycenter import target_of
from raybary.inference.preprocessing import Gaussian, Projection, Subsets
from raybary.inference.statistics.draws import thinned
from raybary.measures import Table
from raybary.storage.formats.columns.names import listing

_BATCHES, _ROWS = 20, 4000
_CHANCE = 2e-3  # of a false alarm
_TOLERATED = 0.4  # standard deviations. A mean that is off by 0.5 has an accuracy of 0.8
_POSSIBLE, _CERTAIN = 2.5, 4  # standard errors to the upper and the lower confidence limit of the predicted bias


def off_centre(subsets: Subsets) -> Iterator[str]:
    if not subsets.settings.multiplies:
        return
    biased: set[int] = set()
    for index, mode in enumerate(subsets.modes):
        target, primary = target_of(mode, subsets), mode.frame.primary
        sd = np.where(target.sd > 0, target.sd, np.inf)[primary]  # a column may be constant within a mode
        gaps = np.abs(target.mean - mode.frame.pooled.mean)[primary] / sd
        (bias, shared), (noise, shared_noise) = np.array(_predicted_bias(subsets, index, target)) / sd
        possible, certain = np.max(bias + _POSSIBLE * noise) > _TOLERATED, bias - _CERTAIN * noise > _TOLERATED
        certain |= shared > np.maximum(_TOLERATED, -ndtri(_CHANCE / 2 / len(sd)) * shared_noise)
        biased.update(primary[(possible & (gaps > _TOLERATED)) | certain].tolist())
    if names := [subsets.coordinates.free_names[position] for position in sorted(biased)]:
        yield (
            "The subsets are too far apart, or too far from Gaussian, for their draws alone to place the combined "
            f"posterior. It may be off centre, in {listing(names)} and in other parameters. {remedy(subsets)}"
        )


def remedy(subsets: Subsets) -> str:
    if subsets.settings.fitted:
        return "Use fewer parts."
    if all(subset.log_densities for subset in subsets.owners.descriptions):
        return "Give the model (--model), or use fewer subsets."
    return "Keep the sampler's log density (lp__) with the draws, give the model (--model), or use fewer subsets."


def _predicted_bias(subsets: Subsets, index: int, target: Gaussian) -> tuple[Floats, Floats]:
    """(2, P) twice: the bias that skewness predicts for each primary mean of one mode, and its standard error."""
    settings, frame = subsets.settings, subsets.modes[index].frame
    whitener = frame.whitener[: len(frame.primary)]
    roots = frame.power(-0.5) * settings.narrowing[:, None, None]
    arguments = zip(subsets.projections, roots @ whitener, settings.narrowing, strict=True)
    answers = subsets.owners.inspect([partial(_gradient, *args, index, target.mean) for args in arguments])
    gradients = np.stack(answers, axis=1) @ roots * settings.exponents[:, None, None]
    moves = gradients @ (whitener @ target.factor) @ target.factor[frame.primary].T
    return np.abs(moves.mean(axis=2).sum(axis=1)), np.sqrt(moves.var(axis=2, ddof=1).sum(axis=1) / _BATCHES)


def _gradient(projection: Projection, whitener: Floats, width: float, index: int, mean: Floats, table: Table) -> Floats:
    """(2, batches, D): each batch's estimate of what skewness adds to the whitened log density's gradient at `mean`.

    The second is its mean over all points as far away. That is far less noisy, and shows the bias that subsets share.
    """
    mode = projection.modes(table)[index]
    draws = thinned(mode, min(max(len(mode.values) // _BATCHES, 1), _ROWS // _BATCHES) * _BATCHES)
    points, offset = (draws - draws.mean(axis=0)) @ whitener.T, whitener @ (mean - draws.mean(axis=0))
    radii, lost = np.sum(points**2, axis=1), 1 - width**2  # the subset's own mean allows for the rest of its variance
    squares = np.array([(points @ offset) ** 2 - lost * radii, (np.mean(offset**2) - lost) * radii])
    gradients = points * (squares - squares.mean(axis=1, keepdims=True))[:, :, None] / 2
    return gradients.reshape(2, _BATCHES, -1, len(offset)).mean(axis=2)
