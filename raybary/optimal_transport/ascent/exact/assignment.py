"""The exact ascent for samples of one mass, where each cell seats a whole number of them.

It moves samples along chains. Most are short, so its time grows far more slowly with the cells than the simplex's does.
The chains see only the lists, so the lists are checked whenever the cells seem balanced.
"""

from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Indices, Integers
from raybary.optimal_transport.ascent.compiling.compiler import kernel, routine
from raybary.optimal_transport.ascent.compiling.quantiles import ranked
from raybary.optimal_transport.ascent.exact.arcs import homeless, seated, still_misplaced, unseat
from raybary.optimal_transport.ascent.exact.bridges import lower_region, no_bridges, show_ways, with_room
from raybary.optimal_transport.ascent.exact.paths import empty_search, settle
from raybary.optimal_transport.ascent.neighbours.candidates import Finder, renew
from raybary.optimal_transport.ascent.neighbours.cells import Shortlists
from raybary.optimal_transport.ascent.neighbours.lists import Candidates

_ATTEMPTS, _SETBACKS = 16, 8
LONG_WAYS = 8192  # with more cells, augmenting paths are too slow to move much mass far
MANY_CELLS = 1024  # with more, the simplex is too slow for that, and a wasted attempt or a poor start is costly
_BEARABLE = 512  # samples in wrong cells, which are put right sooner than the work is done again
_REGION = 4  # fewer cells than this are an outskirt, and not a cluster
_LEAP, _FAR_PAST = 3.0, 45.0  # in the spans of a typical list: a step across a gap, and a fall that went too far


def ascend_by_seating(
    lists: Shortlists, start: Floats, capacities: Integers, widths: Floats | None, wary: bool
) -> tuple[Floats, Indices | None, bool]:
    """The potentials, each sample's cell, and whether mass had to cross a gap.

    If it gives up, the cells are None and the potentials are the best so far. Near balance, only the samples within
    `widths` of a border need move. If it is `wary` of gaps, it checks each long step against all the cells.
    """
    potentials, homes = start.copy(), np.empty(len(lists.samples), np.int32)
    widths, wary = np.empty(0) if widths is None else widths, wary or len(start) <= LONG_WAYS
    compiled: Any = _ascend
    ascend = compiled if lists.finder.threads == 1 else compiled.py_func  # only Python can share a pass among threads
    done, gaps = ascend(lists.finder, lists.found, lists.listed_at, potentials, capacities, widths, wary, homes)
    return potentials, homes if done else None, bool(gaps)


@routine
def _ascend(
    finder: Finder,
    found: Candidates,
    listed_at: Floats,
    potentials: Floats,
    capacities: Integers,
    widths: Floats,
    wary: bool,
    cells: Indices,
) -> tuple[bool, bool]:
    """Whether it is done, and whether it met a gap. Writes the lists, `potentials`, and the samples' `cells`."""
    size, homes, bridges = len(potentials), homeless(cells), no_bridges(len(cells))
    search, span = empty_search(size), _span(found, listed_at, homes.powers)
    leap, gaps, setbacks, last, stuck = _LEAP * span if wary else np.inf, False, 0, 2 * len(cells), False
    safe, checked = potentials.copy(), False  # the last potentials that passed a check
    for _ in range(_ATTEMPTS + size // 16):
        widths = widths if setbacks < _SETBACKS // 2 else widths[:0]
        seats, surplus = seated(finder, found, bridges, potentials, capacities, widths, homes)
        if checked and not surplus:
            return True, gaps
        setbacks, last = setbacks + (surplus > max(0.9 * last, size / 2)), surplus  # much is held up at a gap
        closed = settle(potentials, seats, search, leap)
        unseat(seats, potentials, homes)
        checked, bridges = False, with_room(bridges)
        stuck = len(widths) > 0 and 0 < closed < _REGION and not stuck  # its seats may only have moved away
        if stuck:
            continue
        if closed:
            region = search.heap[size - closed :]
            fall = lower_region(finder, potentials, region, seats.excess, cells, homes.powers, bridges)
            outskirt = min(closed, size - closed) < max(_REGION, size / 32)
            gaps |= not outskirt and abs(fall) > _LEAP * span
            leap = max(leap, 2 * fall) if outskirt and size > MANY_CELLS else leap  # or each would cost an attempt
            setbacks += fall < -_FAR_PAST * span
        else:
            misplaced = renew(finder, found, listed_at, potentials, homes.powers)
            wrong = still_misplaced(found, potentials, homes.powers, misplaced)
            if not wrong and not len(widths):
                return True, gaps
            if wrong <= max(_BEARABLE, size // 16):
                safe, checked = potentials.copy(), True
                continue
            # A region fell past cells that no list showed. Go back, and keep those in view this time.
            show_ways(bridges, misplaced, found)
            homes, leap, gaps, setbacks = homeless(cells), _LEAP * span, True, setbacks + 1
            _copy(safe, potentials)
            renew(finder, found, listed_at, potentials, np.full(len(cells), np.inf))
        if setbacks >= _SETBACKS:
            break
    _copy(safe, potentials)
    return False, gaps


@kernel
def _span(found: Candidates, listed_at: Floats, spans: Floats) -> float:
    """How far above its best cell a typical list is complete. Writes `spans`, as scratch."""
    count = 0
    for sample in range(0, len(spans), max(1, len(spans) // 63)):
        spans[count] = found.bounds[sample] - (found.costs[sample, 0] - listed_at[found.cells[sample, 0]])
        count += 1
    return ranked(spans[:count], count // 2)


@kernel
def _copy(source: Floats, target: Floats) -> None:
    """Writes `target`. Numba takes seconds to compile an assignment to a slice."""
    for place in range(len(source)):
        target[place] = source[place]
