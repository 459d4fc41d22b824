"""Combine the subsets that some owners hold: study them, apply the method, and say how far to trust the result."""

from dataclasses import dataclass

import numpy as np

from raybary.arrays import Floats
from raybary.measures.table import Table
from raybary.owners.protocol import Owners
from raybary.posterior.agreement import disputes, measure_agreement
from raybary.posterior.alternatives import ALTERNATIVES
from raybary.posterior.barycenter import Solve, barycenter_draws
from raybary.posterior.columns import choose_columns, read_reference
from raybary.posterior.doubts import doubts
from raybary.posterior.settings import Settings
from raybary.posterior.statistics import quantiles_of, thinned
from raybary.posterior.subsets import Subsets, study
from raybary.posterior.summary import accuracy
from raybary.posterior.survey import LEVELS


@dataclass(frozen=True, eq=False)
class Combination:
    draws: Floats
    """(size, D), in a random order."""
    names: list[str]
    warnings: list[str]
    disagreement: float
    """Near 1 if the subsets differ by chance alone, and 0 for one subset."""
    accuracy: dict[str, float]
    """1 − ½∫|q − p| against the reference, for the parameters that it has."""
    quantiles: Floats
    """(N, 200, D): each subset's marginal quantiles at the levels (k + ½)/200, as sampled."""
    reference_quantiles: Floats | None
    """(200, D), with NaN for the parameters that the reference lacks."""


def combine(owners: Owners, settings: Settings, *, solve: Solve, reference: Table | None, seed: int) -> Combination:
    """Draws given all the data, from owners that have loaded one subset's draws each."""
    columns = choose_columns(owners.descriptions, settings)
    names = list(columns.names)
    if reference is not None:
        reference = read_reference(reference, names, owners.descriptions)
    subsets = study(owners, columns, settings)

    rng = np.random.default_rng(seed)
    draws, strays = subsets.coordinates.back(rng.permutation(_points(subsets, solve, rng)))

    disagreement, disputed = _disagreement(subsets)
    notes = [note for source in (*owners.descriptions, reference) if source for note in source.notes]
    return Combination(
        draws=draws,
        names=names,
        warnings=list(dict.fromkeys([*notes, *columns.notes, *disputed, *doubts(subsets), *strays])),
        disagreement=disagreement,
        accuracy={} if reference is None else _accuracy(draws, names, reference),
        quantiles=np.array([one.quantiles for one in subsets.surveys]),
        reference_quantiles=None if reference is None else _quantiles(names, reference),
    )


def _points(subsets: Subsets, solve: Solve, rng: np.random.Generator) -> Floats:
    if not subsets.modes:
        return np.empty((subsets.size, 0))
    if subsets.settings.method == "barycenter":
        return barycenter_draws(subsets, solve)
    return ALTERNATIVES[subsets.settings.method](subsets, rng)


def _disagreement(subsets: Subsets) -> tuple[float, list[str]]:
    """That of the mode in which the subsets disagree most, and its warnings."""
    if not subsets.modes:
        return 0.0, []
    measured = [(measure_agreement(mode.frame), mode.frame) for mode in subsets.modes]
    agreement, frame = max(measured, key=lambda pair: pair[0].disagreement)
    free_names = subsets.coordinates.free_names
    labels, names = [one.label for one in subsets.surveys], [free_names[position] for position in frame.primary]
    return agreement.disagreement, list(disputes(agreement, labels, names, subsets.settings))


def _accuracy(draws: Floats, names: list[str], reference: Table) -> dict[str, float]:
    shared = reference.names or ()
    scores = accuracy(draws[:, [names.index(name) for name in shared]], thinned(reference, len(reference.values)))
    return dict(zip(shared, scores.tolist(), strict=True))


def _quantiles(names: list[str], reference: Table) -> Floats:
    quantiles = np.full((LEVELS, len(names)), np.nan)
    quantiles[:, [names.index(name) for name in reference.names or ()]] = quantiles_of(reference, LEVELS)
    return quantiles
