"""How far to trust combined draws: the subsets' disagreement, other warnings, and the accuracy against a reference."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.corrected import Corrected, Failure
from raybary.inference.diagnostics.agreement import agreement_warnings, measure_agreement
from raybary.inference.diagnostics.checks import posterior_warnings
from raybary.inference.preprocessing import LEVELS, Subsets
from raybary.inference.statistics.draws import quantiles_of, thinned
from raybary.inference.statistics.summary import accuracy
from raybary.measures import Table


@dataclass(frozen=True, eq=False)
class Verdict:
    warnings: list[str]
    disagreement: float
    """Near 1 if the subsets differ by chance alone, and 0 for one subset or for imputations."""
    accuracy: dict[str, float] = field(default_factory=dict)
    """1 − ½∫|q − p| against the reference, for the parameters that it has."""
    reference_quantiles: Floats | None = None
    """(200, D), with NaN for the parameters that the reference lacks."""


def diagnose(subsets: Subsets, corrected: Corrected, reference: Table | None, notes: Sequence[str]) -> Verdict:
    """`notes` are the warnings that came before any input was read."""
    names, trusted = list(subsets.columns.names), corrected.source != "none" and corrected.converged
    disagreement, conflicts = _disagreement(subsets, trusted)
    conflicts = conflicts if corrected.source != "none" else list(map(Failure, conflicts))
    notes = [*notes, *(note for one in (*subsets.owners.descriptions, reference) if one for note in one.notes)]
    checked = posterior_warnings(subsets, corrected)
    warnings = list(dict.fromkeys([*notes, *subsets.columns.notes, *conflicts, *checked, *corrected.warnings]))
    if reference is None:
        return Verdict(warnings, disagreement)
    return Verdict(warnings, disagreement, _accuracy(corrected.draws, names, reference), _quantiles(names, reference))


def _disagreement(subsets: Subsets, corrected: bool) -> tuple[float, list[str]]:
    """That of the mode in which the subsets disagree most, and its warnings."""
    if not subsets.modes or subsets.settings.likelihood == "imputed":
        return 0.0, []
    present, frames = subsets.columns.present[:, subsets.coordinates.ties.free], [mode.frame for mode in subsets.modes]
    measured = [(measure_agreement(frame, present[:, frame.primary]), frame) for frame in frames]
    agreement, frame = max(measured, key=lambda pair: pair[0].disagreement)
    free_names = subsets.coordinates.free_names
    labels, names = [survey.label for survey in subsets.surveys], [free_names[position] for position in frame.primary]
    return agreement.disagreement, list(agreement_warnings(agreement, labels, names, subsets.settings, corrected))


def _accuracy(draws: Floats, names: list[str], reference: Table) -> dict[str, float]:
    shared = reference.names or ()
    scores = accuracy(draws[:, [names.index(name) for name in shared]], thinned(reference, len(reference.values)))
    return dict(zip(shared, scores.tolist(), strict=True))


def _quantiles(names: list[str], reference: Table) -> Floats:
    quantiles = np.full((LEVELS, len(names)), np.nan)
    quantiles[:, [names.index(name) for name in reference.names or ()]] = quantiles_of(reference, LEVELS)
    return quantiles
