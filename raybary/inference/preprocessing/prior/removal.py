"""In the driver: each run keeps only its share of the prior, and is then like a plain subset."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.preprocessing.moments import Surplus
from raybary.inference.preprocessing.prior.of_run import AtDraws, RunPrior, fit_prior, rows_to_fit
from raybary.inference.preprocessing.prior.regression import regress
from raybary.inference.preprocessing.subsets import Projection, Subsets
from raybary.measures import Table


def with_prior_once(subsets: Subsets, at_draws: Sequence[AtDraws]) -> Subsets:
    if not subsets.modes:
        return subsets
    priors, free = _run_priors(subsets, at_draws), subsets.coordinates.ties.free
    present, blocks, modes = subsets.columns.present[:, free], subsets.columns.blocks[free], []
    for index, mode in enumerate(subsets.modes):
        primary = mode.frame.primary
        questions = [
            partial(_quadratic, projection, prior, index, primary[has[primary]], blocks)
            for projection, prior, has in zip(subsets.projections, priors, present, strict=True)
        ]
        levels, gradients, hessians = zip(*subsets.owners.inspect(questions), strict=True)
        factors = [mode.frame.pooled.factor[primary[has[primary]], : len(primary)] for has in present]
        surplus = Surplus(
            sum(levels),
            np.array([gradient @ factor for gradient, factor in zip(gradients, factors, strict=True)]),
            np.array([factor.T @ hessian @ factor for hessian, factor in zip(hessians, factors, strict=True)]),
        )
        modes.append(replace(mode, frame=replace(mode.frame, surplus=surplus)))
    return replace(subsets, modes=modes, priors=priors)


def _run_priors(subsets: Subsets, at_draws: Sequence[AtDraws]) -> list[RunPrior]:
    present, blocks = subsets.columns.present, subsets.columns.blocks
    shares = subsets.settings.weights[:, None] * present / (subsets.settings.weights @ present)
    bounds = np.array([(one.lower, one.upper) for one in subsets.coordinates.supports]).T
    chosen = [np.flatnonzero(has & subsets.parameters) for has in present]
    fits = subsets.owners.inspect(
        [
            partial(fit_prior, reader, source, columns, blocks[columns], bounds[:, columns])
            for reader, source, columns in zip(subsets.columns.readers, at_draws, chosen, strict=True)
        ]
    )
    return [RunPrior(at_draws[j], columns, shares[j, columns], fits[j]) for j, columns in enumerate(chosen)]


def _quadratic(
    projection: Projection, prior: RunPrior, mode: int, positions: Integers, blocks: Integers, loaded: Table
) -> tuple[float, Floats, Floats]:
    """In an owner: the surplus log prior's mean over one mode, and its gradient and Hessian at that mode's mean.

    A Gaussian with the run's moments is nearly the least-squares quadratic of its log density over its draws. So it is
    the same quadratic of the prior that has to be taken out, and not the prior's curvature at some point.
    """
    table = projection.reader(loaded)
    points = projection.coordinates.forward(table.values)
    rows = rows_to_fit(table)
    rows = rows[projection.cuts.modes_of(points[rows]) == mode]
    logs = prior.surplus(table.values[rows])
    fit = regress(points[np.ix_(rows, positions)], logs, blocks[positions])
    gradient, hessian = fit.derivatives()
    centre = projection.modes(loaded)[mode]
    offset = np.average(centre.values[:, positions], 0, centre.masses) - fit.basis.mean
    return float(logs.mean()), gradient + hessian @ offset, hessian
