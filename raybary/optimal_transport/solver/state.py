"""What is asked of the driver, what it carries from round to round, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.options import Round
from raybary.optimal_transport.balance.messages import Ascent, Moments, Request

_POWER_STEPS = 3


@dataclass(frozen=True, eq=False)
class Problem:
    size: int
    weights: Floats
    """(N,): the paper's λ, summing to 1."""
    iterations: int
    tolerance: float
    ascent: Ascent = "auto"
    batch: int | None = None
    init: Floats | None = None
    """(size, D): where to start, in place of growing from one point."""
    fixed: int = 0
    """How many of the first points of `init` stay where they are. The others are the paper's set S."""
    sketch: bool = False
    """Whether only the points' shape will be used, and not the objective."""
    masses: Floats | None = None
    """(size,), summing to 1, if they are not equal."""
    free: bool = False
    """Whether the masses are to be learned, starting from those."""

    def weighted_mean(self, values: Floats) -> float:
        return float(sum(self.weights * values))  # in order, so that a zero weight changes no bit

    def weighted_arrays(self, arrays: Sequence[Floats]) -> Floats:
        """The weighted mean of one array from each measure."""
        return np.sum([weight * array for weight, array in zip(self.weights, arrays, strict=True)], axis=0)


@dataclass(frozen=True, eq=False)
class Score:
    """A set of points, and how far it is from each measure."""

    points: Floats
    cost: float
    """The part of the objective that is not the distance between the measures' means."""
    distances: Floats
    errors: Floats
    masses: Floats | None
    centroids: tuple[Floats, ...]
    """Of each measure's cells, relative to its mean."""


class Snap(NamedTuple):
    """What a round found, from which a policy decides on the next."""

    request: Request
    moments: Sequence[Moments]
    score: Score  # of the request's points
    points: Floats  # where the snap takes them

    def ask(self, points: Floats, **changes: Any) -> Request:
        """The next request, on these points."""
        return replace(self.request, number=self.request.number + 1, points=points, **{"parents": points, **changes})

    def mostly_exact(self, problem: Problem) -> bool:
        """Whether most of the ascents were exact or met gaps, which makes a round slow."""
        slow = [cells.gaps or cells.solver != "newton" for cells in self.moments]
        return problem.weighted_mean(np.array(slow)) > 0.501

    def gains_little(self, step: Floats, tolerance: float) -> bool:
        """A step towards the snap lowers the objective by about its mean square."""
        return bool(np.vdot(step, step) / len(step) <= tolerance * max(self.score.cost, 0.0))

    def common_axes(self, weights: Floats) -> Floats:
        """For each cell, the principal axis of its axes in all measures. An axis has no sign, so no mean will do."""
        measures = zip(weights, self.moments, strict=True)
        axes = np.stack([weight**0.5 * cells.axes for weight, cells in measures if weight])
        unit = np.abs(axes).max() or 1.0
        axes /= unit
        common = axes[np.einsum("jid,jid->ji", axes, axes).argmax(axis=0), np.arange(axes.shape[1])]
        for _ in range(_POWER_STEPS):
            along = np.einsum("jid,id->ji", axes, common)
            along /= np.maximum(np.sqrt(np.einsum("ji,ji->i", along, along)), 1e-300)
            common = np.einsum("jid,ji->id", axes, along)
        return unit * common


@dataclass(frozen=True, eq=False)
class Finished:
    best: Score
    converged: bool
    balanced: bool = True
    """Whether every ascent behind the last snap reached balance."""


class Policy(Protocol):
    """How the points move. It is a small frozen state, and `step` returns the next one with its request."""

    @property
    def snaps(self) -> int:
        """How many there have been at full size."""

    def step(self, snap: Snap, problem: Problem) -> "Step": ...


Step = tuple[Policy | Finished, Request]


@dataclass(frozen=True, eq=False)
class State:
    """With the owners' last moments, all that a resumed run needs."""

    policy: Policy | Finished
    request: Request
    """The next ascent."""
    history: tuple[Round, ...] = ()


@dataclass(frozen=True, eq=False)
class Solution:
    points: Floats
    objective: float
    objective_error: float
    distances: Floats
    converged: bool
    history: list[Round]
    warnings: list[str]
    masses: Floats
    centroids: Floats
    """(N, size, D): where each point's cell lies in each measure. Empty for a sketch, which has no maps."""
