"""Whether the subsets differ by more than a random split of well-modelled data would make them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from raybary.common.arrays import Floats, Integers, Mask
from raybary.inference.preprocessing import Frame, inverse
from raybary.inference.settings import Settings

_CHANCE = 1e-3  # how often each warning is a false alarm, for Gaussian subsets
_CONVENTION_HINT = " Subsets that were powered, but combined as if they were not, look like this too."
_IF_UNCORRECTED = ", and the combined posterior may be off centre and too sure."
_IF_CORRECTED = ". The draws do not depend on the split, but a model that does not fit is too sure on all the data too."
_TOLERATED = 1.5  # with many parameters, a smaller excess is significant yet harmless
_NEAR = 3  # powered subsets that are combined as plain have a disagreement of N, to within this factor


@dataclass(frozen=True, eq=False)
class Agreement:
    disagreement: float
    """Σ λ_j d_jᵀ Σ_j⁻¹ d_j / ((N − 1) D), where d_j is subset j's mean less the product's. Near 1 by chance."""
    distances: Floats
    """(N,): each subset's squared distance from the product of the others. Under the null it is χ²(D)."""
    scores: Floats
    """(N, D): that difference in each parameter, as a z-score."""
    shared: Integers | None = None
    """(N,): how many parameters each subset shares with another, if not all."""
    freedom: int | None = None
    """Of the disagreement, in that case."""

    @property
    def degrees(self) -> tuple[int, Integers]:
        """Of freedom: the disagreement's, and each distance's."""
        subsets, dimension = self.scores.shape
        each = np.full(subsets, dimension) if self.shared is None else self.shared
        return (subsets - 1) * dimension if self.freedom is None else self.freedom, each


def measure_agreement(frame: Frame, present: Mask) -> Agreement:
    """`present` marks the primary parameters that each subset has."""
    subsets, dimension = frame.variances.shape
    if subsets == 1:
        return Agreement(0.0, np.zeros(1), np.zeros((1, dimension)))
    if frame.surplus:
        return _of_separate_runs(frame, present)
    means, weights = frame.means[:, :dimension], frame.weights[:, None, None]
    precisions = frame.precisions * weights
    disagreement = _squared_lengths(means - frame.primary_product.mean, precisions).sum() / ((subsets - 1) * dimension)

    weighted, others = precisions @ means[..., None], inverse(precisions.sum(axis=0) - precisions)
    gaps, spreads = means - (others @ (weighted.sum(axis=0) - weighted))[..., 0], frame.power(1) / weights + others
    directions = frame.pooled.factor[frame.primary, :dimension]
    directions = directions / np.where(frame.pooled.sd > 0, frame.pooled.sd, 1)[frame.primary, None]
    sd = np.sqrt(np.sum(directions @ spreads * directions, axis=-1).clip(min=1e-30))
    return Agreement(float(disagreement), _squared_lengths(gaps, inverse(spreads)), gaps @ directions.T / sd)


def _of_separate_runs(frame: Frame, present: Mask) -> Agreement:
    """A score test. Each run's precision includes the whole prior, so where that matters the test is conservative."""
    (subsets, dimension), weights = frame.variances.shape, frame.weights[:, None, None]
    precisions, covariances = frame.precisions * weights, frame.power(1) / weights
    scores, shared = frame.scores(frame.primary_product.mean), present & (present.sum(axis=0) > 1)
    directions = frame.pooled.factor[frame.primary, :dimension]
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True).clip(min=1e-300)
    total, distances, z_scores = precisions.sum(axis=0), np.zeros(subsets), np.zeros((subsets, dimension))
    for run in np.flatnonzero(shared.any(axis=1)):
        # The other runs say nothing of this one's private parameters. Any precision there leaves the rest as it is.
        common, private = directions[shared[run]], directions[present[run] & ~shared[run]]
        spread = common @ (covariances[run] + inverse(total - precisions[run] + private.T @ private))
        gaps, spread = spread @ scores[run], spread @ common.T
        distances[run] = gaps @ np.linalg.lstsq(spread, gaps)[0]
        z_scores[run, shared[run]] = gaps / np.sqrt(np.diag(spread).clip(min=1e-30))
    freedom = max(int(present.sum()) - dimension, 1)
    disagreement = float(_squared_lengths(scores, covariances).sum() / freedom)
    return Agreement(disagreement, distances, z_scores, shared.sum(axis=1).clip(min=1), freedom)


def agreement_warnings(
    agreement: Agreement, labels: Sequence[str], names: Sequence[str], settings: Settings, corrected: bool
) -> Iterator[str]:
    """The warnings. `names` are those of the primary parameters."""
    (subsets, dimension), noun = agreement.scores.shape, settings.advice("subsets", "parts")
    freedom, maybe_powered = agreement.degrees[0], settings.unpowered and not settings.fitted
    if subsets > 1 and agreement.disagreement > max(_TOLERATED, chdtri(freedom, _CHANCE) / freedom):
        subset, column = divmod(int(np.abs(agreement.scores).argmax()), dimension)
        yield (
            f"The {noun} disagree more than chance allows: their disagreement is {agreement.disagreement:.3g}, where "
            f"about 1 is expected, and {labels[subset]} stands out most, in {names[column]!r}. The model may not fit "
            f"the data, {settings.advice('some columns may not be parameters, ', '')}or the split may not be random"
            f"{_IF_CORRECTED if corrected else _IF_UNCORRECTED}"
        ) + _CONVENTION_HINT * (maybe_powered and 1 / _NEAR < agreement.disagreement / subsets < _NEAR)
    if (outlier := _outlier(agreement)) is not None:
        column = int(np.abs(agreement.scores[outlier]).argmax())
        yield (
            f"{labels[outlier]} is far from the rest of the {noun}, most of all in {names[column]!r}, by "
            f"{abs(agreement.scores[outlier, column]):.1f} times what chance would give. Check its data"
            f"{settings.advice(' and that its chains converged', '')}."
        )


def _outlier(agreement: Agreement) -> int | None:
    """A subset that is an outlier, jointly or in one parameter, even given the disagreement among the others."""
    subsets, (freedom, dimension) = len(agreement.scores), agreement.degrees
    if subsets < 3:
        return None
    # Leaving a subset out lowers the total χ² by just its distance.
    total = agreement.disagreement * freedom
    others = ((total - agreement.distances) / (freedom - dimension).clip(min=1)).clip(min=1)
    chance = _CHANCE / subsets
    together = agreement.distances / np.maximum(chdtri(dimension, chance), 2 * _TOLERATED * dimension)
    alone = np.max(agreement.scores**2, axis=1) / (_TOLERATED * chdtri(1, chance / dimension))
    excess = np.maximum(together, alone) / others
    return int(excess.argmax()) if excess.max() > 1 else None


def _squared_lengths(vectors: Floats, precisions: Floats) -> Floats:
    return np.sum(vectors * (precisions @ vectors[..., None])[..., 0], axis=1)
