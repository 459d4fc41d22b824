"""Power cells integrated exactly over a picture, whose pixels are rectangles of even density.

The picture is cut in two again and again, and each tile keeps the cells that may reach into it. A tile with one cell is
added whole. A pixel with several is cut into their polygons.
"""

from typing import NamedTuple, Self

import numpy as np

from raybary.common.arrays import Floats, Indices
from raybary.optimal_transport.ascent.compiling.compiler import at, helper, in_parts, kernel, wide
from raybary.optimal_transport.ascent.newton.laplacian import Laplacian

_STRIPS = 4  # each has sums of its own, so that the bits do not depend on the threads
_DEEPEST, _CLIPPED, _SHORT, _SLOTS = 80, 5, 32, 8
_NEGLIGIBLE = 0.02  # of a cell's mass. A tile with less is not cut again, however many cells tie in it


class Picture(NamedTuple):
    masses: Floats  # (X, Y), summing to 1
    corner: Floats  # (2,): where the first pixel starts
    sides: Floats  # (2,): of a pixel
    inked: Indices  # (X + 1, Y + 1): how many pixels before each corner have mass

    @classmethod
    def of(cls, masses: Floats, corner: Floats, sides: Floats) -> Self:
        inked = np.pad((masses > 0).cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32), ((1, 0), (1, 0)))
        return cls(np.array(masses, np.float64, order="C"), corner.copy(), sides.copy(), np.ascontiguousarray(inked))


class Integrals(NamedTuple):
    masses: Floats
    offsets: Floats  # (m, 2): the integrals of y − x
    cost: float
    borders: Laplacian  # the Hessian of the dual


class _Sums(NamedTuple):
    moments: Floats  # (m, 4): the mass, the two offsets, and the cost
    neighbours: Indices  # (m, _SLOTS): of a higher number, or 0
    weights: Floats


class _Scratch(NamedTuple):
    tiles: Floats  # those that wait: their ranges in pixels, and where their parent's list starts and stops
    cells: Floats  # one list after another: each one's point, its potential, and its number
    powers: Floats  # at the centre of the current tile
    polygons: Floats  # (2, corners, 3): each corner, and the place of the cell that cut the side from it


