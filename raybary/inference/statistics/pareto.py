"""Pareto-smoothed importance sampling (Vehtari and others, 2024), for many sets of weights at once."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, softmax

from raybary.common.arrays import Floats

_FEWEST = 5  # weights in a tail that can be fitted
_NUMBERS_AT_ONCE = 2**16  # which then stay in the cache
_LEAST_LOG = math.log(np.finfo(float).tiny)


class LeftOut(NamedTuple):
    """For each row of the data."""

    elpd: Floats
    """The log of its predictive density, given all the other rows."""
    pareto_k: Floats
    lppd: Floats
    """The same, given all the rows."""


def pareto_k(weights: Floats) -> float:
    """The shape of the largest weights' tail. Above 0.7, a few points decide."""
    largest = np.sort(weights)[-_tail_length(len(weights), 1) - 1 :]
    if len(excess := largest[largest > largest[0]] - largest[0]) < _FEWEST:
        return np.inf if len(excess) else 0.0
    return float(_fitted(excess[None])[0][0])


def leave_one_out(log_likelihoods: Floats, efficiency: float) -> LeftOut:
    """From (draws, rows). `efficiency` is the draws' effective size, as a share of their number."""
    step = max(_NUMBERS_AT_ONCE // len(log_likelihoods), 1)
    starts = range(0, log_likelihoods.shape[1], step)
    pieces = [_left_out(np.negative(log_likelihoods[:, at : at + step].T, order="C"), efficiency) for at in starts]
    return LeftOut(*map(np.concatenate, zip(*pieces, strict=True)))


@np.errstate(all="ignore")
def _left_out(log_weights: Floats, efficiency: float) -> LeftOut:
    log_weights.sort(axis=1)
    count, top = log_weights.shape[1], log_weights[:, -1].copy()
    log_weights -= top[:, None]
    lppd = np.log(np.exp(log_weights[:, :1] - log_weights).mean(axis=1)) - log_weights[:, 0] - top
    cut_offs = np.maximum(log_weights[:, -_tail_length(count, efficiency) - 1], _LEAST_LOG)
    weights, lengths = np.exp(log_weights), np.sum(log_weights > cut_offs[:, None], axis=1)  # ties shorten a tail
    # A weight times its likelihood is the same for every draw, until it is smoothed.
    products, shapes = np.full(len(top), float(count)), np.where(log_weights[:, 0] == 0, 0, np.inf)
    for length in np.unique(lengths[lengths >= _FEWEST]):
        rows = np.flatnonzero(lengths == length)
        tails, floors = weights[rows, -length:], np.exp(cut_offs[rows, None])
        shapes[rows], scales = _fitted(tails - floors)
        levels = -np.log1p(-np.arange(0.5, length) / length)
        smoothed = np.minimum(floors + scales[:, None] * levels * exprel(shapes[rows, None] * levels), 1)
        weights[rows, -length:] = smoothed = np.where(np.isfinite(smoothed), smoothed, tails)
        products[rows] += np.sum(smoothed / tails - 1, axis=1)
    return LeftOut(np.log(products / weights.sum(axis=1)) - top, shapes, lppd)


def _tail_length(count: int, efficiency: float) -> int:
    return math.ceil(min(count / 5, 3 * math.sqrt(count / efficiency)))


def _fitted(excess: Floats) -> tuple[Floats, Floats]:
    """A generalised Pareto law's shape and scale for each sorted row, by Zhang and Stephens's (2009) estimate."""
    count = excess.shape[1]
    grid = np.arange(30 + int(count**0.5)) + 0.5
    thetas = 1 / excess[:, -1:] + (1 - np.sqrt(len(grid) / grid)) / (3 * excess[:, int(count / 4 + 0.5) - 1, None])
    shapes = np.log1p(-thetas[:, :, None] * excess[:, None]).mean(axis=2)
    theta = np.sum(softmax(count * (np.log(-thetas / shapes) - shapes - 1), axis=1) * thetas, axis=1)
    shape = np.log1p(-theta[:, None] * excess).mean(axis=1)
    return (count * shape + 5) / (count + 10), -shape / theta  # with a weak prior at 0.5
