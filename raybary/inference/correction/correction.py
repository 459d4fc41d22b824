"""Correct the combined draws with the best log densities that can be trusted, or say why none can."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.correction import trust
from raybary.inference.correction.bridging import bridged
from raybary.inference.correction.chains import run_chains
from raybary.inference.correction.corrected import Corrected, Failure, Host
from raybary.inference.correction.dependence import some_draws
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.importance import ImportanceSampler
from raybary.inference.correction.model_density import ModelDensity
from raybary.inference.correction.modes import Mode, find_modes
from raybary.inference.correction.start import cover, first_guess
from raybary.inference.correction.stored_density import StoredDensity, stored_density
from raybary.inference.models.part import DifferentiablePart, ModelPart, Untrusted
from raybary.inference.preprocessing import Subsets
from raybary.inference.statistics.mixture import Mixture, systematic
from raybary.storage.formats.columns.names import listing

_PASSES = 4  # stored values are fitted near a guess, and again if the answer turns out to be far from it
_CLIMBED = 5  # subsets, from whose first and last draws the modes are sought


def will_try(subsets: Subsets, model: ModelDensity | None) -> bool:
    settings, stored = subsets.settings, [subset.log_densities for subset in subsets.owners.descriptions]
    automatic = settings.correction == "auto" and settings.multiplies and len(stored) > 1 and any(stored)
    return bool(subsets.modes and (model or settings.correction == "stored" or automatic))


def correct(
    subsets: Subsets, combined: Floats, model: ModelDensity | None, run: Host, seed: int, modes: Sequence[Mode] = ()
) -> Corrected | str:
    """The corrected draws, or a warning that says why there are none. `modes` are any that are known already."""
    lacking = [subset.label for subset in subsets.owners.descriptions if subset.log_densities is None]
    try:
        if model is None and lacking:
            raise Untrusted(f"there are none in {listing(lacking)}. Keep lp__ or its like in every subset")
        return _by_importance(subsets, combined, model, modes, run, seed)
    except (Untrusted, np.linalg.LinAlgError) as error:
        reason = (
            error if isinstance(error, Untrusted) else "the draws do not move in every direction. Sample for longer"
        )
    if model and model.differentiable:
        return _by_chains(subsets, combined, model.differentiable, modes, run, seed)
    problem = f"The stored log densities cannot be used: {reason}, or give the model (--model)."
    problem = f"The model could not correct the draws: {reason}." if model else problem
    if subsets.settings.correction != "auto":
        raise InputError(f"{problem} With correction='auto', the draws would be left uncorrected.")
    return (Failure if model else str)(f"The draws are uncorrected. {problem}")


def _by_importance(
    subsets: Subsets, combined: Floats, model: ModelDensity | None, modes: Sequence[Mode], run: Host, seed: int
) -> Corrected:
    has_gradients, coordinates = bool(model and model.differentiable), subsets.coordinates
    dimension, rng = len(model.space.active if model else coordinates.free_names), np.random.default_rng([seed, 1])
    sampler = ImportanceSampler.suited_to(subsets.size, dimension if model else 1, has_gradients=has_gradients)
    if has_gradients and (not sampler.patience or (subsets.settings.fitted and dimension < len(coordinates.names))):
        raise Untrusted("there are too many parameters, or a ridge so thin that it was taken for a constraint")
    run.say("Correcting the draws with the " + ("model" if model else "stored log densities"))
    guess = uncorrected = first_guess(subsets, combined, rng)
    known = [Mixture.of(np.ones(1), mode.centre[None], (mode.factor @ mode.factor.T)[None]) for mode in modes]
    for _ in range(_PASSES):
        density = model or stored_density(subsets, guess, seed)
        space, target = density.space, _Target(density, run)
        weighted = sampler.init(space.points(guess, rng), [*cover(subsets, space, seed), *known], rng)
        while not weighted.done:
            weighted = sampler.step(weighted, target, rng)
        if has_gradients and not trust.beats_chains(weighted, subsets.size):
            raise Untrusted("the importance weights are uneven")
        warnings = list(trust.convergence(weighted, subsets.settings))
        answer = weighted.points[rng.permutation(systematic(weighted.weights, 1000, rng))]
        guess = space.values(answer)[0]
        if isinstance(density, ModelDensity) or not density.confines(answer):
            break
    else:
        raise Untrusted("the fits lead ever further from the draws. Use fewer subsets or plain ones")

    if isinstance(density, StoredDensity):
        before = space.points(uncorrected, rng)
        trust.require_gain(errors := density.errors(answer, with_rivals=False), space.names, before, answer)
        errors = np.maximum(errors, density.errors(answer, with_rivals=True))
        warnings += map(Failure, trust.approximate(errors, space.names))
        warnings += map(Failure, trust.blind_subsets(subsets, space, density.unsettled, guess))
    else:
        warnings += trust.model_warnings(subsets, space, target.undefined)
    warnings += map(Failure, trust.pressed_bounds(subsets, space, guess))

    points = np.resize(coordinates.forward(combined), (subsets.size, len(coordinates.free_names)))
    points[:, space.active], log_densities = sampler.draws(weighted, target, rng)
    draws, strays = coordinates.back(points)
    return Corrected(
        draws,
        "model" if model else "stored",
        min(weighted.effective_size, float(subsets.size)),
        combined,
        np.flatnonzero(coordinates.ties.slopes[space.generated].any(axis=0)).tolist(),
        [*warnings, *strays],
        "importance sampling",
        log_densities=log_densities - space.values(points[:, space.active])[1],
        evidence=weighted.evidence if model and _spans_the_prior(model) else None,
    )


def _spans_the_prior(model: ModelDensity) -> bool:
    """The density of a constrained vector or matrix may refer to other coordinates than its free elements."""
    sizes = {len(model.space.active), len(model.parts.first(ModelPart.parameter_names)) or len(model.space.active)}
    return bool(model.differentiable and sizes == {len(model.differentiable.names)})


def _by_chains(
    subsets: Subsets, combined: Floats, density: Differentiable, modes: Sequence[Mode], run: Host, seed: int
) -> Corrected:
    """The climbs start from the subsets' draws too, since the combined ones may lack a mode."""
    parts, names, rng = density.parts, subsets.columns.names, np.random.default_rng([seed, 6])
    sampled = subsets.owners.inspect_some([partial(some_draws, reader) for reader in subsets.columns.readers], _CLIMBED)
    given = np.vstack([combined, *(draws[[0, -1]] for draws in sampled)])
    points, starts = np.split(parts.first(DifferentiablePart.unconstrain, names, given), [len(combined)])
    points = points[np.isfinite(points).all(axis=1)]
    starts = np.vstack([starts[np.isfinite(starts).all(axis=1)], points[:10], *(mode.centre for mode in modes)])
    search = find_modes(density, starts, run.update, rng)
    corrected = bridged(run_chains(density, subsets.size, search, points, run, seed), density, seed)
    draws = parts.first(DifferentiablePart.columns_at, names, corrected.draws)
    if (
        corrected.log_densities is not None and not subsets.settings.fitted
    ):  # a fit's columns are the unconstrained coordinates
        log_jacobians = density.prior_and_jacobian(corrected.draws)[:, 1]
        corrected = replace(corrected, log_densities=corrected.log_densities - log_jacobians, adapted=None)
    generated = np.flatnonzero(np.isnan(draws).all(axis=0))
    draws[:, generated] = combined.mean(axis=0)[generated]
    warnings = [*corrected.warnings, *trust.regressed([names[column] for column in generated])]
    return replace(corrected, draws=draws, uncorrected=combined, generated=generated.tolist(), warnings=warnings)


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
