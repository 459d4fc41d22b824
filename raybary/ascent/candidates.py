"""The candidate pass: each sample's few best cells, and a bound on all the others.

The *power* of sample y in cell i is ‖y − x_i‖² − φ_i, and its power cell is the one where that is least.

Invariant: `bounds[s]` is at most the power of s in every cell that its list lacks, and at least the least power in
its list. Float32 only proposes the lists. Its rounding is taken off the bounds, and the costs are float64.
"""

from typing import NamedTuple

import numpy as np

from raybary.arrays import Floats, Floats32, Indices
from raybary.ascent import lanes
from raybary.ascent.cloud import Cloud
from raybary.ascent.compiler import at, helper, in_parts, kernel
from raybary.ascent.lanes import WIDTH, Lanes

_ROWS = 4  # samples that share each load of the cells
_FAR = 1e30  # the power in the cells that pad the last block
_UNDERFLOW = 1e-35
_PAIRS_PER_THREAD = 2**21  # below this, starting a thread costs more than it saves


class Candidates(NamedTuple):
    cells: Indices  # (n, k), roughly best first
    costs: Floats  # (n, k): squared distances
    bounds: Floats  # (n,)


class Diagram(NamedTuple):
    """A power diagram, with the samples to be placed in it."""

    samples: Floats  # (n, D)
    points: Floats  # (m, D)
    potentials: Floats  # (m,)


class _Filter(NamedTuple):
    blocks: Floats32  # for each 16 cells: 16 values of ‖x‖² − φ, then 16 of each coordinate of −2x
    scale: float  # brings every coordinate within [-1, 1]
    offset: float  # taken off every potential
    rounding: float  # float32's worst relative error in a power
    mask: int  # the low bits of a key, which hold its cell


class _Scratch(NamedTuple):
    rows: Floats32  # (_ROWS, D): the samples in hand
    powers: Floats32  # _ROWS runs of one value per padded cell
    keys: Floats32  # 16 sorted keys, then one for the cells left out
    bits: Indices  # the same memory as `keys`


