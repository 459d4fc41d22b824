"""In the driver: the full log posterior from a model, which is its log prior and the sum of its log likelihoods."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.inference.correction import dependence
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.models.part import ModelPart
from raybary.inference.preprocessing import Columns, Reader, Space
from raybary.owners.pool import Held


@dataclass(frozen=True, eq=False)
class ModelDensity:
    parts: Held[ModelPart]
    space: Space
    differentiable: Differentiable | None = None

    def __call__(self, points: Floats, values: Floats) -> Floats:
        logs = self.parts.first(ModelPart.log_prior, values)
        possible = np.isfinite(logs)  # the likelihood need not be defined elsewhere
        with np.errstate(invalid="ignore"):
            logs[possible] += self.parts.sum(ModelPart.log_likelihood, values[possible])
        return logs


def checksums(parts: Held[ModelPart], columns: Columns) -> list[str]:
    """Of the model with each part's data, at that subset's draws."""
    return parts.with_draws([partial(dependence.checksum, one, columns.names) for one in columns.readers], amends=True)


def log_priors(parts: Held[ModelPart], readers: Sequence[Reader]) -> list[Floats]:
    """At each subset's draws."""
    return parts.with_draws([partial(dependence.log_prior, reader) for reader in readers])


def used_columns(parts: Held[ModelPart], columns: Columns) -> Mask:
    questions = [partial(dependence.used_columns, reader, columns.names) for reader in columns.readers]
    return np.any(parts.with_draws(questions), axis=0)
