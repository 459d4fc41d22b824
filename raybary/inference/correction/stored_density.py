"""In the driver: the full log posterior from stored values. It has the owners fit them, and checks the fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.correction.trust import Untrusted
from raybary.inference.models.stored.jacobian import Candidate, candidates, jacobian_shares
from raybary.inference.models.stored.part import Order, Quality, StoredTerm
from raybary.inference.models.stored.ridges import share_ridges
from raybary.inference.models.stored.surrogate import draws_needed, ridge_count
from raybary.inference.preprocessing.space import Space
from raybary.inference.preprocessing.subsets import Subsets
from raybary.inference.statistics.contrast import pooled
from raybary.owners.protocol import Owners

_PROBES = 300
_PAIRS = 20_000
_NO_FUNCTION = 0.5  # a held-out error. One parameter that is left out adds 0.7
_CLOSE = 0.05  # a held-out error
_UNUSED = 0.15  # what a step of one standard deviation changes. For a Gaussian's parameter it is 0.7 or more
_LEAVE_OUT = "leave out generated quantities with parameters (--parameters)"


@dataclass(frozen=True, eq=False)
class StoredDensity:
    subsets: Subsets
    space: Space
    jacobians: Sequence[tuple[float, Candidate]]
    """Those that the samplers may have added, each with its probability."""
    unsettled: Sequence[int]
    """The subsets that no polynomial describes."""

    def __call__(self, points: Floats, values: Floats) -> Floats:
        exponents = self.subsets.settings.exponents
        terms = self.subsets.owners.ask(methodcaller("__call__", points))
        jacobian = sum(share * one.log_jacobian(values) for share, one in self.jacobians)
        return np.sum([power * (term - jacobian) for power, term in zip(exponents, terms, strict=True)], axis=0)

    def confines(self, points: Floats) -> bool:
        """Whether these corrected draws press against the edge of some fit's range."""
        return any(self.subsets.owners.ask(methodcaller("confines", points)))

    def errors(self, points: Floats) -> Floats:
        """(D,): how far off the mean and the spread of these corrected draws may be, in their standard deviations."""
        exponents, standard = self.subsets.settings.exponents, (points - points.mean(axis=0)) / points.std(axis=0)
        gaps, missed = map(np.array, zip(*self.subsets.owners.ask(methodcaller("doubt", points)), strict=True))
        moves = exponents[:, None] * gaps @ np.array([standard, (standard**2 - 1) / 2]) / len(points)
        # The subsets' errors add up where they are alike. Where they happen to cancel, that is luck.
        squares = np.maximum(moves.sum(axis=1) ** 2, np.sum(moves**2, axis=1)).sum(axis=0)
        return np.sqrt(squares + np.sum((exponents * missed) ** 2))


def stored_density(subsets: Subsets, guess: Floats, seed: int) -> StoredDensity:
    """The fits are made to be good near the draws in `guess`."""
    continuous = np.array(subsets.coordinates.continuous, np.int64)
    primary = np.intersect1d(continuous, np.concatenate([mode.frame.primary for mode in subsets.modes]))
    space, qualities = _fitted(subsets, primary, guess, seed)
    enough = draws_needed(len(continuous)) <= min(one.distinct for one in subsets.surveys)
    if _typical_error(qualities) > _NO_FUNCTION and len(primary) < len(continuous) and enough:
        space, qualities = _fitted(subsets, continuous, guess, seed)  # on a thin ridge, a parameter looks derived
    qualities = _with_ridges(subsets, space, qualities, seed)
    used = np.median([one.sensitivity for one in qualities], axis=0) > _UNUSED
    if _typical_error(qualities) <= _NO_FUNCTION and used.any() and not used.all():
        space, qualities = _fitted(subsets, space.active[used], guess, seed)
        qualities = _with_ridges(subsets, space, qualities, seed)
    if (error := _typical_error(qualities)) > _NO_FUNCTION:
        raise Untrusted(
            f"they are not a smooth function of the parameters (a fit misses them by {error:.2g}). The sampler may "
            "have had more parameters than are combined, such as group effects, or written too few digits. Combine all "
            "its parameters, with all their digits"
        )
    unsettled = [index for index, one in enumerate(qualities) if not one.settled]
    return StoredDensity(subsets, space, _jacobians(subsets, space, qualities, guess), unsettled)


def _fitted(subsets: Subsets, active: Integers, guess: Floats, seed: int) -> tuple[Space, list[Quality]]:
    """Have the owners fit polynomials."""
    if not len(active):
        raise Untrusted("no parameter is continuous. Sample powered subsets")
    if np.isinf(draws_needed(len(active))):
        raise Untrusted(f"{len(active):,} parameters are too many for a fit. If you can, {_LEAVE_OUT}")
    space, settings, rng = Space.of(subsets, active), subsets.settings, np.random.default_rng(seed)
    probes, count = space.points(guess[:_PROBES], rng), len(subsets.surveys)
    scales = settings.weights / settings.exponents
    orders = [
        Order(reader, space, probes, count, scales[index] / scales.mean(), settings.exponents[index], (seed, index))
        for index, reader in enumerate(subsets.columns.readers)
    ]
    subsets.owners.attach([partial(StoredTerm, order) for order in orders])
    qualities = subsets.owners.ask(methodcaller("quality"))
    for shortage in (one for one in qualities if isinstance(one, str)):
        raise Untrusted(f"{shortage}. Sample for longer, {_LEAVE_OUT}")
    return space, qualities


def _with_ridges(subsets: Subsets, space: Space, qualities: list[Quality], seed: int) -> list[Quality]:
    """Where the polynomials leave doubt, have the owners try shared ridges."""
    count, dimension, rng = len(qualities), len(space.active), np.random.default_rng(seed)
    if not (ridges := ridge_count(dimension)) or all(one.settled for one in qualities):
        return qualities
    shared = [share_ridges(partial(_ask, subsets.owners, one), count, dimension, ridges, rng) for one in (0, 1)]
    own = [[(found, heights[index]) for found, heights in shared] for index in range(count)]
    subsets.owners.amend([methodcaller("try_ridges", one) for one in own])
    return subsets.owners.ask(methodcaller("quality"))


def _ask(owners: Owners, which: int, questions: Sequence[Callable[..., Any]]) -> list[Any]:
    return owners.ask([methodcaller("ask_sample", which, question) for question in questions])


def _typical_error(qualities: Sequence[Quality]) -> float:
    return float(np.median([one.error for one in qualities]))


def _jacobians(
    subsets: Subsets, space: Space, qualities: Sequence[Quality], guess: Floats
) -> list[tuple[float, Candidate]]:
    options, exponents = (
        candidates(space, subsets.owners.descriptions[0].about.density_name),
        subsets.settings.exponents,
    )
    pairs = max(int(_PAIRS * exponents.mean()), _PAIRS // 8)  # a tilt moves a powered answer √N times less
    effective = [float(np.median(one.effective[space.columns])) for one in subsets.surveys]
    evidence = subsets.owners.ask([methodcaller("evidence", options, pairs, own) for own in effective])
    # A poor fit would speak against the values, which are not at fault.
    limit = max(_CLOSE, 1.5 * _typical_error(qualities))
    evidence = [own for own, quality in zip(evidence, qualities, strict=True) if quality.error <= limit]
    points = space.points(guess, np.random.default_rng(0))
    response = exponents.sum() * np.atleast_2d(np.cov(points.T)) / points.std(axis=0)[:, None]
    return list(zip(jacobian_shares(pooled(evidence), options, space, response).tolist(), options, strict=True))
