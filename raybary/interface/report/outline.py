"""Which of a posterior's columns the summary and the report show in full, and which they abridge."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.storage.formats.columns.elements import elements_of

FEW_COLUMNS = 100  # a result with no more is shown whole, in its own order
MOST_SHORT = 30  # elements of a variable that is shown in full in a wider result
MOST_ROWS = 1000  # of short variables
MOST_LONG = 20  # variables that are described


class LongVariable(NamedTuple):
    name: str
    columns: Integers

    def by_mean(self, means: Floats) -> Integers:
        return self.columns[np.argsort(means[self.columns], kind="stable")]

    def extremes(self, means: Floats, count: int) -> list[int]:
        """The columns with the `count` lowest and the `count` highest means, in rising order."""
        ordered = self.by_mean(means).tolist()
        return ordered[:count] + ordered[-count:]

    def worst(self, diagnostics: Mapping[str, Floats], count: int) -> list[int]:
        """The columns with the largest R-hats, and those with the least bulk effective sizes. Constants have none."""
        if not diagnostics:
            return []
        columns = self.columns[~np.isnan(diagnostics["ess_bulk"][self.columns])]
        keys = -diagnostics["r_hat"][columns], diagnostics["ess_bulk"][columns]
        worst = [column for key in keys for column in columns[key.argsort(kind="stable")[:count]].tolist()]
        return list(dict.fromkeys(worst))

    def convergence(self, diagnostics: Mapping[str, Floats]) -> str:
        """A sentence, or nothing if the draws are not chains."""
        if not diagnostics or np.isnan(least := np.fmin.reduce(diagnostics["ess_bulk"][self.columns])):
            return ""
        largest = np.fmax.reduce(diagnostics["r_hat"][self.columns])
        return f"Least effective size {least:,.0f}, largest R-hat {largest:.3f}."


class Outline(NamedTuple):
    short: list[int]
    """The short variables' columns. In a wide result the shortest come first, as hyperparameters are among those."""
    long: list[LongVariable]

    @property
    def columns(self) -> list[int]:
        """All of them, the short variables' first."""
        return self.short + [column for variable in self.long for column in variable.columns.tolist()]


def outline_of(names: Sequence[str], dimensions: Mapping[str, Sequence[str]] | None = None) -> Outline:
    if len(names) <= FEW_COLUMNS:
        return Outline(list(range(len(names))), [])
    variables = {name: [column for _, column in members] for name, members in elements_of(names, dimensions).items()}
    short = sorted((columns for columns in variables.values() if len(columns) <= MOST_SHORT), key=len)
    long = [LongVariable(name, np.array(columns)) for name, columns in variables.items() if len(columns) > MOST_SHORT]
    return Outline([column for columns in short for column in columns], long)
