"""What a run keeps in its checkpoints."""

from dataclasses import dataclass
from typing import Any

from raybary.common.arrays import Floats
from raybary.common.options import Round
from raybary.inference.correction.hamiltonian import Chains
from raybary.inference.correction.low_rank import LowRank
from raybary.inference.correction.metric import Metric
from raybary.inference.correction.traces import Thinned, Trace
from raybary.inference.correction.tuning import Tuning
from raybary.inference.correction.windows import Window
from raybary.inference.models.part import PartDraws
from raybary.optimal_transport.balance.messages import Moments, Request
from raybary.optimal_transport.solver.descent import Descent
from raybary.optimal_transport.solver.learning import Kept, Learning
from raybary.optimal_transport.solver.settling import Averaging, Replaying, Scoring, Settling
from raybary.optimal_transport.solver.splitting import Sketching, Splitting
from raybary.optimal_transport.solver.state import Finished, Score, State


@dataclass(frozen=True, eq=False)
class RunState:
    model: str = ""
    """The fingerprint of the model's graph, and of the draws that a fit made."""
    size: int = 0
    state: State | None = None
    """Of the barycenter, if the method has one."""
    last_round: tuple[Floats, tuple[Moments, ...]] | None = None
    journal: tuple[tuple[str, Floats], ...] = ()
    """For each round of the correction, a hash of its points and the log densities there. The rest follows."""
    chains: tuple[tuple[str, Chains], ...] = ()
    """The state of each run of chains, by its name."""


@dataclass(frozen=True, eq=False)
class SampledPart:
    """One part of a fit, in a file of its own."""

    draws: PartDraws
    model: dict[str, Any]


_CHAINS = (Chains, Tuning, Window, Metric, LowRank, Trace, Thinned)
_POLICIES = (Splitting, Sketching, Descent, Settling, Averaging, Replaying, Scoring, Learning, Finished)
CLASSES = (RunState, SampledPart, PartDraws, State, Request, Score, Round, Moments, Kept, *_POLICIES, *_CHAINS)
