"""Correct the combined draws with the best log densities that can be trusted, or say why none can."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.correction.importance import ImportanceSampler, LogDensity
from raybary.inference.correction.model_density import ModelDensity
from raybary.inference.correction.start import cover, first_guess
from raybary.inference.correction.stored_density import StoredDensity, stored_density
from raybary.inference.correction.trust import (
    blind_subsets,
    convergence,
    fit_warnings,
    model_warnings,
    pressed_bounds,
)
from raybary.inference.models.part import Untrusted
from raybary.inference.preprocessing import Subsets
from raybary.inference.settings import DensitySource
from raybary.inference.statistics.mixture import systematic
from raybary.storage.formats.columns.names import listing

_PASSES = 4  # stored values are fitted near a guess, and again if the answer turns out to be far from it


class Host(Protocol):
    """What the correction needs of its run."""

    def say(self, text: str) -> None: ...

    def journal(self, log_density: LogDensity, points: Floats) -> Floats:
        """Evaluate the density, or give back the values that an interrupted run got at these points."""


@dataclass(frozen=True, eq=False)
class Corrected:
    draws: Floats
    source: DensitySource = "none"
    effective_size: float | None = None
    uncorrected: Floats | None = None
    """The draws before the correction."""
    generated: Sequence[int] = ()
    """Columns that the density does not depend on. They have yet to be computed from the parameters."""
    warnings: list[str] = field(default_factory=list)

    @property
    def moves(self) -> Floats | None:
        """(D,): the change in each mean, in corrected standard deviations."""
        sd = np.where(np.ptp(self.draws, axis=0) > 0, self.draws.std(axis=0), np.inf)
        return None if self.uncorrected is None else (self.draws.mean(axis=0) - self.uncorrected.mean(axis=0)) / sd


def correct(subsets: Subsets, combined: Corrected, model: ModelDensity | None, run: Host, seed: int) -> Corrected:
    """`combined` holds the uncorrected draws, with their warnings."""
    settings, descriptions = subsets.settings, subsets.owners.descriptions
    lacking = [one.label for one in descriptions if one.log_densities is None]
    wanted = settings.correction == "stored" or (settings.correction == "auto" and settings.multiplies)
    if not subsets.modes or not (model or wanted):
        return combined
    if not model and settings.correction == "auto" and len(descriptions) in (1, len(lacking)):
        return combined
    try:
        if model is None and lacking:
            raise Untrusted(f"there are none in {listing(lacking)}. Keep lp__ or its like in every subset")
        return _corrected(subsets, combined.draws, model, run, seed)
    except (Untrusted, np.linalg.LinAlgError) as error:
        reason = (
            error if isinstance(error, Untrusted) else "the draws do not move in every direction. Sample for longer"
        )
        problem = f"The stored log densities cannot be used: {reason}, or give the model (--model)."
        problem = f"The model could not correct the draws: {reason}." if model else problem
        if settings.correction != "auto":
            raise InputError(f"{problem} With correction='auto', the draws would be left uncorrected.") from None
        return Corrected(combined.draws, warnings=[f"The draws are uncorrected. {problem}", *combined.warnings])


def _corrected(subsets: Subsets, combined: Floats, model: ModelDensity | None, run: Host, seed: int) -> Corrected:
    run.say("Correcting the draws with the " + ("model" if model else "stored log densities"))
    rng, sampler = np.random.default_rng([seed, 1]), ImportanceSampler(subsets.size)
    guess = uncorrected = first_guess(subsets, combined, rng)
    for _ in range(_PASSES):
        density = model or stored_density(subsets, guess, seed)
        space, target = density.space, _Target(density, run)
        weighted = sampler.init(space.points(guess, rng), cover(subsets, space, seed), rng)
        while not weighted.done:
            weighted = sampler.step(weighted, target, rng)
        warnings = list(convergence(weighted))
        answer = weighted.points[rng.permutation(systematic(weighted.weights, 1000, rng))]
        guess = space.values(answer)[0]
        if isinstance(density, ModelDensity) or not density.confines(answer):
            break
    else:
        raise Untrusted("the fits lead ever further from the draws. Use fewer subsets or plain ones")

    if isinstance(density, StoredDensity):
        warnings += fit_warnings(density.errors(answer), space.names, space.points(uncorrected, rng), answer)
        warnings += blind_subsets(subsets, space, density.unsettled, guess)
    else:
        warnings += model_warnings(subsets, space, target.undefined)
    warnings += pressed_bounds(subsets, space, guess)

    points = subsets.coordinates.forward(combined)
    points[:, space.active] = sampler.draws(weighted, target, rng)
    draws, strays = subsets.coordinates.back(points)
    effective_size = min(weighted.effective_size, float(subsets.size))
    generated = np.flatnonzero(subsets.coordinates.ties.slopes[space.generated].any(axis=0)).tolist()
    return Corrected(draws, "model" if model else "stored", effective_size, combined, generated, [*warnings, *strays])


@dataclass(eq=False)
class _Target:
    """The full log posterior in the corrector's coordinates."""

    density: ModelDensity | StoredDensity
    run: Host
    undefined: float = 0.0
    """The share of the last points at which it was NaN or +inf. They count as impossible."""

    def __call__(self, points: Floats) -> Floats:
        logs = self.run.journal(self._evaluate, points)
        self.undefined = float(np.mean(~(logs < np.inf)))
        return np.where(logs < np.inf, logs, -np.inf)

    def _evaluate(self, points: Floats) -> Floats:
        values, logs = self.density.space.values(points)
        inside = np.isfinite(logs)
        logs[inside] += self.density(points[inside], values[inside])
        return logs
