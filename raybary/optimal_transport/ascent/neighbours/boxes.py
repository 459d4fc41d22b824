"""A k-d tree over the samples. Each box prunes the cells that cannot be among the best for any sample in it.

The difference of two cells' powers is linear, so its range over a box is known exactly. That holds however far the
cells lie from their points, which a tree over the points could not allow for.
"""

from typing import NamedTuple, Self

import numpy as np

from raybary.common.arrays import Floats, Indices, Mask
from raybary.optimal_transport.ascent.compiling.compiler import at, either, helper, kernel, wide

DEEPEST = 48
_LEAF = 128


class Boxes(NamedTuple):
    """Each box comes before those inside it."""

    order: Indices  # (n,): the samples, with each box's in one run
    runs: Indices  # (boxes, 3): where its run starts and stops, and its depth
    centres: Floats  # (boxes, D)
    radii: Floats  # (boxes, D): half its sides

    @classmethod
    def around(cls, points: Floats, leaf: int = _LEAF) -> Self:
        """A box of `leaf` samples or fewer is not cut."""
        room = 8 * len(points) // leaf + 4 * DEEPEST
        runs, (centres, radii) = np.zeros((room, 3), np.int32), np.zeros((2, room, points.shape[1]))
        boxes = cls(np.arange(len(points), dtype=np.int32), runs, centres, radii)
        count = _grow(points, leaf, boxes, np.empty((DEEPEST + 1, 3), np.int32))
        return cls(boxes.order, runs[:count], centres[:count], radii[:count])


@kernel
def _grow(points: Floats, leaf: int, boxes: Boxes, waiting: Indices) -> int:
    """Cut each box across the middle of its longest side. Writes `boxes` and `waiting`, and returns their number."""
    order, count, held = boxes.order, 0, 1
    waiting[0, 0], waiting[0, 1], waiting[0, 2] = 0, len(points), 0
    while held:
        held -= 1
        start, stop, depth, longest = wide(waiting[held, 0]), wide(waiting[held, 1]), wide(waiting[held, 2]), 0
        boxes.runs[count, 0], boxes.runs[count, 1], boxes.runs[count, 2] = start, stop, depth
        for axis in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for place in range(start, stop):
                value = points[at(order[at(place)]), axis]
                low, high = value if value < low else low, value if value > high else high
            boxes.centres[count, axis] = centre = low / 2 + high / 2
            boxes.radii[count, axis] = max(high - centre, centre - low)
            longest = axis if boxes.radii[count, axis] > boxes.radii[count, longest] else longest
        middle, cut, count = start, boxes.centres[count, longest], count + 1
        if stop - start <= leaf or depth == DEEPEST - 1 or count + held + 2 > len(boxes.runs):
            continue
        for place in range(start, stop):
            sample = order[at(place)]
            order[at(place)], order[at(middle)] = order[at(middle)], sample
            middle += points[at(sample), longest] < cut
        if start < middle < stop:
            waiting[held, 0], waiting[held, 1], waiting[held, 2] = middle, stop, depth + 1
            waiting[held + 1, 0], waiting[held + 1, 1], waiting[held + 1, 2] = start, middle, depth + 1
            held += 2
    return count


def only(boxes: Boxes, samples: Mask) -> Boxes:
    """The same boxes, with only these samples in them."""
    order, runs = np.empty(len(samples) + 1, np.int32), boxes.runs.copy()
    count = _keep(boxes.order, samples, order, runs, np.empty(len(samples) + 1, np.int32))
    return Boxes(order[:count], runs, boxes.centres, boxes.radii)


@kernel
def _keep(order: Indices, wanted: Mask, kept: Indices, runs: Indices, before: Indices) -> int:
    """Writes `kept` and `runs`, with `before` as scratch, and returns how many are kept."""
    before[0] = count = 0
    for place in range(len(order)):
        kept[at(count)] = order[place]
        before[place + 1] = count = count + wanted[at(order[place])]
    for box in range(len(runs)):
        runs[box, 0], runs[box, 1] = before[runs[box, 0]], before[runs[box, 1]]
    return count


class Narrowing(NamedTuple):
    """Scratch for one walk down the tree."""

    lists: Indices  # the cells that are left in each box on the way down, one list after another
    spans: Indices  # (DEEPEST + 1, 2): where each depth's list starts and stops, after that of all the cells
    powers: Floats  # (m,): at the centre of a box
    leaders: Indices  # the places of the lowest of those, in order


@either
def empty_narrowing(among: Indices, kept: int, boxes: int) -> Narrowing:
    """Each box keeps every cell that is among the best `kept` anywhere in it."""
    size = len(among)
    lists, spans = np.empty(size * (1 if boxes == 1 else 12), np.int32), np.empty((DEEPEST + 1, 2), np.int32)
    for place in range(size):
        lists[place] = among[place]
    spans[0, 0], spans[0, 1] = 0, size
    return Narrowing(lists, spans, np.empty(size), np.empty(min(kept, size), np.int32))


@helper
def narrow(points: Floats, potentials: Floats, boxes: Boxes, box: int, scratch: Narrowing) -> int:
    """Make the box's list from its parent's, and return the best cell at its centre."""
    depth, powers, leaders = boxes.runs[box, 2], scratch.powers, scratch.leaders
    start, stop = wide(scratch.spans[depth, 0]), wide(scratch.spans[depth, 1])
    cells, last, worst = scratch.lists[start:stop], -1, np.inf
    for place in range(len(cells)):
        power = -potentials[at(cells[place])]
        for axis in range(points.shape[1]):
            power += (boxes.centres[box, axis] - points[at(cells[place]), axis]) ** 2
        powers[place] = power
        if power < worst or last < len(leaders) - 1:
            rank = last = min(last + 1, len(leaders) - 1)
            while rank and powers[at(leaders[rank - 1])] > power:
                leaders[rank], rank = leaders[rank - 1], rank - 1
            leaders[rank] = place
            worst = powers[at(leaders[last])]
    best, trailing = wide(cells[leaders[0]]), wide(cells[leaders[last]])
    if stop + len(cells) <= len(scratch.lists):
        highest = otherwise = -np.inf
        for place in leaders:
            highest = max(highest, powers[at(place)] + _swing(points, boxes, box, cells[at(place)], best))
            otherwise = max(otherwise, powers[at(place)] + _swing(points, boxes, box, cells[at(place)], trailing))
        outlier = 4 * (otherwise - worst) < highest - worst  # against a far point, every cell swings too widely to drop
        reference, highest = (trailing, otherwise) if outlier else (best, highest)
        for place in range(len(cells)):
            powers[place] -= _swing(points, boxes, box, cells[place], reference)
        end = stop
        for place in range(len(cells)):
            scratch.lists[at(end)] = cells[place]
            end += not powers[place] > highest
        # In a heavy tail each cut takes off a few cells. To keep all those long lists would leave no room for the rest.
        if 8 * (end - stop) <= 7 * len(cells) or 16 * len(cells) < len(powers):
            start, stop = stop, end
    scratch.spans[depth + 1, 0], scratch.spans[depth + 1, 1] = start, stop
    return best


@helper
def _swing(points: Floats, boxes: Boxes, box: int, cell: int, other: int) -> float:
    """The most by which the difference of two cells' powers in a box departs from that at its centre."""
    total = 0.0
    for axis in range(points.shape[1]):
        total += boxes.radii[box, axis] * abs(points[at(cell), axis] - points[at(other), axis])
    return 2 * total
