"""Which Jacobian the samplers added to their stored values. No file says so, but the draws do, wherever it matters.

Each bound that a sampler transforms away adds the log of the distance from it, once and unpowered. That covers the
scales, intervals and simplexes of Stan, PyMC and NumPyro. If no such sum explains the draws, the values are not used.
"""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from raybary.common.arrays import Floats, Integers
from raybary.inference.models.part import Untrusted
from raybary.inference.preprocessing import Space
from raybary.inference.statistics.contrast import Evidence
from raybary.storage.formats.columns.names import listing, split_name

_TOLERATED_TILT, _TOLERATED_POWER = 0.15, 0.15
# What the samplers that transform their parameters call their values. emcee does not transform.
_TRANSFORMING = ("lp__", "log_p__", "lp", "logp", "model_logp", "potential_energy", "log_density", "log-posterior")
_SCALE = re.compile(r"sigma|^sd|sd$|^tau|scale|^rate|^phi|^nu$|^kappa|^shape|^var|^prec")
_CERTAIN = 4.5  # standard errors


@dataclass(frozen=True, eq=False)
class Candidate:
    """A transform that a variable may have had. A vector's elements share it."""

    variable: str
    columns: Integers
    ends: tuple[float, ...]
    odds: float
    """Against no transform, before the draws are seen."""

    def log_jacobian(self, values: Floats) -> Floats:
        return np.log(np.abs(values[:, self.columns, None] - self.ends).clip(min=1e-300)).sum(axis=(1, 2))


def candidates(space: Space, density_name: str) -> list[Candidate]:
    """Most columns that keep within a range do so by chance, so the odds are long unless the range was declared.

    The odds decide only where the draws cannot, and there the choice hardly moves the answer.
    """
    transforms = 1.0 if density_name in _TRANSFORMING else 0.03
    groups: dict[tuple[str, tuple[float, float] | None], list[int]] = {}
    supports, options = space.coordinates.supports, []
    for column in space.columns.tolist():
        declared = (supports[column].lower, supports[column].upper) if supports[column].declared else None
        groups.setdefault((split_name(space.coordinates.names[column])[0], declared), []).append(column)
    for (variable, declared), columns in groups.items():
        lower, upper = min(supports[one].lower for one in columns), max(supports[one].upper for one in columns)
        both = tuple(end for end in (lower, upper) if np.isfinite(end))
        odds = {both: 3.0 if declared else 0.1 if lower == 0 else 0.02}
        if lower == 0:  # a scale, or a simplex, whose elements bound each other from above
            odds[(0.0,)] = max(10.0 if _SCALE.search(variable.casefold()) else 0.3, odds.get((0.0,), 0))
        options += [
            Candidate(f"{variable} {declared or ()}", np.array(columns), ends, transforms * odds[ends])
            for ends in odds
            if ends
        ]
    return options


def jacobian_shares(evidence: Evidence, options: list[Candidate], space: Space, response: Floats) -> Floats:
    """The probability of each candidate. `evidence` is for the stored values' coefficient, and then for theirs.

    `response` takes a tilt of the subsets' log densities to the move of the answer, in its standard deviations.
    """
    count = len(options)
    coefficients = np.eye(1, len(evidence.pull))[0]
    for variable in 3 * list(dict.fromkeys(one.variable for one in options)):
        rivals = [1 + index for index, one in enumerate(options) if one.variable == variable]
        trials = np.tile(coefficients, (1 + len(rivals), 1))
        trials[:, rivals] = -np.eye(1 + len(rivals))[:, 1:]
        logs = np.log([1, *(options[index - 1].odds for index in rivals)]) - [evidence.loss(one) / 2 for one in trials]
        coefficients = softmax(logs) @ trials

    free, covariance = evidence.freed(coefficients, [0, *range(1 + count, len(coefficients))])
    if abs(free[0] - 1) > max(_TOLERATED_POWER, _CERTAIN * covariance[0, 0] ** 0.5):
        raise Untrusted(
            f"the draws are spread as if their log density were {free[0]:.2g} times the stored one. Store the log "
            "density that was sampled, with its powers"
        )
    moves, noise = np.abs(response @ free[1:]), np.sqrt(np.sum(response @ covariance[1:, 1:] * response, axis=1))
    if (tilted := moves > np.maximum(_TOLERATED_TILT, _CERTAIN * noise)).any():
        raise Untrusted(
            f"they do not describe the draws of {listing(np.array(space.names)[tilted].tolist())}. They may lack the "
            "prior, or include the Jacobian of a transform that raybary cannot work out. Declare the bounds (--bounds)"
        )
    return -coefficients[1 : 1 + count]
