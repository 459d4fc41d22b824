"""The candidate pass, which makes the lists box by box."""

from typing import NamedTuple, Self

import numpy as np

from raybary.common.arrays import Floats, Indices, Mask
from raybary.optimal_transport.ascent.cloud import Cloud
from raybary.optimal_transport.ascent.compiling.compiler import helper, in_parts, kernel, routine, wide
from raybary.optimal_transport.ascent.neighbours.boxes import Boxes, Narrowing, empty_narrowing, narrow, only
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, Diagram, empty_lists
from raybary.optimal_transport.ascent.neighbours.sieve import Scratch, empty_scratch, pack, sift

_PAIRS_PER_THREAD = 2**21  # below this, starting a thread costs more than it saves
_FEW_PAIRS = 2**18
_SHORT = 96  # a box with no more cells than this is not worth narrowing further
_SAMPLE_OVERHEAD = 1024  # a sample's fixed cost, in pairs
_TINY, _SMALL = 1 / 64, 1 / 4
_PRUNING_CELLS = 1024  # with more, boxes around small clusters prune enough cells to pay for themselves


class Finder(NamedTuple):
    """All that a pass needs, but for the potentials."""

    samples: Floats
    points: Floats
    among: Indices  # the cells that may be listed
    boxes: Boxes  # of the samples that get a list
    extent: float  # of the samples, if one box holds them all
    outward: bool
    """Whether each list ends with the cell behind the nearest of the other borders.

    Where neighbouring cells have distant points, the powers diverge fast at the border. The best cells are then all on
    one side, and nothing else would show the other.
    """
    threads: int

    @classmethod
    def of(cls, samples: Cloud, cells: Cloud, threads: int = 1, outward: bool = False) -> Self:
        (count, dimension), size = samples.points.shape, len(cells.points)
        if size >= 64 * 2**dimension:  # with fewer, nearly every cell borders nearly every box
            boxes, extent = samples.boxes, 0.0
        elif size > _SHORT and count * size > _FEW_PAIRS and _clumped(samples, size):
            boxes, extent = samples.large_boxes, 0.0
        else:
            boxes, extent = samples.box, samples.extent
        threads = min(threads, 1 + count * (size + _SAMPLE_OVERHEAD) // _PAIRS_PER_THREAD)
        return cls(samples.points, cells.points, np.arange(size, dtype=np.int32), boxes, extent, outward, threads)


def _clumped(samples: Cloud, size: int) -> bool:
    """Whether the clusters need separate boxes: tiny ones for float32's resolution, small ones to prune cells."""
    nearest, usual = samples.spacing
    return nearest <= _TINY * samples.extent or (size > _PRUNING_CELLS and nearest <= _SMALL * usual)


def find_candidates(
    samples: Cloud, cells: Cloud, potentials: Floats, length: int, threads: int = 1, outward: bool = False
) -> Candidates:
    lists = empty_lists(len(samples), min(length, len(cells)))
    find(Finder.of(samples, cells, threads, outward and len(cells) > 1), potentials, lists)
    return lists


def find(finder: Finder, potentials: Floats, lists: Candidates) -> None:
    """Writes `lists`."""
    in_parts(lambda *part: _search(finder, potentials, lists, *part), len(finder.boxes.order), finder.threads)


def limited(finder: Finder, samples: Mask, among: Indices, outward: bool) -> Finder:
    boxes = only(finder.boxes, samples)
    return Finder(finder.samples, finder.points, among, boxes, finder.extent, outward, finder.threads)


def renew(finder: Finder, lists: Candidates, listed_at: Floats, potentials: Floats, powers: Floats) -> Mask:
    """Remake the lists whose bounds no longer prove that no other cell beats `powers`, and say which they were.

    Writes `lists`, and `listed_at`: the potentials under which its bounds hold.
    """
    stale = np.empty(len(powers), np.bool_)
    if _mark_stale(lists.bounds, listed_at, potentials, powers, stale):
        find(limited(finder, stale, finder.among, finder.outward), potentials, lists)
    return stale


@kernel
def _mark_stale(bounds: Floats, listed_at: Floats, potentials: Floats, powers: Floats, stale: Mask) -> int:
    """Writes `bounds`, `listed_at` and `stale`, and returns how many are."""
    rise, count = -np.inf, 0
    for cell in range(len(potentials)):
        rise, listed_at[cell] = max(rise, potentials[cell] - listed_at[cell]), potentials[cell]
    for sample in range(len(bounds)):
        bounds[sample] -= rise
        stale[sample] = bounds[sample] < powers[sample]
        count += stale[sample]
    return count


@routine
def _search(finder: Finder, potentials: Floats, lists: Candidates, start: int, stop: int) -> None:
    """Writes the rows of `lists` that are from `start` to `stop` in the boxes' order."""
    narrowing = empty_narrowing(finder.among, lists.cells.shape[1] + 1, len(finder.boxes.runs))
    scratch = empty_scratch(len(finder.among), finder.points.shape[1])
    _walk(finder, Diagram(finder.samples, finder.points, potentials), narrowing, scratch, lists, start, stop)


@helper
def _walk(
    finder: Finder, diagram: Diagram, narrowing: Narrowing, scratch: Scratch, lists: Candidates, start: int, stop: int
) -> None:
    boxes, done = finder.boxes, start
    for box in range(len(boxes.runs)):
        end, depth = min(wide(boxes.runs[box, 1]), stop), boxes.runs[box, 2]
        if end <= done:
            continue
        best = narrow(diagram.points, diagram.potentials, boxes, box, narrowing)
        cells = narrowing.lists[narrowing.spans[depth + 1, 0] : narrowing.spans[depth + 1, 1]]
        if len(cells) > _SHORT and box + 1 < len(boxes.runs) and boxes.runs[box + 1, 2] > depth:
            continue
        reach = finder.extent
        for radius in boxes.radii[box]:
            reach = max(reach, radius)
        sieve = pack(diagram, cells, boxes.centres[box], best, reach, scratch.blocks)
        sift(diagram, sieve, scratch, lists, boxes.order[done:end], finder.outward)
        done = end
