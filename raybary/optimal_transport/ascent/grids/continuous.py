"""Ascents on a grid of masses itself, with no draws: in closed form on a line, and by Newton's method on a picture."""

import numpy as np

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.cloud import Cloud
from raybary.optimal_transport.ascent.exact.line import potentials_with_borders
from raybary.optimal_transport.ascent.grids.pixels import Integrals, Picture, integrate
from raybary.optimal_transport.ascent.moments import Integrated
from raybary.optimal_transport.ascent.starts.warm import extend_potentials

_GOAL, _SPOT = 0.01, 0.25  # the cells' relative errors in mass: their root mean square, and the worst
_EMPTY = 1e-6
_FAILURES = 4


def ascend_on_line(masses: Floats, corner: float, side: float, cells: Cloud) -> Integrated:
    """The cells are the stretches between quantiles. Each is cut where a bin ends, so that every piece is even."""
    points, quotas = cells.points[cells.order, 0], cells.masses[cells.order]
    filled, supplied = np.cumsum(quotas), np.append(0, np.cumsum(masses))
    levels = np.unique(np.concatenate((supplied, filled)).clip(max=min(filled[-1], supplied[-1])))
    bins, ranks = (np.searchsorted(ends, levels[:-1], "right") for ends in (supplied[1:], filled))
    amounts = np.diff(levels)
    lengths = side * np.minimum(amounts / masses[bins], 1)
    starts = corner + side * (bins + np.minimum((levels[:-1] - supplied[bins]) / masses[bins], 1))
    offsets = starts + lengths / 2 - points[ranks]
    borders = starts[np.searchsorted(ranks, np.arange(1, len(points))).clip(max=len(ranks) - 1)]
    potentials, centroids = potentials_with_borders(cells, borders), np.empty_like(cells.points)
    centroids[cells.order, 0] = points + np.bincount(ranks, amounts * offsets, len(points)) / quotas
    return Integrated(potentials, cells.masses, centroids, float(amounts @ (offsets**2 + lengths**2 / 12)), True)


def ascend_on_picture(picture: Picture, cells: Cloud, potentials: Floats, steps: int, threads: int = 1) -> Integrated:
    """Damped Newton steps. The cost is the dual, plus the predicted gain of one more step."""
    quotas, damping, failures = cells.masses, 1.0, 0
    here = integrate(picture, cells.points, potentials, threads)
    for _ in range(steps):
        errors = np.abs(here.masses / quotas - 1)
        move = _step(here, quotas, damping * errors)
        if quotas @ errors**2 <= _GOAL**2 and errors.max() <= _SPOT:
            cost = _dual(here, quotas, potentials) + float((quotas - here.masses) @ move) / 2
            return Integrated(potentials + move, here.masses, _centroids(here, cells), cost, True)
        trial = potentials + move
        if not (held := here.masses > _EMPTY * quotas).all():
            centroids = _centroids(here, cells)
            trial[~held] = extend_potentials(trial, cells.points, here.masses * held, centroids, cells.points[~held])
        there = integrate(picture, cells.points, trial, threads)
        if _dual(there, quotas, trial) > _dual(here, quotas, potentials):
            potentials, here, damping = trial, there, damping / 2
        elif (failures := failures + 1) == _FAILURES:
            break
        else:
            damping = 8 * max(damping, 0.5)
    return Integrated(potentials, here.masses, _centroids(here, cells), _dual(here, quotas, potentials), False)


def _step(here: Integrals, quotas: Floats, damping: Floats) -> Floats:
    """A Newton step. It damps cells whose mass is far off, and has a ridge for disconnected parts of the support.

    Empty cells have no borders to tell how far they should go, so they stay out of it.
    """
    first, second, weights = here.borders
    diagonal = np.bincount(first, weights, len(quotas)) + np.bincount(second, weights, len(quotas))
    scale = np.where(diagonal > 0, diagonal, diagonal.mean() or 1.0)
    gradient = np.where(here.masses > _EMPTY * quotas, quotas - here.masses, 0.0)
    gradient -= gradient.sum() * here.masses
    return here.borders.solve((0.1 * damping**2 + (0.02 + 2 * damping.mean()) / len(quotas)) * scale, gradient)


def _dual(here: Integrals, quotas: Floats, potentials: Floats) -> float:
    return here.cost + float((quotas - here.masses) @ potentials)


def _centroids(here: Integrals, cells: Cloud) -> Floats:
    held = here.masses[:, None] > _EMPTY * cells.masses[:, None]
    return cells.points + np.divide(here.offsets, here.masses[:, None], out=np.zeros_like(cells.points), where=held)
