"""Columns as they were read, before any is chosen or checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from raybary.arrays import Floats
from raybary.errors import InputError


def _row(index: int) -> str:
    return f"row {index}"


@dataclass(frozen=True, eq=False)
class Table:
    """A NaN matters only in a column that is used, so choosing (`select`) comes before checking (`checked`)."""

    label: str
    """What messages call it: a file's name, or "measure 2"."""
    values: Floats
    """(n, D), C-ordered."""
    names: tuple[str, ...] | None = None
    masses: Floats | None = None
    """(n,), in any unit. None means equal."""
    chains: tuple[int, ...] = ()
    """The lengths of the chains, whose rows follow each other. Empty means one chain."""
    notes: tuple[str, ...] = ()
    """Doubts about the source, as whole sentences that name it. They become the result's warnings."""
    locate: Callable[[int], str] = field(default=_row, repr=False)
    """Where a user finds a row: "line 412"."""

    def select(self, names: Sequence[str]) -> Self:
        """These columns, in this order."""
        column = {name: index for index, name in enumerate(self.names or ())}
        values = np.ascontiguousarray(self.values[:, [column[name] for name in names]])
        return replace(self, values=values, names=tuple(names))

    def checked(self) -> Self:
        """Itself if it is a measure, and otherwise an InputError that names the row and the remedy."""
        if not np.isfinite(self.values).all():
            row = int(np.argwhere(~np.isfinite(self.values))[0, 0])
            raise InputError(f"{self.label}, {self.locate(row)}: a value is not finite. Remove that row.")
        return self
