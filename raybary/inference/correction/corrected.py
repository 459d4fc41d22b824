"""What every corrector needs of its run, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.adapted import Adapted
from raybary.inference.settings import DensitySource
from raybary.inference.statistics.evidence import LogEvidence

Corrector = Literal["importance sampling", "Hamiltonian Monte Carlo"]


class Failure(str):
    """A warning which means that the draws cannot be trusted as the posterior."""


class Host(Protocol):
    def say(self, text: str) -> None: ...

    def update(self, text: str) -> None:
        """Like `say`, for what comes too often for a log."""

    def journal(self, log_density: Callable[[Floats], Floats], points: Floats) -> Floats:
        """Evaluate the density, or give back the values that an interrupted run got at these points."""

    def remember(self, name: str, state: Any) -> None:
        """Keep a sampler's state for the checkpoint."""

    def recall(self, name: str) -> Any:
        """The state at which an interrupted run stopped, or None."""


@dataclass(frozen=True, eq=False)
class Corrected:
    draws: Floats
    source: DensitySource = "none"
    effective_size: float | None = None
    uncorrected: Floats | None = None
    """The draws before the correction, if there were any."""
    generated: Sequence[int] = ()
    """Columns that the density does not depend on. They have yet to be computed from the parameters."""
    warnings: list[str] = field(default_factory=list)
    corrector: Corrector | None = None
    chains: int = 0
    """If the draws are Markov chains, one after another. A few rows that do not divide evenly come last."""
    divergent: Sequence[int] = ()
    """The rows whose chains diverged since their previous rows."""
    from_warm_up: bool = False
    """Whether the chains did without a mode."""
    adapted: Adapted | None = None
    log_densities: Floats | None = None
    """Of the posterior at the draws, in the draws' own coordinates."""
    evidence: LogEvidence | None = None
    """The log of that density's integral."""
    evidence_note: str = ""

    @property
    def converged(self) -> bool:
        return not any(isinstance(warning, Failure) for warning in self.warnings)

    @property
    def moves(self) -> Floats | None:
        """(D,): the change in each mean, in corrected standard deviations."""
        sd = np.where(np.ptp(self.draws, axis=0) > 0, self.draws.std(axis=0), np.inf)
        return None if self.uncorrected is None else (self.draws.mean(axis=0) - self.uncorrected.mean(axis=0)) / sd