def find_candidates(samples: Cloud, cells: Cloud, potentials: Floats, length: int, threads: int = 1) -> Candidates:
    count, dimension = samples.points.shape
    length = min(length, len(cells))
    found = Candidates(np.empty((count, length), np.int32), np.empty((count, length)), np.empty(count))
    diagram = Diagram(samples.points, cells.points, potentials)
    padded = -(-len(cells) // WIDTH) * WIDTH
    reach = max(samples.extent, cells.extent, float(np.ptp(potentials)) ** 0.5)
    sieve = _Filter(
        _aligned(padded * (dimension + 1)),
        1.0 / reach if reach > 1e-150 else 1.0,
        float(potentials.mean()),
        (dimension + 4) * 2.0**-23,
        (1 << (padded - 1).bit_length()) - 1,
    )
    _pack(diagram, sieve)

    def work(start: int, stop: int) -> None:
        keys = np.empty(WIDTH + 1, np.float32)
        rows = np.empty((_ROWS, dimension), np.float32)
        _sift(diagram, sieve, _Scratch(rows, _aligned(_ROWS * padded), keys, keys.view(np.int32)), found, start, stop)

    in_parts(work, count, min(threads, 1 + count * (len(cells) + 1024) // _PAIRS_PER_THREAD))
    return found


def _aligned(count: int) -> Floats32:
    """An empty array that starts on a cache line, so that no load of 16 lanes straddles two."""
    spare = np.empty(count + WIDTH, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + count]


@kernel
def _pack(diagram: Diagram, sieve: _Filter) -> None:
    """Writes `sieve.blocks`."""
    size, dimension = diagram.points.shape
    for cell in range(len(sieve.blocks) // (dimension + 1)):
        at = (cell - cell % WIDTH) * (dimension + 1) + cell % WIDTH
        norm = 0.0
        for axis in range(dimension):
            coordinate = diagram.points[cell, axis] * sieve.scale if cell < size else 0.0
            sieve.blocks[at + WIDTH * (axis + 1)] = -2.0 * coordinate
            norm += coordinate * coordinate
        if cell < size:
            constant = norm - (diagram.potentials[cell] - sieve.offset) * sieve.scale * sieve.scale
            sieve.blocks[at] = constant - sieve.rounding * (abs(constant) + norm)
        else:
            sieve.blocks[at] = _FAR


@kernel
def _sift(diagram: Diagram, sieve: _Filter, scratch: _Scratch, found: Candidates, start: int, stop: int) -> None:
    """Writes `scratch`, and rows `start` to `stop` of `found`."""
    for first in range(start, stop, _ROWS):
        for row in range(_ROWS):
            for axis in range(scratch.rows.shape[1]):
                scratch.rows[row, axis] = diagram.samples[min(first + row, stop - 1), axis] * sieve.scale
        least = _powers(sieve.blocks, scratch)
        for row in range(min(_ROWS, stop - first)):
            _lowest_keys(scratch, row, least[row], sieve.mask, found.cells.shape[1])
            _confirm(diagram, sieve, scratch, found, first + row, least[row])


@helper
def _powers(blocks: Floats32, scratch: _Scratch) -> tuple[float, float, float, float]:
    """Fill in four samples' powers less ‖y‖², as a matrix product would, and return each one's least."""
    rows, powers = scratch.rows, scratch.powers
    padded, at = len(powers) // _ROWS, 0
    least0 = least1 = least2 = least3 = lanes.repeat(_FAR)
    for first in range(0, padded, WIDTH):
        power0 = power1 = power2 = power3 = lanes.load(blocks, at)
        at += WIDTH
        for axis in range(rows.shape[1]):
            coordinates = lanes.load(blocks, at)
            at += WIDTH
            power0 = lanes.add_product(power0, rows[0, axis], coordinates)
            power1 = lanes.add_product(power1, rows[1, axis], coordinates)
            power2 = lanes.add_product(power2, rows[2, axis], coordinates)
            power3 = lanes.add_product(power3, rows[3, axis], coordinates)
        least0 = _record(powers, first, power0, least0)
        least1 = _record(powers, first + padded, power1, least1)
        least2 = _record(powers, first + 2 * padded, power2, least2)
        least3 = _record(powers, first + 3 * padded, power3, least3)
    return lanes.lowest(least0), lanes.lowest(least1), lanes.lowest(least2), lanes.lowest(least3)


@helper
def _record(powers: Floats32, at: int, power: Lanes, least: Lanes) -> Lanes:
    lanes.store(powers, at, power)
    return lanes.minimum(least, power)


@helper
def _lowest_keys(scratch: _Scratch, row: int, least: float, mask: int, length: int) -> None:
    """Sort a sample's best cells without a branch. A key is a power's excess over the least, tagged with its cell.

    Each lane keeps its three lowest keys. Two are candidates, and the third bounds the rest of that lane.
    """
    padded = len(scratch.powers) // _ROWS
    first = second = third = lanes.repeat(10 * _FAR)
    floor = lanes.repeat(least)
    for cell in range(0, padded, WIDTH):
        keys = lanes.tag(lanes.subtract(lanes.load(scratch.powers, row * padded + cell), floor), mask, cell)
        third = lanes.lower_keys(third, lanes.higher_keys(second, keys))
        second = lanes.lower_keys(second, lanes.higher_keys(first, keys))
        first = lanes.lower_keys(first, keys)
    lanes.store(scratch.keys, 0, lanes.lowest_keys_sorted(first, second))
    scratch.keys[WIDTH] = lanes.lowest(third)
    scratch.bits[WIDTH] = min(scratch.bits[WIDTH], scratch.bits[length]) & ~mask


@helper
def _confirm(diagram: Diagram, sieve: _Filter, scratch: _Scratch, found: Candidates, sample: int, least: float) -> None:
    """Turn the keys into a list in float64. Where float32 cannot tell the best cells from the rest, scan them all."""
    length, best, norm = found.cells.shape[1], np.inf, 0.0
    for place in range(length):
        cell = scratch.bits[place] & sieve.mask
        cost = squared_distance(diagram.samples, sample, diagram.points, cell)
        found.cells[sample, place], found.costs[sample, place] = cell, cost
        best = min(best, cost - diagram.potentials[at(cell)])
    for axis in range(diagram.samples.shape[1]):
        norm += (diagram.samples[sample, axis] * sieve.scale) ** 2
    bound = np.float64(least) + (1.0 - sieve.rounding) * (scratch.keys[WIDTH] + norm) - _UNDERFLOW
    found.bounds[sample] = bound / sieve.scale / sieve.scale - sieve.offset
    if length == len(diagram.points):
        found.bounds[sample] = np.inf
    elif found.bounds[sample] < best:
        rescan(diagram, found, sample)


@helper
def squared_distance(samples: Floats, sample: int, points: Floats, cell: int) -> float:
    total = 0.0
    for axis in range(samples.shape[1]):
        difference = samples[at(sample), axis] - points[at(cell), axis]
        total += difference * difference
    return total


@kernel
def rescan(diagram: Diagram, found: Candidates, sample: int) -> None:
    """Make a sample's list anew from every cell, in float64, with the potentials as they are now.

    Writes its row of `found`.
    """
    cells, costs, potentials = found.cells[sample], found.costs[sample], diagram.potentials
    length, filled, bound = len(cells), 0, np.inf
    for cell in range(len(diagram.points)):
        cost = squared_distance(diagram.samples, sample, diagram.points, cell)
        power = cost - potentials[cell]
        if power >= bound:
            continue
        if filled == length:
            last = costs[length - 1] - potentials[cells[length - 1]]
            bound = max(last, power)
            if power >= last:
                continue
            filled -= 1
        place = filled
        while place > 0 and costs[place - 1] - potentials[cells[place - 1]] > power:
            cells[place], costs[place] = cells[place - 1], costs[place - 1]
            place -= 1
        cells[place], costs[place] = cell, cost
        filled += 1
    found.bounds[sample] = bound
