"""What the draws of a fit's parts say of their samplers."""

from collections.abc import Iterator, Sequence

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.corrected import Corrected, Failure
from raybary.inference.statistics.convergence import ess_bulk, r_hat
from raybary.inference.statistics.draws import effective_sizes
from raybary.measures import Table

_MOST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100
_NAMED = 8  # parts in one warning


def sampler_warnings(tables: Sequence[Table], divergences: Sequence[int], corrected: Corrected) -> Iterator[str]:
    """Divergences, R-hat and effective sizes that are out of bounds, each in one warning that names the parts."""
    diverged, apart, few = [], [], []
    for table, count in zip(tables, divergences, strict=True):
        names, (r_hats, sizes) = table.names or (), _statistics(table)
        if count:
            diverged.append(f"{table.label} ({count:,} of {len(table.values):,} draws)")
        if r_hats.max() > _MOST_R_HAT:
            apart.append(f"{table.label} ({r_hats.max():.3g} for {names[r_hats.argmax()]!r})")
        if sizes.min() < _LEAST_EFFECTIVE:
            few.append(f"{table.label} ({sizes.min():.0f} for {names[sizes.argmin()]!r})")
    exact = corrected.source == "model" and corrected.converged
    effect = "The correction makes up for this, unless chains missed a region." if exact else "The result may be wrong."
    for problem, where in (
        ("The sampler had divergences", diverged),
        (f"R-hat is above {_MOST_R_HAT}", apart),
        (f"The effective size is under {_LEAST_EFFECTIVE}", few),
    ):
        if where:
            more = f" and {len(where) - _NAMED:,} more parts" * (len(where) > _NAMED)
            yield (Failure if corrected.source == "none" else str)(
                f"{problem} in {', '.join(where[:_NAMED])}{more}. {effect} Fewer parts, firmer priors or a non-centred "
                "form of the model may help."
            )


def _statistics(table: Table) -> tuple[Floats, Floats]:
    """Chains are cut to the shortest. Weighted draws have no R-hat."""
    lengths = table.chains or (len(table.values),)
    if min(lengths) < 4 or table.masses is not None:
        return np.ones(table.values.shape[1]), effective_sizes(table)
    chains = table.values.T[:, np.cumsum((0, *lengths[:-1]))[:, None] + np.arange(min(lengths))]
    return np.nan_to_num(r_hat(chains), nan=1), ess_bulk(chains)
