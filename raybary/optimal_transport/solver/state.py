"""What is asked of the driver, what it carries from round to round, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from raybary.common.arrays import Floats
from raybary.common.options import Round
from raybary.optimal_transport.balance.messages import Ascent, Moments, Request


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
