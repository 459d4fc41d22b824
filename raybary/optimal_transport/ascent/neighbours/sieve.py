"""Candidate lists of some samples among some cells, by SIMD: sixteen cells at a time.

Float32 only proposes the lists. Its rounding is taken off the bounds, and the costs are float64.
"""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Floats32, Indices
from raybary.optimal_transport.ascent.compiling import simd
from raybary.optimal_transport.ascent.compiling.compiler import at, either, helper, wide
from raybary.optimal_transport.ascent.compiling.simd import WIDTH, Vector
from raybary.optimal_transport.ascent.neighbours.lists import Candidates, Diagram, rescan, squared_distance

_ROWS = 4  # samples that share each load of the cells
_FAR = 1e30  # the power in the cells that pad the last block
_UNDERFLOW, _TOGETHER = 1e-35, 1e-20


class _Sieve(NamedTuple):
    """Some cells, with the samples y taken from the centre of their box and the points x from the best one there."""

    cells: Indices
    centre: Floats
    anchor: Floats
    scale: float  # brings every coordinate within [-1, 1]
    offset: float  # taken off every potential
    rounding: float  # float32's worst relative error in a power
    mask: int  # the low bits of a key, which hold its place among the cells
    padded: int


class Scratch(NamedTuple):
    blocks: Floats32  # for each 16 cells: 16 values of ‖x‖² − φ, then 16 of each coordinate of −2x
    rows: Floats32  # (_ROWS, D): the current samples
    powers: Floats32  # _ROWS runs of one value per padded cell
    keys: Floats32  # 16 sorted keys, then one for the cells left out
    bits: Indices  # the same memory as `keys`


