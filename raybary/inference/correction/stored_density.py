"""In the driver: the full log posterior from stored values. It has the owners fit them, and checks the fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.models.part import Untrusted
from raybary.inference.models.stored.jacobian import Candidate, candidates, jacobian_shares
from raybary.inference.models.stored.part import FitRequest, Quality, R, StoredPart
from raybary.inference.models.stored.ridges import Sample, share_ridges
from raybary.inference.models.stored.surrogate import draws_needed, ridge_count
from raybary.inference.preprocessing import Space, Subsets
from raybary.inference.statistics.contrast import pooled
from raybary.owners.calls import bind
from raybary.owners.pool import Held

_TEST_POINTS = 300
_PAIRS = 20_000
_NO_FUNCTION = 0.5  # a held-out error. One parameter that is left out adds 0.7
_CLOSE = 0.05  # a held-out error
_UNUSED = 0.15  # what a step of one standard deviation changes. For a Gaussian's parameter it is 0.7 or more
_LEAVE_OUT = "leave out generated quantities with parameters (--parameters)"


@dataclass(frozen=True, eq=False)
class StoredDensity:
    subsets: Subsets
    space: Space
    parts: Held[StoredPart]
    unsettled: Sequence[int]
    """The subsets that no polynomial describes."""

    def __call__(self, points: Floats, values: Floats) -> Floats:
        return self.parts.sum(StoredPart.log_likelihood, points)

    def confines(self, points: Floats) -> bool:
        """Whether these corrected draws press against the edge of some fit's range."""
        return any(self.parts.all(StoredPart.confines, points))

    def errors(self, points: Floats, *, with_rivals: bool) -> Floats:
        """(D,): how far off the mean and the spread of these corrected draws may be, in their standard deviations."""
        exponents, standard = self.subsets.settings.exponents, (points - points.mean(axis=0)) / points.std(axis=0)
        gaps, missed = map(np.array, zip(*self.parts.all(StoredPart.uncertainty, points, with_rivals), strict=True))
        moves = exponents[:, None] * gaps @ np.array([standard, (standard**2 - 1) / 2]) / len(points)
        # The subsets' errors add up where they are alike. Where they happen to cancel, that is luck.
        squares = np.maximum(moves.sum(axis=1) ** 2, np.sum(moves**2, axis=1)).sum(axis=0)
        return np.sqrt(squares + np.sum((exponents * missed) ** 2))


def stored_density(subsets: Subsets, guess: Floats, seed: int) -> StoredDensity:
    """The fits are made to be good near the draws in `guess`."""
    continuous = np.array(subsets.coordinates.continuous, np.int64)
    primary = np.intersect1d(continuous, np.concatenate([mode.frame.primary for mode in subsets.modes]))
    space, parts, qualities = _fitted(subsets, primary, guess, seed)
    enough = draws_needed(_widest(subsets, continuous)) <= min(one.distinct for one in subsets.surveys)
    if _typical_error(qualities) > _NO_FUNCTION and len(primary) < len(continuous) and enough:
        space, parts, qualities = _fitted(
            subsets, continuous, guess, seed
        )  # on a thin ridge, a parameter looks derived
    qualities = _refined(subsets, parts, space, qualities, seed)
    used = np.nanmedian([one.sensitivity for one in qualities], axis=0) > _UNUSED
    if _typical_error(qualities) <= _NO_FUNCTION and used.any() and not used.all():
        space, parts, qualities = _fitted(subsets, space.active[used], guess, seed)
        qualities = _refined(subsets, parts, space, qualities, seed)
    if (error := _typical_error(qualities)) > _NO_FUNCTION:
        raise Untrusted(
            f"they are not a smooth function of the parameters (a fit misses them by {error:.2g}). The sampler may "
            "have had more parameters than are combined, such as group effects, or written too few digits. Combine all "
            "its parameters, with all their digits"
        )
    unsettled = [index for index, one in enumerate(qualities) if not one.settled]
    if not all(known := [one.about.is_result for one in subsets.owners.descriptions]):
        jacobians = _jacobians(subsets, parts, space, qualities, guess)
        parts.amend([bind(StoredPart.remove_jacobians, () if has_none else jacobians) for has_none in known])
    return StoredDensity(subsets, space, parts, unsettled)


