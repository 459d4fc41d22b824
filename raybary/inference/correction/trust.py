"""How far a correction can be trusted: warnings, or `Untrusted` if the uncorrected draws are the better answer."""

from collections.abc import Iterator, Sequence

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.corrected import Failure
from raybary.inference.correction.importance import WeightedPoints
from raybary.inference.models.part import Untrusted
from raybary.inference.preprocessing import Space, Subsets
from raybary.inference.settings import Settings
from raybary.inference.statistics.pareto import pareto_k
from raybary.storage.formats.columns.names import listing

_HOPELESS, _CONVERGED = 50, 400  # effective points
_HEAVY_TAIL = 0.7
_NEGLIGIBLE, _TRUSTED, _USELESS = 0.08, 0.2, 1.0  # a fit's possible error, in standard deviations of the answer
_WORTH_THE_RISK = 0.7  # a correction is kept if its possible error is under this share of its move
_WIDE = 4.0  # times the spread that a subset should have
_UNDEFINED = 0.02
_FEW_PARAMETERS = 30


def beats_chains(weighted: WeightedPoints, size: int) -> bool:
    """Where there are gradients, importance sampling is kept only if it leaves no doubt."""
    draws = max(size, 1000)
    return weighted.effective_size >= draws and not _has_heavy_tail(weighted.weights, 1 / draws)


def _has_heavy_tail(weights: Floats, harmless_weight: float) -> bool:
    """Pareto k ignores the tail's scale: a small step in nearly even weights, as at a bound, also makes it high."""
    return bool(weights.max() > harmless_weight and pareto_k(weights) > _HEAVY_TAIL)


def convergence(weighted: WeightedPoints, settings: Settings) -> Iterator[str]:
    effective = weighted.effective_size
    state = f"{len(weighted.points):,} points are worth only {effective:,.0f} independent draws"
    remedy = settings.advice("Use fewer subsets", "Use fewer parts") + ", or a simpler parametrisation"
    if settings.model and weighted.points.shape[1] > _FEW_PARAMETERS:
        remedy = "So many parameters need gradients, which a NumPyro, PyMC or Stan model gives"
    if effective < _HOPELESS:
        raise Untrusted(f"the correction did not converge: its {state}. {remedy}")
    if effective < _CONVERGED or _has_heavy_tail(weighted.weights, 2 / _CONVERGED):
        k = pareto_k(weighted.weights)
        yield Failure(
            f"The correction did not converge: its {state}, and their Pareto k is {k:.2f} (it should be under "
            f"{_HEAVY_TAIL}). The tails may be wrong. {remedy}.{settings.advice(' Declare any bounds too.', '')}"
        )


def require_gain(errors: Floats, names: list[str], before: Floats, after: Floats) -> None:
    """`errors` are what the fits may have got wrong, and `before` and `after` are draws of the parameters."""
    sd = after.std(axis=0)
    moves = np.hypot((after.mean(axis=0) - before.mean(axis=0)) / sd, np.log(before.std(axis=0) / sd))
    typical_error, typical_move = (np.sqrt(np.mean(one**2)) for one in (errors, moves))
    if not (errors.max() <= _USELESS and typical_error <= max(_WORTH_THE_RISK * typical_move, _NEGLIGIBLE)):
        raise Untrusted(f"{_too_far(errors, names)}. Use fewer subsets or plain ones")


def approximate(errors: Floats, names: list[str]) -> Iterator[str]:
    if unsure := np.array(names)[errors > _TRUSTED].tolist():
        yield (
            f"The correction is only approximate for {listing(unsure)}: {_too_far(errors, names)}. "
            "For an exact answer, give the model (--model)."
        )


def _too_far(errors: Floats, names: list[str]) -> str:
    return (
        f"the answer lies too far from some subsets' draws, and fits to their values differ there by "
        f"{errors.max():.2g} standard deviations of {names[errors.argmax()]!r}"
    )


def blind_subsets(subsets: Subsets, space: Space, suspects: Sequence[int], draws: Floats) -> Iterator[str]:
    """A subset with no rows of some kind is wide, and its draws stop at a wall. No fit sees how steep that becomes.

    Each subset pulls on the answer by about √λ standard deviations, and such a one's pull may be missed whole.
    """
    settings, mean, sd = subsets.settings, draws.mean(axis=0), draws.std(axis=0)
    for column in space.columns:
        blind = [
            index
            for index, one in ((index, subsets.surveys[index]) for index in suspects)
            if one.covariance[column, column] ** 0.5 * settings.narrowing[index] > _WIDE * sd[column]
            and not one.lowest[column] < mean[column] < one.highest[column]
        ]
        if (pull := np.sqrt(settings.weights[blind]).sum()) > 1.5 * _TRUSTED:
            labels = listing([subsets.surveys[index].label for index in blind], 3)
            yield (
                f"The correction may be off by about {pull:.1f} standard deviations in "
                f"{space.coordinates.names[column]!r}. The draws of {labels} say little about it, and do not reach the "
                "answer. Use fewer subsets or plain ones, or give the model (--model)."
            )


def model_warnings(subsets: Subsets, space: Space, undefined: float) -> Iterator[str]:
    """`undefined` is the share of the last points at which the model was NaN or +inf."""
    coordinates = space.coordinates
    unused = sorted([*coordinates.ties.free[space.generated], *np.flatnonzero(subsets.roles.generated)])
    yield from regressed([coordinates.names[column] for column in unused])
    if undefined > _UNDEFINED:
        yield (
            f"The model was NaN at {undefined:.0%} of the points near the answer, which were taken to be impossible. "
            f"If they are, return -inf there{subsets.settings.advice(', or declare the bounds', '')}."
        )


def regressed(names: Sequence[str]) -> Iterator[str]:
    if names:
        yield (
            f"The model does not depend on {listing(names)}. "
            "They were taken for generated quantities, and follow the parameters by a regression. Compute them again "
            "from the draws if they must be exact, or leave them out with parameters (--parameters)."
        )


def pressed_bounds(subsets: Subsets, space: Space, draws: Floats) -> Iterator[str]:
    """A bound that was only inferred is suspect if the answer is close to it and no subset is."""
    for column, bound in space.bounds:
        room = min(
            abs(one.mean[column] - bound) / (one.covariance[column, column] ** 0.5 or 1) for one in subsets.surveys
        )
        pressed = abs(draws[:, column].mean() - bound) < 2.5 * draws[:, column].std()
        if pressed and room > 3.5 and not space.coordinates.supports[column].declared:
            name = space.coordinates.names[column]
            declare = f"say so: bounds={{{name!r}: (None, None)}}"
            shift = f"write the model in terms of {name} + 10 or the like, which keeps away from 0 and 1"
            yield (
                f"No subset has a draw of {name!r} beyond {bound:g}, so that was taken as a bound. But the corrected "
                f"draws press against it. If it is no bound, {subsets.settings.advice(declare, shift)}."
            )
