"""Points with masses as a density on a grid.

Each point is blurred over about the distance to its neighbours, which leaves no speckle. That would blur edges too. So
the support is found first, as the place that the points' own volumes cover, and the blur is kept inside it.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from raybary.common.arrays import Floats
from raybary.measures import Frame

_BLUR, _EDGE = 1.0, 0.6  # standard deviations, in the points' spacing
_MOST_CELLS = 2**21  # when a grid is refined to see between the points
_NEIGHBOURS, _UNEVEN = 8, 1.5


def common_frame(frames: Sequence[Frame]) -> Frame | None:
    """The frame that covers them all, at the finest of their resolutions."""
    if not frames:
        return None
    ends, shapes = np.array([frame.extent for frame in frames]), np.array([frame.shape for frame in frames])
    low, high = ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)
    shape = (high - low) / ((ends[..., 1] - ends[..., 0]) / shapes).min(axis=0)
    shape /= max(1.0, shape.prod() / max(_MOST_CELLS, shapes.prod(axis=1).max())) ** (1 / len(shape))
    extent = tuple(zip(low.tolist(), high.tolist(), strict=True))
    return Frame(tuple(np.rint(shape).clip(min=1).astype(int).tolist()), extent, frames[0].picture)


def frame_around(points: Floats, shape: tuple[int, ...]) -> Frame:
    margins = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0) * 0.05, 0.5)
    low, high = points.min(axis=0) - margins, points.max(axis=0) + margins
    return Frame(shape, tuple(zip(low.tolist(), high.tolist(), strict=True)), False)


def rasterised(points: Floats, masses: Floats, frame: Frame) -> Floats:
    """The mass in each cell. What lies beyond the frame goes to its edge."""
    (low, high), shape = np.array(frame.extent).T, np.array(frame.shape)
    sides = (high - low) / shape
    distinct, group = np.unique(np.round((points - low) / sides, 7).clip(0, shape), axis=0, return_inverse=True)
    masses = np.bincount(group.ravel(), masses).astype(np.float64)
    if len(distinct) <= _NEIGHBOURS:  # atoms, with no density to speak of
        grid = np.histogramdd(distinct, frame.shape, [(0, length) for length in frame.shape], weights=masses)[0]
    elif len(shape) == 1:
        grid = _on_line(distinct[:, 0], masses, frame.shape[0])
    else:
        grid = _in_space(distinct * sides, masses, shape, sides)
    return grid / grid.sum()


def _on_line(places: Floats, masses: Floats, length: int) -> Floats:
    """Each mass is spread evenly, halfway to its neighbours, or less far to one that is across a gap."""
    halves = np.pad(np.diff(places) / 2, 1, "edge")
    before, after = np.minimum(halves[:-1], 3 * halves[1:]), np.minimum(halves[1:], 3 * halves[:-1])
    ends, totals = np.column_stack((places - before, places + after)).ravel(), np.cumsum(masses)
    below = np.interp(
        np.arange(1, length), np.maximum.accumulate(ends), np.column_stack((totals - masses, totals)).ravel()
    )
    return np.diff(below, prepend=0, append=totals[-1]).clip(min=0)


def _in_space(places: Floats, masses: Floats, shape: np.ndarray, sides: Floats) -> Floats:
    dimension = len(shape)
    distances, near = KDTree(places).query(places, _NEIGHBOURS + 1)
    spacing = distances[:, 1 : dimension + 3].mean(axis=1)
    fading = spacing > _UNEVEN * spacing[near].min(axis=1)  # a tail or a region of low density, which has no sharp edge
    spacing = np.maximum(np.median(spacing[near], axis=1), spacing * fading)
    finer = np.ceil(2 * sides / np.median(spacing)).clip(max=max((_MOST_CELLS / shape.prod()) ** (1 / dimension), 1))
    finer = finer.astype(int)
    shape, sides = shape * finer, sides / finer
    # Points of about one spacing are blurred together, and each is shared between two such levels.
    levels, places = np.log2(spacing.clip(min=sides.min() / 2)), places / sides
    shares = {
        level: (1 - np.abs(levels - level)).clip(min=0)
        for level in range(int(np.floor(levels.min())), int(np.ceil(levels.max())) + 1)
    }
    widths = {level: 2.0**level / sides for level in shares}
    nearest = tuple(np.minimum(places.astype(int), shape - 1).T)
    cover = sum(
        _blurred(_binned(places, share * spacing**dimension * (1 + 2 * fading), shape), _EDGE * widths[level])
        for level, share in shares.items()
    )
    cover = np.asarray(cover) / np.median(np.asarray(cover)[nearest])
    support = _step(cover - 0.5)
    support[nearest] = 1
    grid = np.zeros(shape)
    for level, share in shares.items():
        inside = _blurred(support, _BLUR * widths[level]).clip(min=1e-6)
        spread = support * _blurred(_binned(places, share * masses, shape), _BLUR * widths[level]).clip(min=0) / inside
        grid += spread * (share @ masses) / (spread.sum() or 1.0)
    return grid.reshape(np.column_stack((shape // finer, finer)).ravel()).sum(axis=tuple(range(1, 2 * dimension, 2)))


def _step(values: Floats) -> Floats:
    """A smoothed indicator: about how much of each cell has a value above zero."""
    squares = sum(np.gradient(values, axis=axis) ** 2 for axis, length in enumerate(values.shape) if length > 1)
    return np.clip(0.5 + values / np.sqrt(squares + 1e-12), 0, 1) * (values > -0.45)


def _binned(places: Floats, amounts: Floats, shape: np.ndarray) -> Floats:
    """Each amount shared among the cells whose centres are nearest."""
    below, grid = np.floor(places - 0.5).astype(int), np.zeros(shape.prod())
    for corner in itertools.product((0, 1), repeat=len(shape)):
        cells = np.ravel_multi_index(tuple((below + corner).T), tuple(shape), mode="clip")
        grid += np.bincount(cells, amounts * np.prod(1 - np.abs(places - 0.5 - below - corner), axis=1), len(grid))
    return grid.reshape(shape)


def _blurred(grid: Floats, widths: Floats) -> Floats:
    """By a Gaussian, with the frame as a mirror. The discrete kernel stays positive, however narrow it is."""
    spectrum = fft.dctn(grid)
    for axis, (length, width) in enumerate(zip(grid.shape, widths, strict=True)):
        damping = np.exp(width**2 * (np.cos(np.pi * np.arange(length) / length) - 1))
        spectrum *= damping.reshape(-1, *[1] * (grid.ndim - axis - 1))
    return fft.idctn(spectrum)
