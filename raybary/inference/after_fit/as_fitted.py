"""Whether a model with its rows is the one that was fitted. Its log likelihood at a few draws tells."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.blocks import After
from raybary.inference.models.data import PartData
from raybary.inference.models.draws import Draws
from raybary.inference.models.part import Backend
from raybary.owners.calls import bind
from raybary.owners.owner import Owner
from raybary.owners.pool import Owners

CHECKED_DRAWS = 4
_ROUNDING = 1e-7  # of the log likelihood, besides the 0.01 by which single precision may change it


def is_as_fitted(totals: Sequence[Floats], fitted: Floats) -> bool:
    """`totals` are the blocks' log likelihoods at the first draws, and `fitted` is the fit's at all of them."""
    gaps = np.sum(totals, axis=0) - fitted[:CHECKED_DRAWS]
    return bool(np.ptp(gaps) <= 0.01 + _ROUNDING * abs(fitted[0]))


def require_fitted_rows(owners: Owners, backend: Backend, draws: Draws, fitted: Floats) -> None:
    """A built model centres, scales and codes new rows by those that it holds."""
    question = partial(_holds_fitted_rows, backend, draws.first(CHECKED_DRAWS), fitted[:CHECKED_DRAWS])
    if not owners.call({0: bind(Owner.make, question)})[0]:
        raise InputError(
            "This model is not the one that was fitted, or it holds other rows. It would scale and code the rows by "
            "those, and not as the fit did. Build it on the fitted rows, and give the new rows as data."
        )


def _holds_fitted_rows(backend: Backend, draws: Draws, fitted: Floats) -> bool:
    with suppress(InputError):  # with other rows it may have other groups, or not run at all
        blocks = backend.likelihood_blocks(PartData("the model", None), After(draws, len(draws), None), alone=True)
        return is_as_fitted([block.pointwise(draws).total for block in blocks], fitted)
    return False
