"""Merge-and-split moves for free masses: two close points merge, and the spare one splits a wide cell."""

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats

_REACH = 0.8  # in a cell's standard deviations: where the centroids of its halves lie


def relocated(points: Floats, masses: Floats, axes: Floats, fixed: int, factor: float) -> tuple[Floats, Floats]:
    """Move each point that has no mass, or whose merging costs less than `factor` times what a split would gain."""
    points, masses, held = points.copy(), masses.copy(), np.flatnonzero(masses > 0)
    partners, losses = np.arange(len(points)), np.where(masses > 0, np.inf, -1.0)
    if len(held) > 1 and factor:
        distances, nearest = KDTree(points[held]).query(points[held], k=2)
        partners[held] = held[np.where(held[nearest[:, 0]] == held, nearest[:, 1], nearest[:, 0])]
        losses[held] = distances[:, 1] ** 2 / (1 / masses[held] + 1 / masses[partners[held]])
    gains = masses * np.sum((_REACH * axes) ** 2, axis=1)
    wide, used = [cell for cell in np.argsort(gains, kind="stable").tolist() if masses[cell] > 0], set[int]()
    for cell in (cell for cell in np.argsort(losses, kind="stable").tolist() if cell >= fixed or not masses[cell]):
        if used & (pair := {cell, int(partners[cell])}):
            continue
        while wide and wide[-1] in used | pair:
            wide.pop()
        if masses[cell] and not (wide and losses[cell] < factor * gains[wide[-1]]):
            break
        split, partner = wide.pop() if wide else int(masses.argmax()), partners[cell]
        if partner != cell:
            masses[partner] += masses[cell]
            points[partner] += (partner >= fixed) * masses[cell] / masses[partner] * (points[cell] - points[partner])
        masses[cell] = masses[split] = masses[split] / 2
        if cell >= fixed:
            points[cell] = points[split] + _REACH * axes[split]
            points[split] -= (split >= fixed) * _REACH * axes[split]
        used |= {*pair, split}
    return points, masses