def integrate(picture: Picture, points: Floats, potentials: Floats, threads: int = 1) -> Integrals:
    size, strips = len(points), min(_STRIPS, len(picture.masses))
    moments, weights = np.zeros((strips, size, 4)), np.zeros((strips, size, _SLOTS))
    neighbours = np.zeros(weights.shape, np.int32)

    def work(start: int, stop: int) -> None:
        cells = np.empty((7 * size + 128 * _SHORT, 4))
        cells[:size] = np.column_stack((points, potentials, np.arange(size)))
        scratch = _Scratch(np.empty((_DEEPEST + 2, 6)), cells, np.empty(size), np.empty((2, 64, 3)))
        for strip in range(start, stop):
            first, last = (len(picture.masses) * edge // strips for edge in (strip, strip + 1))
            scratch.tiles[0] = first, last, 0, picture.masses.shape[1], 0, size
            _sweep(picture, scratch, _Sums(moments[strip], neighbours[strip], weights[strip]))

    in_parts(work, strips, min(threads, strips))
    total, used = moments.sum(axis=0), np.flatnonzero(neighbours)
    borders = Laplacian((used // _SLOTS % size).astype(np.int32), neighbours.take(used), weights.take(used))
    return Integrals(total[:, 0].copy(), total[:, 1:3], float(total[:, 3].sum()), borders)


@kernel
def _sweep(picture: Picture, scratch: _Scratch, sums: _Sums) -> None:
    """Writes `scratch` and `sums`."""
    tiles, inked, held = scratch.tiles, picture.inked, 1
    while held:
        held -= 1
        left, right, top, bottom = tiles[held, 0], tiles[held, 1], tiles[held, 2], tiles[held, 3]
        x0, y0 = wide(left), wide(top)
        x1, y1 = max(wide(right), x0 + 1), max(wide(bottom), y0 + 1)
        if inked[at(x1), at(y1)] + inked[at(x0), at(y0)] == inked[at(x0), at(y1)] + inked[at(x1), at(y0)]:
            continue
        x = picture.corner[0] + picture.sides[0] * (left + right) / 2
        y = picture.corner[1] + picture.sides[1] * (top + bottom) / 2
        width, height = picture.sides[0] * (right - left), picture.sides[1] * (bottom - top)
        start, stop = _narrow(scratch, wide(tiles[held, 4]), wide(tiles[held, 5]), x, y, width, height)
        several, mass = x1 - x0 > 1 or y1 - y0 > 1, picture.masses[at(x0), at(y0)] * (right - left) * (bottom - top)
        if several and stop - start == 1:
            _add_pixels(picture, scratch.cells[start], x0, x1, y0, y1, sums)
        elif not several and (stop - start <= _CLIPPED or held == _DEEPEST or mass * len(sums.moments) < _NEGLIGIBLE):
            density = picture.masses[at(x0), at(y0)] / picture.sides[0] / picture.sides[1]
            _add_polygons(scratch, scratch.cells[start:stop], x, y, width / 2, height / 2, density, sums)
        else:
            across = y1 - y0 == 1 or (x1 - x0 > 1 and width >= height) if several else width >= height
            low, high = (left, right) if across else (top, bottom)
            middle, side = np.floor((low + high) / 2) if several else (low + high) / 2, 0 if across else 2
            for place in range(held, held + 2):
                tiles[place, 0], tiles[place, 1], tiles[place, 2], tiles[place, 3] = left, right, top, bottom
                tiles[place, 4], tiles[place, 5] = start, stop
            tiles[held, side] = tiles[held + 1, side + 1] = middle
            held += 2


@helper
def _narrow(
    scratch: _Scratch, start: int, stop: int, x: float, y: float, width: float, height: float
) -> tuple[int, int]:
    """Make a tile's list from its parent's: the best cell at its centre, and all that beat that one somewhere."""
    cells, best, least, end = scratch.cells, start, np.inf, stop + 1
    for place in range(start, stop):
        power = (cells[at(place), 0] - x) ** 2 + (cells[at(place), 1] - y) ** 2 - cells[at(place), 2]
        scratch.powers[at(place - start)] = power
        best, least = place if power < least else best, min(least, power)
    for place in range(start, stop):
        for column in range(4):
            cells[at(end), column] = cells[at(place), column]
        dx, dy = cells[at(place), 0] - cells[at(best), 0], cells[at(place), 1] - cells[at(best), 1]
        end += scratch.powers[at(place - start)] - least < width * abs(dx) + height * abs(dy)
    if end - stop > max(0.8 * (stop - start), _SHORT):  # lists that shrink fast enough cannot outgrow their room
        return start, stop
    for column in range(4):
        cells[at(stop), column] = cells[at(best), column]
    return stop, end


@helper
def _add_pixels(picture: Picture, cell: Floats, x0: int, x1: int, y0: int, y1: int, sums: _Sums) -> None:
    moments, spread = sums.moments[wide(cell[3])], (picture.sides[0] ** 2 + picture.sides[1] ** 2) / 12
    for column in range(x0, x1):
        across, mass, first, second = picture.corner[0] + picture.sides[0] * (column + 0.5) - cell[0], 0.0, 0.0, 0.0
        for row in range(y0, y1):
            down = picture.corner[1] + picture.sides[1] * (row + 0.5) - cell[1]
            pixel = picture.masses[at(column), at(row)]
            mass, first, second = mass + pixel, first + pixel * down, second + pixel * down * down
        moments[0] += mass
        moments[1] += mass * across
        moments[2] += first
        moments[3] += second + mass * (across * across + spread)


@helper
def _add_polygons(
    scratch: _Scratch, cells: Floats, x: float, y: float, radius_x: float, radius_y: float, density: float, sums: _Sums
) -> None:
    """Measured from the tile's centre. The first cell gets what the others leave."""
    rest = 4 * radius_x * radius_y
    rest_x, rest_y, rest_square = 0.0, 0.0, rest * (radius_x**2 + radius_y**2) / 3
    for cell in range(len(cells) - 1, 0, -1):
        across, down = cells[cell, 0] - x, cells[cell, 1] - y
        polygon, count = _polygon(scratch.polygons, cells, cell, x, y, radius_x, radius_y)
        area = sum_x = sum_y = square = 0.0
        for corner in range(count):
            following = corner + 1 if corner + 1 < count else 0
            ax, ay, bx, by = polygon[corner, 0], polygon[corner, 1], polygon[following, 0], polygon[following, 1]
            cross, other = ax * by - bx * ay, wide(polygon[corner, 2])
            area, sum_x, sum_y = area + cross, sum_x + cross * (ax + bx), sum_y + cross * (ay + by)
            square += cross * (ax * ax + ax * bx + bx * bx + ay * ay + ay * by + by * by)
            if 0 <= other < cell:
                apart = (cells[cell, 0] - cells[other, 0]) ** 2 + (cells[cell, 1] - cells[other, 1]) ** 2
                weight = density / 2 * np.sqrt(((bx - ax) ** 2 + (by - ay) ** 2) / apart)
                _add_border(sums, wide(cells[cell, 3]), wide(cells[other, 3]), weight)
        area, sum_x, sum_y, square = area / 2, sum_x / 6, sum_y / 6, square / 12
        _add_moments(sums.moments[wide(cells[cell, 3])], density, across, down, area, sum_x, sum_y, square)
        rest, rest_x, rest_y, rest_square = rest - area, rest_x - sum_x, rest_y - sum_y, rest_square - square
    across, down = cells[0, 0] - x, cells[0, 1] - y
    _add_moments(sums.moments[wide(cells[0, 3])], density, across, down, rest, rest_x, rest_y, rest_square)


@helper
def _polygon(
    polygons: Floats, cells: Floats, cell: int, x: float, y: float, radius_x: float, radius_y: float
) -> tuple[Floats, int]:
    """The tile clipped by each other cell's half-plane (Sutherland-Hodgman), and its number of corners."""
    polygon, cut, count = polygons[0], polygons[1], 4
    for corner in range(4):
        polygon[corner, 0] = radius_x if 0 < corner < 3 else -radius_x
        polygon[corner, 1], polygon[corner, 2] = radius_y if corner > 1 else -radius_y, -1.0
    for other in range(len(cells)):
        if other == cell or not 0 < count < len(cut) // 2:
            continue
        normal_x, normal_y = cells[other, 0] - cells[cell, 0], cells[other, 1] - cells[cell, 1]
        mid_x, mid_y = (cells[cell, 0] + cells[other, 0]) / 2, (cells[cell, 1] + cells[other, 1]) / 2
        level, kept = normal_x * (x - mid_x) + normal_y * (y - mid_y) + (cells[other, 2] - cells[cell, 2]) / 2, 0
        ax, ay, side = polygon[count - 1, 0], polygon[count - 1, 1], polygon[count - 1, 2]
        before = level + normal_x * ax + normal_y * ay
        for corner in range(count):
            bx, by = polygon[corner, 0], polygon[corner, 1]
            after = level + normal_x * bx + normal_y * by
            if (before < 0) != (after < 0):
                share = before / (before - after)
                cut[at(kept), 0], cut[at(kept), 1] = ax + share * (bx - ax), ay + share * (by - ay)
                cut[at(kept), 2], kept = other if before < 0 else side, kept + 1
            ax, ay, side, before = bx, by, polygon[corner, 2], after
            cut[at(kept), 0], cut[at(kept), 1], cut[at(kept), 2] = bx, by, side
            kept += after < 0
        polygon, cut, count = cut, polygon, kept
    return polygon, count


@helper
def _add_moments(
    moments: Floats, density: float, across: float, down: float, area: float, sum_x: float, sum_y: float, square: float
) -> None:
    moments[0] += density * area
    moments[1] += density * (sum_x - area * across)
    moments[2] += density * (sum_y - area * down)
    moments[3] += density * (square - 2 * (sum_x * across + sum_y * down) + area * (across * across + down * down))


@helper
def _add_border(sums: _Sums, cell: int, other: int, weight: float) -> None:
    """It is kept by the lower of the two. A cell with too many neighbours loses some, which only slows the ascent."""
    low, high = at(min(cell, other)), max(cell, other)
    for slot in range(_SLOTS):
        if sums.neighbours[low, slot] == high or sums.neighbours[low, slot] == 0:
            sums.neighbours[low, slot] = high
            sums.weights[low, slot] += weight
            return
