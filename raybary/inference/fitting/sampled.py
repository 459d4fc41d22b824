"""One part's draws, as they are stored, and what they say of its sampler."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from raybary.common.arrays import Floats
from raybary.inference.statistics.draws import effective_sizes
from raybary.measures.table import About, Table

_MOST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100
_NAMED = 8  # parts in one warning


@dataclass(frozen=True, eq=False)
class Sampled:
    values: Floats
    names: tuple[str, ...]
    chains: tuple[int, ...]
    divergences: int
    model: str
    """The fingerprint of the model that gave them."""
    masses: Floats | None = None
    notes: tuple[str, ...] = ()
    dimensions: dict[str, tuple[str, ...]] | None = None
    effects: Floats | None = None
    """(2, L): the mean and the standard deviation of the group effects, which `values` lack."""

    def table(self, label: str) -> Table:
        about = About(dimensions=self.dimensions or {})
        return Table(label, self.values, self.names, self.masses, self.chains, self.notes, about=about)


def diagnoses(parts: Sequence[Sampled], tables: Sequence[Table], corrected: bool) -> Iterator[str]:
    """Divergences, R-hat and effective sizes that are out of bounds, each in one warning that names the parts."""
    diverged, apart, few = [], [], []
    for part, table in zip(parts, tables, strict=True):
        names, r_hats, sizes = table.names or (), split_r_hat(table), effective_sizes(table)
        if part.divergences:
            diverged.append(f"{table.label} ({part.divergences:,} of {len(table.values):,} draws)")
        if r_hats.max() > _MOST_R_HAT:
            apart.append(f"{table.label} ({r_hats.max():.3g} for {names[r_hats.argmax()]!r})")
        if sizes.min() < _LEAST_EFFECTIVE:
            few.append(f"{table.label} ({sizes.min():.0f} for {names[sizes.argmin()]!r})")
    effect = (
        "The correction makes up for this, unless the chains missed a region altogether."
        if corrected
        else "The result may be wrong."
    )
    for problem, where in (
        ("The sampler had divergences", diverged),
        (f"R-hat is above {_MOST_R_HAT}", apart),
        (f"The effective size is under {_LEAST_EFFECTIVE}", few),
    ):
        if where:
            more = f" and {len(where) - _NAMED:,} more parts" * (len(where) > _NAMED)
            yield (
                f"{problem} in {', '.join(where[:_NAMED])}{more}. {effect} Fewer parts, firmer priors or a non-centred "
                "form of the model may help."
            )


def split_r_hat(table: Table) -> Floats:
    """(D,): of the normal scores of the ranks, with each chain cut in two (Vehtari and others, 2021)."""
    from scipy.stats import rankdata

    lengths = table.chains or (len(table.values),)
    if (half := min(lengths) // 2) < 2 or table.masses is not None:
        return np.ones(table.values.shape[1])
    starts = np.cumsum((0, *lengths[:-1]))
    scores = ndtri((rankdata(table.values, axis=0) - 3 / 8) / (len(table.values) + 1 / 4))
    halves = scores[np.concatenate([starts, starts + half])[:, None] + np.arange(half)]
    within, between = halves.var(axis=1, ddof=1).mean(axis=0), halves.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt(1 - 1 / half + between / within.clip(min=1e-12))
