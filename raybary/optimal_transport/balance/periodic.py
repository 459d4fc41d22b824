"""Whether a plan that is optimal on the lines of cut circles is optimal on the circles too."""

import itertools

import numpy as np

from raybary.common.arrays import Floats
from raybary.measures import Circles
from raybary.optimal_transport.balance.transport import Solved, highest_potentials

_MOST_STEPS = 1000
_MOST_CIRCLES = 6  # each doubles the work
_ROUNDING = 1e-12  # of a squared period


def crossable(circles: Circles) -> Circles:
    """Those on which some shortest way might cross the cut."""
    return {column: circle for column, circle in circles.items() if circle.gap < 0.5}


def potentials_on_circles(points: Floats, rows: Floats, solved: Solved, circles: Circles) -> Floats | None:
    """Potentials that prove it, since under them no row prefers a point across a cut. None if none are found.

    Where the rows fall into clusters, the potentials are not unique. The Bellman-Ford algorithm lowers them as far as
    the rows force it to, and never ends if a better plan exists.
    """
    if not (circles := crossable(circles)) or len(circles) > _MOST_CIRCLES:
        return None if circles else solved.potentials
    columns, centre, cells = list(circles), points.mean(axis=0), solved.plan.row
    periods, cuts = np.array([(circle.period, circle.cut) for circle in circles.values()]).T
    rows = rows[solved.plan.col]
    turns = np.zeros_like(rows)  # to each row's copy beyond the nearer end
    turns[:, columns] = np.where(rows[:, columns] < cuts + periods / 2, periods, -periods)
    points, rows = points - centre, rows - centre
    ways = itertools.product(*((0, 1) if column in circles else (0,) for column in range(rows.shape[1])))
    copies = np.vstack([rows + turns * crossed for crossed in ways])
    costs, potentials = np.sum((points[cells] - rows) ** 2, axis=1), solved.potentials
    tolerance = _ROUNDING * periods.max() ** 2 + 1e-9 * solved.cost
    for _ in range(min(len(points), _MOST_STEPS) + 1):
        allowed = highest_potentials(points, copies, np.resize(costs - potentials[cells], len(copies)))
        if np.all(allowed >= potentials - tolerance):
            return potentials
        potentials = np.minimum(potentials, allowed)
    return None
