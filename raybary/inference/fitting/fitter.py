"""What `fit` needs of a model, whether a library's or written by hand."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.model_density import ModelDensity
from raybary.inference.fitting.sampled import Sampled
from raybary.inference.models.data import Facts, Share, shared_groups
from raybary.inference.steps import Corrected, Settings, Subsets
from raybary.measures.table import Table
from raybary.owners.protocol import Owners, Question


class Shown(NamedTuple):
    """The combined draws, as the user sees them."""

    names: list[str]
    corrected: Corrected
    quantiles: Floats  # (subsets, levels, D)
    dimensions: dict[str, list[str]]
    left_out: list[str]


class Fitter(ABC):
    """In the driver. Call `prepare`, ask the `question`s, and then call `study` and `show`."""

    def __init__(
        self, owners: Owners, shares: Sequence[Share], size: int | None, parameters: tuple[str, ...] | None, seed: int
    ) -> None:
        self.owners, self.shares, self.parameters, self.seed = owners, shares, parameters, seed
        self.labels, self.by, self._size = [share.part.label for share in shares], shares[0].by, size
        self.local = self.by is not None
        self.notes: list[str] = []
        self.fingerprints: list[str] = owners.hold([self._holder(share) for share in shares])
        self.facts: list[Facts] = owners.ask(methodcaller("facts"))
        self.notes += shared_groups(self.facts, self.labels, self.by)

    @property
    def settings(self) -> Settings:
        """Powered parts are as narrow as the answer, so it takes few rounds to correct them.

        But a power would also narrow a group's effects and bias their spread. With those, only the prior is shared out.
        """
        rows = [one.rows or 0 for one in self.facts]
        given: Any = (self._size, rows if all(rows) else None, None, None, "barycenter", "product", None)
        return replace(
            Settings("plain" if self.local else "powered", *given).checked(len(rows)), model=True, fitted=True
        )

    def question(self, index: int) -> Question:
        """The one that makes a part's draws."""
        weight = float(self.settings.weights[index])
        powers = (1.0, weight) if self.local else (1 / weight, 1.0)
        return methodcaller("sample", *powers, (self.seed, 3, index))

    @abstractmethod
    def _holder(self, share: Share) -> Any:
        """Makes what an owner holds."""

    @abstractmethod
    def prepare(self, earlier: Sequence[dict[str, Any]]) -> list[str] | None:
        """Check all that can be checked before sampling, and return the model's fingerprint with each part if it can.

        `earlier` is the record of the inputs of the result in `out`, if there is one.
        """

    @abstractmethod
    def still_valid(self, stored: Sequence[Sampled | None]) -> list[Sampled | None]:
        """Those of an unfinished run's draws that this model would give too."""

    @abstractmethod
    def tables(self, parts: Sequence[Sampled]) -> list[Table]:
        """The draws to combine."""

    @abstractmethod
    def study(self, parts: Sequence[Sampled]) -> tuple[Subsets, ModelDensity | None]: ...

    @abstractmethod
    def show(self, subsets: Subsets, corrected: Corrected, parts: Sequence[Sampled]) -> Shown: ...

    def record(self, parts: Sequence[Sampled]) -> dict[str, Sequence[Any]]:
        """What the result keeps of each input, to know this model again."""
        return {"model": [one.model for one in parts]}


def only(shown: Shown, columns: Sequence[int]) -> Shown:
    placed = None if shown.corrected.uncorrected is None else np.take(shown.corrected.uncorrected, columns, axis=1)
    corrected = replace(shown.corrected, draws=np.take(shown.corrected.draws, columns, axis=1), uncorrected=placed)
    names = [shown.names[column] for column in columns]
    return shown._replace(names=names, corrected=corrected, quantiles=shown.quantiles[..., columns])
