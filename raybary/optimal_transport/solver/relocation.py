"""Points that move house when the masses are free: two close ones merge, and the spare one splits a wide cell."""

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats

_REACH = 0.8  # in a cell's standard deviations: where the centroids of its halves lie


def relocated(points: Floats, masses: Floats, axes: Floats, fixed: int, boldness: float) -> tuple[Floats, Floats]:
    """Move each point that has no mass, or whose merging costs less than `boldness` times what a split would gain."""
    points, masses, held = points.copy(), masses.copy(), np.flatnonzero(masses > 0)
    heirs, losses = np.arange(len(points)), np.where(masses > 0, np.inf, -1.0)
    if len(held) > 1 and boldness:
        distances, nearest = KDTree(points[held]).query(points[held], k=2)
        heirs[held] = held[np.where(held[nearest[:, 0]] == held, nearest[:, 1], nearest[:, 0])]
        losses[held] = distances[:, 1] ** 2 / (1 / masses[held] + 1 / masses[heirs[held]])
    gains = masses * np.sum((_REACH * axes) ** 2, axis=1)
    wide, used = [cell for cell in np.argsort(gains, kind="stable").tolist() if masses[cell] > 0], set[int]()
    for cell in (cell for cell in np.argsort(losses, kind="stable").tolist() if cell >= fixed or not masses[cell]):
        if used & (pair := {cell, int(heirs[cell])}):
            continue
        while wide and wide[-1] in used | pair:
            wide.pop()
        if masses[cell] and not (wide and losses[cell] < boldness * gains[wide[-1]]):
            break
        split, heir = wide.pop() if wide else int(masses.argmax()), heirs[cell]
        if heir != cell:
            masses[heir] += masses[cell]
            points[heir] += (heir >= fixed) * masses[cell] / masses[heir] * (points[cell] - points[heir])
        masses[cell] = masses[split] = masses[split] / 2
        if cell >= fixed:
            points[cell] = points[split] + _REACH * axes[split]
            points[split] -= (split >= fixed) * _REACH * axes[split]
        used |= {*pair, split}
    return points, masses
