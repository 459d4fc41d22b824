"""All that the driver knows of owners: what it may ask, and what comes back. No message grows with the draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeVar

from raybary.arrays import Floats, Integers
from raybary.measures.table import Table

T = TypeVar("T")
Ascent = Literal["auto", "exact", "momentum"]


@dataclass(frozen=True)
class Assignment:
    """What an owner needs to load its measure, the first time or after a loss."""

    source: Any
    """As the user gave it, with a local path made absolute."""
    label: str
    index: int
    seed: int
    footprint: int
    """The source's bytes, where they are known without loading it, and otherwise 0. Placement balances them."""
    weight_column: bool
    """Whether a column named `weight` holds the masses, rather than a parameter."""
    storage_options: dict[str, Any] | None


@dataclass(frozen=True)
class Description:
    """A loaded measure, as far as the driver sees it."""

    label: str
    names: tuple[str, ...] | None
    dimension: int
    count: int | None
    """How many draws it holds. A sampler has no last one."""
    fingerprint: str
    notes: tuple[str, ...]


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
    """Where the last round's points went. They are `points`, unless they were then split."""
    ascent: Ascent
    batch: int
    """How many fresh draws a sampler takes."""
    stage: Literal["rough", "splitting", "full", "final"]
    """The first two settle for near balance, and splitting needs axes too. The final one measures the objective."""


@dataclass(frozen=True, eq=False)
class Moments:
    """One round's answer, and all the state that its owner keeps: m(D + 2) numbers, and mD more while splitting."""

    masses: Floats
    """(m,): the paper's a."""
    centroids: Floats
    """(m, D): the paper's b."""
    weights: Floats
    """(m,): the paper's φ. The driver does not use them: they travel so that a lost owner can be restored."""
    axes: Floats
    """(m, D) when splitting: each cell's principal axis, one standard deviation long. Otherwise (0, D)."""
    cost: float
    """W2² with the points taken from their `centre` and the measure from its mean. Only this part can be lowered."""
    distance: float
    """W2² where they really lie."""
    error: float
    """The standard error of `distance`, for a sampler's final round."""
    balanced: bool
    """False if the ascent stopped at its cap."""


class Owners(ABC):
    """One `Owner` for each measure, wherever they are hosted. A host implements `call` and `close`."""

    def __init__(self, assignments: Sequence[Assignment]) -> None:
        self.assignments = assignments
        # What a replacement needs after `load`: `prepare(transforms[j])`, then `restore(points, moments[j])`.
        self.transforms: Sequence[Callable[[Table], Table] | None] | None = None
        self.last_round: tuple[Floats, Sequence[Moments]] | None = None
        self.descriptions: list[Description] = []

    @abstractmethod
    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every `Owner`, the j-th with `arguments[j]`, and return the answers in that order."""

    @abstractmethod
    def close(self) -> None:
        """Let go of every thread, actor and process that the host started."""

    def load(self) -> list[Description]:
        self.descriptions = self.call("load", [()] * len(self.assignments))
        return self.descriptions

    def inspect(self, questions: Sequence[Callable[[Table], T]]) -> list[T]:
        """Ask each owner something about its table as loaded. A sampler's table is one fixed batch of draws."""
        return self.call("inspect", [(question,) for question in questions])

    def prepare(self, transforms: Sequence[Callable[[Table], Table] | None]) -> list[Spread]:
        """Have each owner take its transformed table as its measure. None takes the measure as it is."""
        spreads = self.call("prepare", [(transform,) for transform in transforms])
        self.transforms, self.last_round = transforms, None
        return spreads

    def previews(self, count: int) -> list[Floats]:
        """A few draws of each of the first `count` measures, for the report's pictures."""
        return self.call("preview", [(index < count,) for index in range(len(self.assignments))])[:count]

    def ascend(self, request: Request) -> list[Moments]:
        moments = self.call("ascend", [(request,)] * len(self.assignments))
        self.last_round = (request.points, moments)
        return moments

    def restore(self, points: Floats, moments: Sequence[Moments]) -> None:
        """Put every owner back to where it was after the round at `points` that gave `moments`."""
        self.call("restore", [(points, one) for one in moments])
        self.last_round = (points, moments)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
