"""What an owner is given, and what it says of its measure."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from raybary.measures import About, Circles, Frame, Table
from raybary.storage.formats import AsDraws, AsPoints

Transform = Callable[[Table], Table] | None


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
    use: AsDraws | AsPoints
    storage_options: dict[str, Any] | None
    circles: Circles = field(default_factory=dict)
    """Its periodic columns, once it is known where to cut them."""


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
    log_densities: str | None = None
    """The fingerprint of those that its sampler stored."""
    about: About = field(default_factory=About)
    frame: Frame | None = None
    """If it is a grid."""


def spaced(count: int, most: int) -> list[int]:
    return sorted({round(step * (count - 1) / max(most - 1, 1)) for step in range(most)})
