"""The exact ascent as an assignment problem: samples have equal mass, and each cell has an integer capacity.

It uses shortest augmenting paths. Most are short, so its time grows far more slowly with the cells than the simplex's.
The paths use only the candidate lists, so the lists are checked whenever the cells seem balanced.
"""

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers
from raybary.optimal_transport.ascent.compiling.compiler import kernel
from raybary.optimal_transport.ascent.exact import arcs
from raybary.optimal_transport.ascent.exact.paths import Residual, Search, augment_all, empty_search
from raybary.optimal_transport.ascent.neighbours.candidates import renew
from raybary.optimal_transport.ascent.neighbours.cells import Shortlists
from raybary.optimal_transport.ascent.neighbours.lists import Candidates

_ATTEMPTS, _SETBACKS = 16, 8
MAX_PATH_CELLS = 8192  # with more cells, augmenting paths are too slow to move much mass far
MANY_CELLS = 1024  # with more, the simplex is too slow for that, and a wasted attempt or a poor start is costly
_TOLERATED = 512  # samples in wrong cells, which are put right sooner than the work is done again
_REGION = 4  # fewer cells than this are a cluster's fringe, and not a cluster
_LEAP, _FAR_PAST = 3.0, 45.0  # in the spans of a typical list: a step across a gap, and a drop that went too far


def ascend_by_assignment(
    lists: Shortlists, start: Floats, capacities: Integers, widths: Floats | None, wary: bool
) -> tuple[Floats, Indices | None, bool]:
    """The potentials, each sample's cell, and whether mass had to cross a gap.

    If it gives up, the cells are None and the potentials are the best so far. Near balance, only the samples within
    `widths` of a border need move. If it is `wary` of gaps, it checks each long step against all the cells.
    """
    finder, candidates, listed_at = lists.finder, lists.candidates, lists.listed_at
    potentials, size, count = start.copy(), len(start), len(lists.samples)
    assigned, bridges, search = arcs.unassigned(count), arcs.no_bridges(count), empty_search(size)
    widths, span = np.empty(0) if widths is None else widths, _span(candidates, listed_at)
    leap = _LEAP * span if wary or size <= MAX_PATH_CELLS else np.inf
    gaps, setbacks, last, stuck = False, 0, 2 * count, False
    safe, checked = start, False  # the last potentials that passed a check
    for _ in range(_ATTEMPTS + size // 16):
        widths = widths if setbacks < _SETBACKS // 2 else widths[:0]
        graph = arcs.empty_graph(candidates, bridges, capacities, narrow=len(widths) > 0, fresh=assigned.cells[0] < 0)
        surplus, closed = attempt(
            finder.points, finder.outward, candidates, bridges, potentials, widths, assigned, graph, search, leap
        )
        if checked and not surplus:
            return potentials, assigned.cells, gaps
        setbacks, last = setbacks + (surplus > max(0.9 * last, size / 2)), surplus  # much is held up at a gap
        stuck = len(widths) > 0 and 0 < closed < _REGION and not stuck  # its movable samples may just have left
        if not closed:
            misplaced = renew(finder, candidates, listed_at, potentials, assigned.powers)
            wrong = arcs.still_misplaced(candidates, potentials, assigned.powers, misplaced) if misplaced.any() else 0
            if not wrong and not len(widths):
                return potentials, assigned.cells, gaps
        checked, bridges = not closed and wrong <= max(_TOLERATED, size // 16), arcs.with_room(bridges)
        if checked:
            safe = potentials.copy()
        elif (
            not closed
        ):  # A region's potentials dropped past cells that no list had. Go back, and add bridges to those.
            arcs.add_bridges(bridges, misplaced, candidates)
            assigned, leap, gaps, setbacks = arcs.unassigned(count), _LEAP * span, True, setbacks + 1
            potentials = safe.copy()
            renew(finder, candidates, listed_at, potentials, np.full(count, np.inf))
        elif not stuck:
            drop = arcs.lower_region(finder, potentials, search.heap[size - closed :], graph.excess, assigned, bridges)
            fringe = min(closed, size - closed) < max(_REGION, size / 32)
            gaps |= not fringe and abs(drop) > _LEAP * span
            leap = max(leap, 2 * drop) if fringe and size > MANY_CELLS else leap  # or each would cost an attempt
            setbacks += drop < -_FAR_PAST * span
        if setbacks >= _SETBACKS and not (checked or stuck):
            break
    return safe, None, gaps


@kernel
def attempt(
    points: Floats,
    outward: bool,
    lists: Candidates,
    bridges: arcs.Bridges,
    potentials: Floats,
    widths: Floats,
    assigned: arcs.Assignment,
    graph: Residual,
    search: Search,
    leap: float,
) -> tuple[int, int]:
    """Balance the cells as far as the lists allow. Returns the surplus at the start, and what `augment_all` does.

    Writes `bridges`, `potentials`, `assigned`, `graph` and `search`.
    """
    rows, surplus = arcs.fill_graph(points, outward, lists, bridges, potentials, widths, assigned, graph)
    closed = augment_all(potentials, graph, search, leap)
    arcs.read_assignment(graph, rows, potentials, assigned)
    return surplus, closed


def _span(lists: Candidates, listed_at: Floats) -> float:
    """How far above its best cell a typical list is complete."""
    some = slice(None, None, max(1, len(lists.bounds) // 63))
    spans = np.sort(lists.bounds[some] - (lists.costs[some, 0] - listed_at[lists.cells[some, 0]]))
    return float(spans[len(spans) // 2])
