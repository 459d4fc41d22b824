"""From weighted points to fewer points of equal weight, with marginals closer to theirs than chance would give."""

import numpy as np
from scipy.spatial import KDTree

from raybary.common.arrays import Floats, Floats32
from raybary.inference.statistics.mixture import systematic

_HALVINGS = 2
_WAVES = np.arange(1, 9)  # of each marginal's ranks, whose means are held


def balanced_rows(points: Floats, weights: Floats, size: int, rng: np.random.Generator) -> np.ndarray:
    """Resample more than `size` rows, with neighbours in turn, and then keep one of each pair."""
    held = np.flatnonzero(weights > 1e-12)
    order = held[KDTree(points[held] / (points[held].std(axis=0) + 1e-300), leafsize=1).indices]
    rows = order[systematic(weights[order], size * 2**_HALVINGS, rng)]
    levels = (points[rows].argsort(axis=0, kind="stable").argsort(axis=0) + 0.5) / len(rows)
    kept = np.arange(len(rows))
    for _ in range(_HALVINGS):
        pairs, imbalance = rng.permutation(kept.reshape(-1, 2)), np.zeros(levels.shape[1] * len(_WAVES), np.float32)
        blocks = np.array_split(pairs, len(pairs) // 256 + 1)
        kept = np.sort(np.concatenate([_one_of_each(block, levels, imbalance) for block in blocks]))
    return rows[kept]


def _one_of_each(pairs: np.ndarray, levels: Floats, imbalance: Floats32) -> np.ndarray:
    """Keep the one that lessens the `imbalance`, which is updated: the kept rows' waves less the dropped rows'."""
    waves = np.cos((np.pi * levels[pairs, :, None] * _WAVES).astype(np.float32)) / np.sqrt(_WAVES, dtype=np.float32)
    kept = pairs[:, 0].copy()
    for index, gap in enumerate((waves[:, 0] - waves[:, 1]).reshape(len(pairs), -1)):
        if imbalance @ gap > 0:
            kept[index], gap = pairs[index, 1], -gap
        imbalance += gap
    return kept
