"""Pareto-smoothed leave-one-out cross-validation (Vehtari, Gelman and Gabry, 2017)."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.after_fit.as_fitted import CHECKED_DRAWS, is_as_fitted
from raybary.inference.after_fit.hosting import Blocks, Place
from raybary.inference.models.blocks import LikelihoodBlock
from raybary.inference.models.draws import Draws
from raybary.inference.statistics.convergence import ess_mean
from raybary.inference.statistics.pareto import LeftOut, leave_one_out
from raybary.storage.formats.columns.names import listing


def left_out(
    blocks: Blocks[LikelihoodBlock], draws: Draws, chains: int, fitted: Floats | None, update: Callable[[str], None]
) -> LeftOut:
    """`fitted` is the log likelihood of all the rows at each draw, if the fit has kept it."""
    totals, by_block = zip(*blocks.reduced(partial(_reduced, _efficiency(draws, chains)), update), strict=True)
    if fitted is not None and not is_as_fitted(totals, fitted):
        raise InputError(
            "The log likelihood of these data is not the one that was fitted. Give loo the model and all the rows that "
            "fit got. If the model centres or scales its columns, give them as one table."
        )
    tables = range(max(map(len, by_block)))
    pieces = [block[table] for table in tables for block in by_block if table < len(block)]
    return LeftOut(*map(np.concatenate, zip(*pieces, strict=True)))


def highest_good_k(size: int) -> float:
    return float(min(1 - 1 / np.log10(max(size, 2)), 0.7))


def pareto_warnings(shapes: Floats, size: int) -> Iterator[str]:
    if len(high := np.flatnonzero(shapes > (limit := highest_good_k(size)))):
        worst = high[np.argsort(-shapes[high], kind="stable")]
        yield (
            f"The Pareto k is over {limit:.2f} for {len(high):,} of {len(shapes):,} rows, so their leave-one-out "
            f"densities are unreliable. The worst, counted from 0, are {listing(list(map(str, worst[:5])))}. "
            "Such a row has much influence on the posterior: it may be an outlier, or nearly alone in its group."
        )


def _efficiency(draws: Draws, chains: int) -> float:
    """The mean over the parameters, as in ArviZ."""
    if chains < 2:
        return 1.0
    return float(ess_mean(draws.values.T.reshape(len(draws.names), chains, -1)).mean() / len(draws))


def _reduced(efficiency: float, place: Place, block: LikelihoodBlock, draws: Draws) -> tuple[Floats, list[LeftOut]]:
    tables, total = block.pointwise(draws)
    if not all(np.isfinite(logs).all() for logs in tables):
        raise InputError(
            f"Some rows of {place.label} are impossible at some draws, or have missing values. Give loo the model and "
            "the rows that were fitted."
        )
    return total[:CHECKED_DRAWS], [leave_one_out(logs, efficiency) for logs in tables]
