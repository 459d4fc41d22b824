"""After a fit, the rows are taken in blocks, so that no process holds a matrix of all the draws by all the rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.models.draws import Draws
from raybary.inference.models.fitted import Fitted

_NUMBERS = 2**23  # in a block's matrix of draws by rows


class After(NamedTuple):
    """What the blocks are made for."""

    draws: Draws
    """A few of them."""
    size: int
    """The number of all the draws."""
    fitted: Fitted | None

    @property
    def block_rows(self) -> int:
        return max(_NUMBERS // self.size, 64)

    def split(self, rows: int) -> list[Integers]:
        """Into blocks of nearly one length."""
        return np.array_split(np.arange(rows), -(-rows // self.block_rows))


class Pointwise(NamedTuple):
    logs: Sequence[Floats]
    """(draws, rows): the log likelihoods, for each table of rows that the model has."""
    total: Floats
    """(draws,): the block's share of the log likelihood that was fitted, but for a constant."""


class LikelihoodBlock(ABC):
    @abstractmethod
    def pointwise(self, draws: Draws) -> Pointwise: ...


class Outcome(NamedTuple):
    samples: Floats
    """(draws, rows, ...)."""
    mean: Floats | None = None
    """(rows, ...): the average of the conditional means, which is more precise than that of the samples."""


class Predicted(NamedTuple):
    outcomes: dict[str, Outcome]
    new_groups: Sequence[str] = ()
    """Such as "county 'Polk'"."""


class PredictiveBlock(ABC):
    @abstractmethod
    def simulate(self, draws: Draws, rng: np.random.Generator) -> Predicted:
        """One outcome of each row for each draw."""
