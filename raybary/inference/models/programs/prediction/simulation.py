"""What each library gives for prediction: its model on some rows, run forwards from the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.backends.translation import Variable
from raybary.inference.models.blocks import Outcome
from raybary.inference.models.draws import Draws


class Simulation(ABC):
    parameters: Mapping[str, Variable]
    """Those whose values it needs."""
    joint: Collection[str] = ()
    """Those whose elements are not independent along the groups' axis, so that a new one cannot be drawn alone."""

    @abstractmethod
    def signatures(self, draws: Draws) -> dict[str, Floats]:
        """(rows, ...) for each outcome, at the first draw: numbers that change if a row's distribution does."""

    @abstractmethod
    def outcomes(self, draws: Draws, rows: slice, rng: np.random.Generator) -> dict[str, Outcome]: ...

    def given(self, draws: Draws) -> dict[str, Floats]:
        """NaN marks the effect of a new group."""
        return {name: draws.arranged(name, variable.labels) for name, variable in self.parameters.items()}

    def grown(self, draws: Draws) -> list[str]:
        return [name for name, array in self.given(draws.first(1)).items() if np.isnan(array).any()]

    def point(self, draws: Draws) -> dict[str, Floats]:
        """The first draw. New groups all get one effect, so that their order does not matter."""
        arrays = self.given(draws.first(1))
        return {name: np.where(np.isnan(x[0]), draws.array(name)[0].mean(), x[0]) for name, x in arrays.items()}


def no_outcome() -> InputError:
    return InputError(
        "The model has no outcome that can be drawn for each row. Write its likelihood as a distribution with obs= or "
        "observed=, and not as a factor or a potential."
    )
