"""The start: from one point, cut every cell in two until there are enough, with rough rounds in between."""

from dataclasses import dataclass, replace

import numpy as np

from raybary.optimal_transport.ascent import SOFT_DIMENSION
from raybary.optimal_transport.balance.messages import Request
from raybary.optimal_transport.solver.descent import Descent
from raybary.optimal_transport.solver.learning import Learning
from raybary.optimal_transport.solver.settling import Settling
from raybary.optimal_transport.solver.state import Finished, Problem, Snap, Step

# The parent's over-relaxation factor, and a child's offset in the cell's standard deviations. In few dimensions large
# offsets would overlap the neighbours' children, and the next ascent would start far from balance.
_GENTLE, _BOLD = (1.0, 0.7), (1.6, 1.0)
_FEW_POINTS = 16
_EARLY_ROUNDS = 2  # the first cuts decide which parts of the measures meet, and cost little to get right
_COARSE_ROUNDS, _COARSE_SHARE = 8, 4
_CHEAPEST = 128  # a round with fewer points is no quicker
# In many dimensions a point overfits its cell's few samples, and so keeps them. Rough rounds share the samples near
# borders, which frees the point: each gains more than an exact round, in a third of the time.
_ROUNDS_AT_FULL_SIZE = 10
_SOME = 0.3  # of the weight. A measure with gaps has no soft rounds
_EVEN_POINTS = 32
_LENIENCY = 200  # of a sketch, in tolerances


@dataclass(frozen=True)
class Splitting:
    rough_rounds: int
    """How many are left before the next split."""
    snaps = 0

    @classmethod
    def init(cls, request: Request, problem: Problem, rough_rounds: int = 0) -> Step:
        """At full size, with no rough round left, another policy takes over."""
        if rough_rounds or len(request.points) < problem.size:
            return cls(rough_rounds), replace(request, stage="rough" if rough_rounds else "splitting")
        if problem.sketch:
            return Sketching(), replace(request, stage="rough")
        if problem.free and request.batch:
            return Learning.init(request, problem)
        return Settling(request.points[:0]) if request.batch else Descent(), replace(request, stage="full")

    def step(self, snap: Snap, problem: Problem) -> Step:
        if self.rough_rounds:
            no_cheaper = len(snap.points) == problem.size and snap.mostly_exact(problem)
            request = snap.ask(2 * snap.points - snap.request.points)
            return self.init(request, problem, 0 if no_cheaper else self.rough_rounds - 1)
        size, dimension = (request := _split(snap, problem)).points.shape
        if size < problem.size:
            rounds = _EARLY_ROUNDS if size <= _FEW_POINTS else _coarse_rounds(request, problem)
            return self.init(request, problem, rounds)
        gaps = problem.weighted_mean(np.array([cells.gaps for cells in snap.moments])) > _SOME
        soft = dimension >= SOFT_DIMENSION and not (request.batch or problem.sketch or gaps)
        return self.init(request, problem, _ROUNDS_AT_FULL_SIZE * soft)


@dataclass(frozen=True)
class Sketching:
    """When only the points' shape will be used: more rough rounds, for as long as they still change it."""

    snaps: int = 0

    def step(self, snap: Snap, problem: Problem) -> Step:
        converged = snap.gains_little(snap.points - snap.request.points, _LENIENCY * problem.tolerance)
        if converged or self.snaps + 1 == problem.iterations:
            return Finished(replace(snap.score, points=snap.points), converged), snap.request
        return Sketching(self.snaps + 1), snap.ask(snap.points)


def _coarse_rounds(request: Request, problem: Problem) -> int:
    """As many as cost a quarter of a round at full size.

    At full size, points with far to go would leave their small cells each round, so warm starts would fail.
    """
    size, dimension = request.points.shape
    short_moves = problem.sketch or dimension == 1 or np.count_nonzero(problem.weights) == 1
    if short_moves or request.batch:  # on fresh draws, these doubled moves would only pile up noise
        return 0
    return min(problem.size // (_COARSE_SHARE * max(size, _CHEAPEST)), _COARSE_ROUNDS)


def _split(snap: Snap, problem: Problem) -> Request:
    """Share each point's quota between two children, on either side of it along its cell's axis."""
    points, quotas = snap.request.points, snap.request.quotas
    relaxation, reach = _BOLD if points.shape[1] >= SOFT_DIMENSION else _GENTLE
    relaxation = 1.0 if any(cells.gaps for cells in snap.moments) else relaxation
    moved = points + relaxation * (snap.points - points)
    # The uneven level comes early. Then the last split nearly doubles the points, and the levels before it cost less.
    unit = 2 ** ((problem.size - 1) // _EVEN_POINTS).bit_length()
    leaves = -(-quotas // unit) if quotas.max() > unit else quotas
    parents = np.repeat(np.arange(len(quotas)), np.minimum(leaves, 2))
    first = np.diff(parents, prepend=-1) > 0
    first_quotas = (-(-quotas * ((leaves + 1) // 2) // leaves))[parents]
    shares = np.where(first, first_quotas, quotas[parents] - first_quotas)
    # The lighter child goes further, so that the pair's mean is the parent. A single child stays.
    offsets, masses = np.where(first, 2 * reach, -2 * reach) * (1 - shares / quotas[parents]), None
    if problem.masses is not None:  # the first child is the heavier, and an axis points to its cell's longer tail
        masses = np.add.reduceat(np.sort(problem.masses)[::-1], np.cumsum(shares) - shares)
        offsets = np.where(first, -2 * reach, 2 * reach) * (1 - masses / snap.request.amounts[parents])
    children = moved[parents] + offsets[:, None] * snap.common_axes(problem.weights)[parents]
    return snap.ask(children, parents=moved, quotas=shares, masses=masses)
