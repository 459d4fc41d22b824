"""How the points move when only their shape will be used: rough rounds, for as long as they still change it."""

from dataclasses import dataclass, replace

from raybary.optimal_transport.balance.messages import Request
from raybary.optimal_transport.solver.snap import gains_little
from raybary.optimal_transport.solver.state import Finished, Problem, Snap, Step

_LENIENCY = 200  # in tolerances


@dataclass(frozen=True)
class Sketching:
    snaps: int = 0

    @classmethod
    def init(cls, request: Request) -> Step:
        return cls(), replace(request, stage="rough")

    def step(self, snap: Snap, problem: Problem) -> Step:
        converged = gains_little(snap.points - snap.request.points, snap, _LENIENCY * problem.tolerance)
        if converged or self.snaps + 1 == problem.iterations:
            return Finished(replace(snap.score, points=snap.points), converged), snap.request
        return Sketching(self.snaps + 1), snap.ask(snap.points)
