"""Non-centred group effects, standardised given their scale, so that one step size serves for every value of it.

An effect σz with z ~ Normal(0, 1), about which the data have information a, gives z the conditional precision 1 + aσ².
So chains diverge where σ is large, as those of a centred form do where it is small. They sample instead the residual of
z from its conditional mean, in conditional standard deviations. That is the non-centred form for a small σ, and the
centred one for a large σ. It is a change of variables, so a poor estimate of a costs time and cannot bias the draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.gradients import Target
from raybary.storage.formats.columns.names import split_name

_MOST_VARIABLES = 30  # that are tried, each in one round
_DIFFERENCE = 1e-3  # in z
_ROUNDING = 1e-6  # of a change in the gradient


class Effects(NamedTuple):
    coordinates: slice
    scale: int
    """The coordinate that is log σ."""
    information: Floats
    score: Floats
    """Of each effect's log likelihood at zero, if that is quadratic."""

    def conditional(self, points: Floats) -> tuple[Floats, Floats]:
        """The means and the variances of z."""
        sigma = np.exp(points[:, self.scale, None])
        variances = 1 / (1 + self.information * sigma**2)
        return self.score * sigma * variances, variances


@dataclass(frozen=True, eq=False)
class Standardising:
    """The change of variables."""

    effects: Sequence[Effects] = ()

    def standardised(self, density: Target, points: Floats) -> Floats:
        """The log density and its gradient in the new coordinates."""
        actual, conditionals = points.copy(), [one.conditional(points) for one in self.effects]
        sds = [np.sqrt(variances) for _, variances in conditionals]
        for one, (means, _), sd in zip(self.effects, conditionals, sds, strict=True):
            actual[:, one.coordinates] = means + sd * points[:, one.coordinates]
        values = density(actual)
        gradients = values[:, 1:]
        for one, (means, variances), sd in zip(self.effects, conditionals, sds, strict=True):
            moves = means * variances - (1 - variances) * actual[:, one.coordinates]  # of z, with log σ
            gradients[:, one.scale] += np.sum(gradients[:, one.coordinates] * moves + variances - 1, axis=1)
            gradients[:, one.coordinates] *= sd
            values[:, 0] += np.log(sd).sum(axis=1)
        values[~np.isfinite(values[:, 1:].sum(axis=1))] = np.append(np.nan, np.zeros(points.shape[1]))
        return values

    def log_jacobian(self, points: Floats) -> Floats:
        """Of `restore`. It depends only on the scales, which are the same in both coordinates."""
        return sum((np.log(one.conditional(points)[1]).sum(axis=1) / 2 for one in self.effects), np.zeros(len(points)))

    def standardise(self, actual: Floats) -> Floats:
        points = actual.copy()
        for one in self.effects:
            means, variances = one.conditional(actual)
            points[:, one.coordinates] = (actual[:, one.coordinates] - means) / np.sqrt(variances)
        return points

    def restore(self, points: Floats) -> None:
        """The inverse, in place and a row at a time, since the draws may fill much of the memory."""
        for point in points[:, None]:
            for one in self.effects:
                means, variances = one.conditional(point)
                point[:, one.coordinates] = means + np.sqrt(variances) * point[:, one.coordinates]


def non_centred_effects(density: Target, points: Floats, values: Floats) -> list[Effects]:
    """The variables z that the likelihood sees only as σz. `values` are the density's at a few typical `points`.

    For those, the gradient in log σ less Σ z (gradient + z) is the derivative of σ's own log prior. So it stays exactly
    the same when z moves.
    """
    lengths = [len(list(run)) for _, run in groupby(split_name(name)[0] for name in density.names)]
    ends, gradients, effects = np.cumsum(lengths), values[:, 1:], []
    for block in [slice(end - n, end) for end, n in zip(ends, lengths, strict=True) if n > 1][:_MOST_VARIABLES]:
        moved = points.copy()
        moved[:, block] += _DIFFERENCE
        z, reached = points[:, block], density(moved)[:, 1:]
        before, after = gradients[:, block] + z, reached[:, block] + moved[:, block]  # the likelihood's gradients
        change = np.sum(moved[:, block] * after - z * before, axis=1, keepdims=True)
        matches = np.all(np.abs(reached - gradients - change) < _ROUNDING * np.abs(change).max(), axis=0)
        matches[block] = False
        if matches.any():
            # Each row has one level of a factor, so one difference gives the Hessian's whole diagonal.
            sigma = np.exp(points[:, (scale := int(matches.argmax())), None])
            information = np.median((before - after) / _DIFFERENCE / sigma**2, axis=0).clip(min=0)
            effects.append(
                Effects(block, scale, information, np.mean(before / sigma + information * sigma * z, axis=0))
            )
    inside = {coordinate for one in effects for coordinate in range(len(density.names))[one.coordinates]}
    return [one for one in effects if one.scale not in inside]
