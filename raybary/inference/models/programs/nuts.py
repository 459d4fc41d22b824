"""Chains of NumPyro's NUTS, started at a mode and in its scales where there is one. That shortens the warm-up."""

from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.programs.program import NutsOptions, Program, Target, Weights

CHAINS = 2
_WARM_UP, _DRAWS = 400, 500
_MOST_CURVATURES, _MOST_ADAPTED = 300, 30  # parameters for Newton's method, and for a dense mass matrix
_TARGET_ACCEPT = 0.9
_STEPS, _HALVINGS = 60, 40


class Chains(NamedTuple):
    points: Floats  # one chain after another
    divergences: int


def run_chains(
    program: Program,
    weights: Weights,
    start: Floats,
    seed: tuple[int, ...],
    target_accept: float | None = None,
    *,
    effects: bool = False,
) -> Chains:
    """`start` is a point of finite density.

    `effects` says that there are group effects. Their mode is no guide, and their chains mix slowly.
    """
    size, rng, chains = len(start), np.random.default_rng(seed), []
    options = NutsOptions(
        _WARM_UP * (1 + effects),
        max(_DRAWS * (1 + 2 * effects), 3 * size),
        size <= _MOST_ADAPTED,
        target_accept or _TARGET_ACCEPT,
    )
    for _ in range(CHAINS):
        target = Target(weights, _near(program, weights, start, rng), np.ones(size))
        if size <= _MOST_CURVATURES:
            target = (None if effects else _at_mode(program, target, rng)) or _rescaled(program, target)
        positions, divergences = program.nuts(target, np.zeros(size), options, int(rng.integers(2**32)))
        chains.append((target.points(positions), divergences))
    return Chains(np.vstack([points for points, _ in chains]), sum(divergences for _, divergences in chains))


def _near(program: Program, weights: Weights, start: Floats, rng: np.random.Generator) -> Floats:
    """Chains that start apart can show that there are several modes."""
    move, magnitude = rng.uniform(-1, 1, len(start)), abs(program.gradient(start, weights)[0])
    for halving in range(_HALVINGS):
        total, gradient = program.gradient(point := start + move / 2**halving, weights)
        if abs(total) < 100 * (magnitude + len(start)) and np.isfinite(gradient).all():
            return point
    return start


def _at_mode(program: Program, target: Target, rng: np.random.Generator) -> Target | None:
    """By Newton's method. None if it finds no mode, or a spike that the mass is not in, such as a funnel's neck."""
    size = len(target.base)
    target = _rescaled(program, target)
    for _ in range(_STEPS):
        total, gradient = _at(program, target, np.zeros(size))
        hessian = gradient - np.array([_at(program, target, 1e-4 * axis)[1] for axis in np.eye(size)])
        if not np.isfinite(hessian).all():
            return None
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2e-4)
        change = axes / np.sqrt(np.abs(curvatures).clip(min=1e-4))
        target, step = target._replace(root=target.root @ change), gradient @ change
        if step @ step < 1e-2 and curvatures.min() > 0.5:
            drops = [total - _at(program, target, position)[0] for position in rng.normal(size=(9, size))]
            return target if np.median(drops) < 2 * size + 5 else None
        for halving in range(_HALVINGS):
            if _at(program, target, move := step / 2**halving)[0] >= total:
                break
        else:
            return None
        target = target._replace(base=target.points(move[None])[0])
    return None


def _rescaled(program: Program, target: Target) -> Target:
    """Each coordinate in the unit of its own curvature, where that is sharp, as for a covariate in large units."""
    size = len(target.base)
    gradient = _at(program, target, np.zeros(size))[1]
    curvatures = np.array([(gradient - _at(program, target, 1e-7 * axis)[1]) @ axis / 1e-7 for axis in np.eye(size)])
    return target._replace(root=np.diag(np.nan_to_num(np.abs(curvatures), nan=1, posinf=1).clip(min=1) ** -0.5))


def _at(program: Program, target: Target, position: Floats) -> tuple[float, Floats]:
    total, gradient = program.gradient(target.points(position[None])[0], target.weights)
    with np.errstate(all="ignore"):
        return (total if np.isfinite(total) else -np.inf), target.pull_back(gradient)
