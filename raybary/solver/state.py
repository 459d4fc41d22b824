"""What is asked of the driver, what it carries from round to round, and what it returns."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from raybary.arrays import Floats
from raybary.options import Round
from raybary.owners.protocol import Ascent, Request


@dataclass(frozen=True, eq=False)
class Problem:
    size: int
    measure_weights: Floats
    """(N,): the paper's λ, summing to 1."""
    seed: int
    iterations: int
    tolerance: float
    ascent: Ascent = "auto"
    batch: int | None = None
    init: Floats | None = None
    """(size, D): where to start, in place of growing from one point."""
    fixed: int = 0
    """How many of the first points of `init` stay where they are. The others are the paper's set S."""

    def stream(self, number: int) -> np.random.Generator:
        """The driver's random numbers for one round."""
        return np.random.default_rng([self.seed, number])


@dataclass(frozen=True, eq=False)
class Score:
    """A set of points, and how far it is from each measure."""

    points: Floats
    cost: float
    """The part of the objective that is not the distance between the measures' means."""
    distances: Floats
    errors: Floats


@dataclass(frozen=True, eq=False)
class State:
    """With the owners' last moments, all that a resumed run needs."""

    request: Request
    """The next ascent."""
    best: Score
    """What the run would return now. Its cost is infinite until there is such a thing."""
    move: Floats
    """From the last points to their snap."""
    cost: float = np.inf
    """Of the last points."""
    snaps: int = 0
    """How many there have been at full size."""
    phase: Literal["moving", "closing"] = "moving"
    rounds_in_phase: int = 0
    converged: bool = False
    balanced: bool = True
    """Whether every ascent behind the last snap reached balance."""
    finished: bool = False
    history: tuple[Round, ...] = ()

    def moved_to(self, points: Floats, parents: Floats | None = None, **changes: Any) -> "State":
        """The state whose next ascent is on these points."""
        parents = points if parents is None else parents
        request = replace(self.request, number=self.request.number + 1, points=points, parents=parents, **changes)
        return replace(self, request=request)


@dataclass(frozen=True, eq=False)
class Solution:
    points: Floats
    objective: float
    objective_error: float
    distances: Floats
    converged: bool
    history: list[Round]
    warnings: list[str]
