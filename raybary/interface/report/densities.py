"""The outline of one column's distribution along an axis."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.interface.report.axes import Axis

BINS = 56
SPIKE = 0.004  # the least width of a curve, as a share of the axis
SMOOTHING = 0.3  # the bandwidth ÷ the usual width of a quarter of the mass; 0.22 sd for a Gaussian


class Curve(NamedTuple):
    """Heights over positions from 0 to 1. They enclose an area of 1, less the mass that lies off the axis."""

    positions: Floats
    heights: Floats


def density(values: Floats, axis: Axis) -> Curve:
    """The density of equally likely values: draws, or evenly spaced quantiles."""
    return _bars(values, axis) if axis.discrete else _smooth(np.sort(axis.place(values)))


def _bars(values: Floats, axis: Axis) -> Curve:
    integers = np.arange(np.ceil(axis.low), np.floor(axis.high) + 1)
    shares = (np.round(values)[:, None] == integers).mean(axis=0)
    corners = integers[:, None] + [-0.4, -0.4, 0.4, 0.4]
    return Curve(axis.place(corners.ravel()), np.outer(shares, [0, 1, 1, 0]).ravel() * axis.span / 0.8)


def _smooth(ordered: Floats) -> Curve:
    """A binned kernel density estimate, reflected at the sample's extremes so that no mass crosses a bound."""
    low, high = np.clip(ordered[[0, -1]], 0, 1)
    if high - low < SPIKE:
        low, high = low - SPIKE / 2, low + SPIKE
    edges = np.linspace(low, high, BINS + 1)
    width = edges[1] - edges[0]
    below = np.searchsorted(ordered, edges)
    below[-1] = np.searchsorted(ordered, high, side="right")
    heights = _blurred(np.diff(below) / (len(ordered) * width), _bandwidth(ordered) / width)
    return Curve(np.r_[low, edges[:-1] + width / 2, high], np.r_[0, heights, 0])


def _bandwidth(ordered: Floats) -> float:
    """A bandwidth that scales with the width of a mode. The sd would scale with the gap between two modes."""
    quarter = max(len(ordered) // 4, 1)
    widths = np.sort(ordered[quarter:] - ordered[:-quarter])
    return SMOOTHING * widths[len(widths) // 2] if len(widths) else 0.0


def _blurred(heights: Floats, bins: float) -> Floats:
    kernel = np.exp(-0.5 * (np.arange(-BINS, BINS + 1) / np.clip(bins, 0.6, BINS / 4)) ** 2)
    mirrored = np.concatenate([heights[::-1], heights, heights[::-1]])
    return np.convolve(mirrored, kernel / kernel.sum(), mode="valid")
