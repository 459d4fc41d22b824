"""What passes between the driver and a measure. No message grows with the draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from raybary.common.arrays import Floats, Integers
from raybary.optimal_transport.ascent import Cloud

Ascent = Literal["auto", "exact", "momentum"]
Solver = Literal["newton", "paths", "simplex"]


@dataclass(frozen=True, eq=False)
class Spread:
    """Where a prepared measure lies. Its owner works relative to `mean`."""

    mean: Floats
    extent: float
    """How far from the mean a coordinate gets."""
    sampled: bool


@dataclass(frozen=True, eq=False)
class Request:
    """One round's question. An owner's answer depends on this, its measure, the seed and its last `Moments` alone."""

    number: int
    """Counted from 0."""
    points: Floats
    """(m, D), relative to `centre`."""
    centre: Floats
    quotas: Integers
    """(m,): how many of the final points each one stands for, and so its share of the mass."""
    parents: Floats
    """Where the last round's points went. They are `points`, unless they were then split. Empty for a fresh start."""
    ascent: Ascent
    batch: int
    """How many fresh draws a sampler takes."""
    stage: Literal["rough", "splitting", "full", "final", "learning", "probing", "clustering"] = "full"
    """The first two settle for near balance, and the final one measures the objective. The rest are for free masses."""
    masses: Floats | None = None
    """(m,), if they are not as the quotas are."""
    tilt: Floats | None = None
    """(m,): what a probe subtracts from the potentials. With none, its cells are the centroids' Voronoi cells."""
    replay: int | None = None
    """The round whose draws a sampler takes again, in place of fresh ones."""

    @property
    def amounts(self) -> Floats | Integers:
        return self.quotas if self.masses is None else self.masses

    @cached_property
    def cells(self) -> Cloud:
        """Owners in one process share it, and with it its cached properties."""
        return Cloud.of(self.points, self.amounts)


@dataclass(frozen=True, eq=False)
class Moments:
    """One round's answer, and all the state that its owner keeps: m(D + 2) numbers, and mD more while splitting."""

    masses: Floats
    """(m,): the paper's a."""
    centroids: Floats
    """(m, D): the paper's b."""
    potentials: Floats
    """(m,): the paper's φ. The driver needs them to restore a lost owner, and to learn masses."""
    axes: Floats
    """(m, D) when splitting or learning: each cell's principal axis, one standard deviation long. Otherwise (0, D)."""
    cost: float
    """W2² with the points taken from their `centre` and the measure from its mean. Only this part can be lowered."""
    distance: float
    """W2² where they really lie."""
    error: float
    """The standard error of `distance`, for a sampler's final round."""
    balanced: bool
    """False if the ascent stopped at its cap."""
    gaps: bool = False
    """Whether mass had to cross a gap between clusters."""
    solver: Solver = "newton"
    """What finished the ascent. Augmenting paths are slower than Newton's steps, and the simplex is slower again."""