def _fitted(
    subsets: Subsets, active: Integers, guess: Floats, seed: int
) -> tuple[Space, Held[StoredPart], list[Quality]]:
    """Have the owners fit polynomials."""
    if not len(active):
        raise Untrusted("no parameter is continuous. Sample powered subsets")
    if np.isinf(draws_needed(widest := _widest(subsets, active))):
        raise Untrusted(f"{widest:,} parameters are too many for a fit. If you can, {_LEAVE_OUT}")
    space, settings, rng = Space.of(subsets, active), subsets.settings, np.random.default_rng(seed)
    near, count = space.points(guess[:_TEST_POINTS], rng), len(subsets.surveys)
    scales = settings.weights / settings.exponents
    requests = []
    for j, reader in enumerate(subsets.columns.readers):
        within, positions = space.within(subsets.columns.present[j])
        prior = subsets.priors[j] if subsets.priors else None
        powers = (scales[j] / scales.mean(), settings.exponents[j])
        requests.append(FitRequest(reader, within, positions, near, count, *powers, prior, (seed, j)))
    parts = subsets.owners.hold([StoredPart] * count)
    fits = [partial(StoredPart.fit, request=request) for request in requests]
    for shortage in filter(None, parts.with_draws(fits, amends=True)):
        raise Untrusted(f"{shortage}. Sample for longer, {_LEAVE_OUT}")
    return space, parts, parts.all(StoredPart.quality)


def _widest(subsets: Subsets, active: Integers) -> int:
    return int(subsets.columns.present[:, subsets.coordinates.ties.free[active]].sum(axis=1).max())


def _refined(
    subsets: Subsets, parts: Held[StoredPart], space: Space, qualities: list[Quality], seed: int
) -> list[Quality]:
    """Where polynomials are not enough, have the owners try shared ridges, and then local polynomials."""
    if all(quality.settled for quality in qualities):
        return qualities
    count, dimension, rng = len(qualities), len(space.active), np.random.default_rng(seed)
    if subsets.columns.present[:, space.columns].all() and (ridges := ridge_count(dimension)):
        shared = [share_ridges(partial(_ask, parts, which), count, dimension, ridges, rng) for which in (0, 1)]
        parts.amend([bind(StoredPart.try_ridges, [(one, fits[j]) for one, fits in shared]) for j in range(count)])
    parts.amend(bind(StoredPart.try_local))
    return parts.all(StoredPart.quality)


def _ask(parts: Held[StoredPart], which: int, questions: Sequence[Callable[[Sample], R] | None]) -> list[R]:
    return parts.each([bind(StoredPart.ask_sample, which, question) if question else None for question in questions])


def _typical_error(qualities: Sequence[Quality]) -> float:
    return float(np.median([one.error for one in qualities]))


def _jacobians(
    subsets: Subsets, parts: Held[StoredPart], space: Space, qualities: Sequence[Quality], guess: Floats
) -> list[tuple[float, Candidate]]:
    sampled = {j: one.about for j, one in enumerate(subsets.owners.descriptions) if not one.about.is_result}
    options = candidates(space, sampled[min(sampled)].density_name)
    exponents = subsets.settings.exponents
    pairs = max(int(_PAIRS * exponents.mean()), _PAIRS // 8)  # a tilt moves a powered answer √N times less
    effective = [float(np.median(one.effective[space.columns])) for one in subsets.surveys]
    questions = [
        bind(StoredPart.evidence, options, pairs, n) if j in sampled else None for j, n in enumerate(effective)
    ]
    evidence, qualities = parts.each(questions), [qualities[j] for j in sampled]
    # A poor fit would speak against the values, which are not at fault.
    limit = max(_CLOSE, 1.5 * _typical_error(qualities))
    evidence = [one for one, quality in zip(evidence, qualities, strict=True) if quality.error <= limit]
    points = space.points(guess, np.random.default_rng(0))
    response = exponents.sum() * np.atleast_2d(np.cov(points.T)) / points.std(axis=0)[:, None]
    return list(zip(jacobian_shares(pooled(evidence), options, space, response).tolist(), options, strict=True))