@either
def empty_scratch(size: int, dimension: int) -> Scratch:
    padded, keys = -(-size // WIDTH) * WIDTH, np.empty(WIDTH + 1, np.float32)
    floats = np.empty(padded * (dimension + 1 + _ROWS) + WIDTH, np.float32)
    first = -np.int64(floats.ctypes.data) % 64 // 4  # so that no SIMD load straddles two cache lines
    rows = np.empty((_ROWS, dimension), np.float32)
    return Scratch(floats[first + _ROWS * padded :], rows, floats[first:], keys, keys.view(np.int32))


@helper
def pack(diagram: Diagram, cells: Indices, centre: Floats, best: int, reach: float, blocks: Floats32) -> _Sieve:
    """Measuring y and x from two places adds to each power a part from its sample, and one from its cell."""
    anchor, offset, dimension = diagram.points[best], diagram.potentials[best], len(centre)
    highest, padded, mask, radius = 0.0, -(-len(cells) // WIDTH) * WIDTH, 1, reach
    for cell in cells:
        potential = diagram.potentials[at(cell)] - offset
        for axis in range(dimension):
            coordinate = diagram.points[at(cell), axis] - anchor[axis]
            reach, potential = max(reach, abs(coordinate)), potential + 2 * coordinate * (centre[axis] - anchor[axis])
        highest = max(highest, abs(potential))
    reach = max(reach, np.sqrt(highest))
    scale, rounding = 1.0 / reach if reach > 1e-150 else 1.0, (dimension + 4) * 2.0**-23
    for place in range(padded):
        first, cell = place // WIDTH * WIDTH * dimension + place, cells[place] if place < len(cells) else best
        norm, length, potential = 0.0, 0.0, diagram.potentials[at(cell)] - offset
        for axis in range(dimension):
            coordinate = diagram.points[at(cell), axis] - anchor[axis]
            blocks[at(first + WIDTH * (axis + 1))], length = -2.0 * scale * coordinate, length + abs(scale * coordinate)
            norm += (scale * coordinate) ** 2
            potential += 2 * coordinate * (centre[axis] - anchor[axis])
        constant, product = norm - potential * scale * scale, min(norm, 2 * radius * scale * length)
        blocks[at(first)] = constant - rounding * (abs(constant) + product) if place < len(cells) else _FAR
    while mask < padded - 1:
        mask = 2 * mask + 1
    return _Sieve(cells, centre, anchor, scale, offset, rounding, mask, padded)


@helper
def sift(diagram: Diagram, sieve: _Sieve, scratch: Scratch, lists: Candidates, samples: Indices, outward: bool) -> None:
    length = lists.cells.shape[1]
    for first in range(0, len(samples), _ROWS):
        for row in range(_ROWS):
            sample = at(samples[at(min(first + row, len(samples) - 1))])
            for axis in range(scratch.rows.shape[1]):
                scratch.rows[row, axis] = (diagram.samples[sample, axis] - sieve.centre[axis]) * sieve.scale
        least = _powers(scratch, sieve.padded)
        for row in range(min(_ROWS, len(samples) - first)):
            _lowest_keys(scratch, row, least[row], sieve, length - outward)
            if outward:
                scratch.bits[length - 1] = _nearest_border(scratch, row, least[row], sieve, length - 1)
            _confirm(diagram, sieve, scratch, lists, wide(samples[at(first + row)]), least[row])


@helper
def _powers(scratch: Scratch, padded: int) -> tuple[float, float, float, float]:
    """Fill in four samples' powers less ‖y‖², as a matrix product would, and return each one's least."""
    blocks, rows, powers, at = scratch.blocks, scratch.rows, scratch.powers, 0
    least0 = least1 = least2 = least3 = simd.repeat(_FAR)
    for first in range(0, padded, WIDTH):
        power0 = power1 = power2 = power3 = simd.load(blocks, at)
        at += WIDTH
        for axis in range(rows.shape[1]):
            coordinates = simd.load(blocks, at)
            at += WIDTH
            power0 = simd.add_product(power0, rows[0, axis], coordinates)
            power1 = simd.add_product(power1, rows[1, axis], coordinates)
            power2 = simd.add_product(power2, rows[2, axis], coordinates)
            power3 = simd.add_product(power3, rows[3, axis], coordinates)
        least0 = _record(powers, first, power0, least0)
        least1 = _record(powers, first + padded, power1, least1)
        least2 = _record(powers, first + 2 * padded, power2, least2)
        least3 = _record(powers, first + 3 * padded, power3, least3)
    return simd.lowest(least0), simd.lowest(least1), simd.lowest(least2), simd.lowest(least3)


@helper
def _record(powers: Floats32, at: int, power: Vector, least: Vector) -> Vector:
    simd.store(powers, at, power)
    return simd.minimum(least, power)


@helper
def _lowest_keys(scratch: Scratch, row: int, least: float, sieve: _Sieve, length: int) -> None:
    """Sort a sample's best cells without a branch. A key is a power's excess over the least, tagged with its cell.

    Each SIMD lane keeps its three lowest keys. Two are candidates, and the third bounds the rest of that lane.
    """
    padded, mask = sieve.padded, sieve.mask
    first = second = third = simd.repeat(10 * _FAR)
    floor = simd.repeat(least)
    for cell in range(0, padded, WIDTH):
        keys = simd.tag(simd.subtract(simd.load(scratch.powers, row * padded + cell), floor), mask, cell)
        third = simd.lower_keys(third, simd.higher_keys(second, keys))
        second = simd.lower_keys(second, simd.higher_keys(first, keys))
        first = simd.lower_keys(first, keys)
    simd.store(scratch.keys, 0, simd.lowest_keys_sorted(first, second))
    scratch.keys[WIDTH] = simd.lowest(third)
    scratch.bits[WIDTH] = min(scratch.bits[WIDTH], scratch.bits[length]) & ~mask


@helper
def _nearest_border(scratch: Scratch, row: int, least: float, sieve: _Sieve, skipped: int) -> int:
    """The key of the cell whose border with the best one is nearest, of all but the best few.

    That distance is the excess in power over twice the distance between the two points.
    """
    blocks, dimension, best = scratch.blocks, scratch.rows.shape[1], scratch.bits[0] & sieve.mask
    origin, floor, nearest = best // WIDTH * WIDTH * dimension + best, simd.repeat(least), simd.repeat(np.inf)
    for cell in range(0, sieve.padded, WIDTH):
        apart = simd.repeat(_TOGETHER)
        for step in range(WIDTH, WIDTH * (dimension + 1), WIDTH):
            coordinates = simd.load(blocks, cell * (dimension + 1) + step)
            apart = simd.add_square(apart, simd.subtract(coordinates, simd.repeat(blocks[at(origin + step)])))
        excess = simd.subtract(simd.load(scratch.powers, row * sieve.padded + cell), floor)
        keys = simd.tag(excess, sieve.mask, cell)
        distances = simd.from_key_on(simd.square_over(excess, apart), keys, scratch.bits[skipped])
        nearest = simd.lower_keys(nearest, simd.tag(distances, sieve.mask, cell))
    return simd.lowest_key(nearest)


@helper
def _confirm(diagram: Diagram, sieve: _Sieve, scratch: Scratch, lists: Candidates, sample: int, least: float) -> None:
    """Turn the keys into a list in float64. Where float32 cannot tell the best cells from the rest, scan them all."""
    length, best, norm, offset = lists.cells.shape[1], np.inf, 0.0, -sieve.offset
    for place in range(length):
        cell = sieve.cells[at(scratch.bits[place] & sieve.mask)]
        cost = squared_distance(diagram.samples, sample, diagram.points, cell)
        lists.cells[at(sample), place], lists.costs[at(sample), place] = cell, cost
        best = min(best, cost - diagram.potentials[at(cell)])
    for axis in range(diagram.samples.shape[1]):
        coordinate = diagram.samples[at(sample), axis] - sieve.centre[axis]
        shift = sieve.centre[axis] - sieve.anchor[axis]
        norm, offset = norm + (coordinate * sieve.scale) ** 2, offset + shift * (2 * coordinate + shift)
    bound = np.float64(least) + (1.0 - sieve.rounding) * (scratch.keys[WIDTH] + norm) - _UNDERFLOW
    lists.bounds[at(sample)] = bound / sieve.scale / sieve.scale + offset
    if length == len(diagram.points):
        lists.bounds[at(sample)] = np.inf
    elif lists.bounds[at(sample)] < best:
        rescan(diagram, lists, sample, sieve.cells)
