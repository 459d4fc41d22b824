"""The exact ascent as an assignment problem: samples have equal mass, and each cell has an integer capacity.

It uses shortest augmenting paths. Most are short, so its time grows far more slowly with the cells than the simplex's.
The paths use only the candidate lists, so the lists are checked whenever the cells seem balanced.
"""

from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers
from raybary.optimal_transport.ascent.compiling.compiler import kernel, ranked, routine
from raybary.optimal_transport.ascent.exact import arcs
from raybary.optimal_transport.ascent.exact.paths import augment_all, empty_search
from raybary.optimal_transport.ascent.neighbours.candidates import Finder, renew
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
    potentials, cells = start.copy(), np.empty(len(lists.samples), np.int32)
    widths, wary = np.empty(0) if widths is None else widths, wary or len(start) <= MAX_PATH_CELLS
    compiled: Any = _ascend
    ascend = compiled if lists.finder.threads == 1 else compiled.py_func  # only Python can share a pass among threads
    done, gaps = ascend(lists.finder, lists.candidates, lists.listed_at, potentials, capacities, widths, wary, cells)
    return potentials, cells if done else None, bool(gaps)


@routine
def _ascend(
    finder: Finder,
    lists: Candidates,
    listed_at: Floats,
    potentials: Floats,
    capacities: Integers,
    widths: Floats,
    wary: bool,
    cells: Indices,
) -> tuple[bool, bool]:
    """Whether it is done, and whether it met a gap. Writes the lists, `potentials`, and the samples' `cells`."""
    size, assigned, bridges = len(potentials), arcs.unassigned(cells), arcs.no_bridges(len(cells))
    search, span = empty_search(size), _span(lists, listed_at, assigned.powers)
    leap, gaps, setbacks, last, stuck = _LEAP * span if wary else np.inf, False, 0, 2 * len(cells), False
    safe, checked = potentials.copy(), False  # the last potentials that passed a check
    for _ in range(_ATTEMPTS + size // 16):
        widths = widths if setbacks < _SETBACKS // 2 else widths[:0]
        graph, surplus = arcs.residual_graph(finder, lists, bridges, potentials, capacities, widths, assigned)
        if checked and not surplus:
            return True, gaps
        setbacks, last = setbacks + (surplus > max(0.9 * last, size / 2)), surplus  # much is held up at a gap
        closed = augment_all(potentials, graph, search, leap)
        arcs.read_assignment(graph, potentials, assigned)
        checked, bridges = False, arcs.with_room(bridges)
        stuck = len(widths) > 0 and 0 < closed < _REGION and not stuck  # its movable samples may just have left
        if stuck:
            continue
        if closed:
            region = search.heap[size - closed :]
            drop = arcs.lower_region(finder, potentials, region, graph.excess, cells, assigned.powers, bridges)
            fringe = min(closed, size - closed) < max(_REGION, size / 32)
            gaps |= not fringe and abs(drop) > _LEAP * span
            leap = max(leap, 2 * drop) if fringe and size > MANY_CELLS else leap  # or each would cost an attempt
            setbacks += drop < -_FAR_PAST * span
        else:
            misplaced = renew(finder, lists, listed_at, potentials, assigned.powers)
            wrong = arcs.still_misplaced(lists, potentials, assigned.powers, misplaced)
            if not wrong and not len(widths):
                return True, gaps
            if wrong <= max(_TOLERATED, size // 16):
                safe, checked = potentials.copy(), True
                continue
            # A region's potentials dropped past cells that no list had. Go back, and add bridges to those.
            arcs.add_bridges(bridges, misplaced, lists)
            assigned, leap, gaps, setbacks = arcs.unassigned(cells), _LEAP * span, True, setbacks + 1
            _copy(safe, potentials)
            renew(finder, lists, listed_at, potentials, np.full(len(cells), np.inf))
        if setbacks >= _SETBACKS:
            break
    _copy(safe, potentials)
    return False, gaps


@kernel
def _span(lists: Candidates, listed_at: Floats, spans: Floats) -> float:
    """How far above its best cell a typical list is complete. Writes `spans`, as scratch."""
    count = 0
    for sample in range(0, len(spans), max(1, len(spans) // 63)):
        spans[count] = lists.bounds[sample] - (lists.costs[sample, 0] - listed_at[lists.cells[sample, 0]])
        count += 1
    return ranked(spans[:count], count // 2)


@kernel
def _copy(source: Floats, target: Floats) -> None:
    """Writes `target`. Numba takes seconds to compile an assignment to a slice."""
    for place in range(len(source)):
        target[place] = source[place]
