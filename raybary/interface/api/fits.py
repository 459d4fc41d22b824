"""`fit`: from a model and its data to a `Posterior`."""

import hashlib
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Unpack

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.checks import names_in, one_of, point_count
from raybary.common.options import RunOptions
from raybary.errors import InputError
from raybary.inference.correction.bridging import bridged, with_valid_evidence
from raybary.inference.correction.corrected import Corrected
from raybary.inference.correction.from_modes import from_modes, obstacle
from raybary.inference.correction.from_warm_up import from_warm_up, mode_is_no_guide
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.importance import ImportanceSampler
from raybary.inference.correction.modes import Mode, Search, find_modes, scattered_starts
from raybary.inference.correction.warm_start import WarmStart, from_earlier_draws
from raybary.inference.diagnostics.agreement import agreement_warnings
from raybary.inference.diagnostics.checks import small_size
from raybary.inference.diagnostics.samplers import sampler_warnings
from raybary.inference.diagnostics.scores import score_test
from raybary.inference.diagnostics.verdict import Verdict, diagnose
from raybary.inference.fitting import Fit, Shown
from raybary.inference.models.model import model_of
from raybary.inference.models.part import ModelPart, PartDraws, Wishes
from raybary.inference.preprocessing import Subsets
from raybary.inference.settings import Start
from raybary.interface.api.arguments import with_run_options
from raybary.interface.api.checkpoints import SampledPart
from raybary.interface.api.earlier import posterior_of
from raybary.interface.api.inputs import data_shares
from raybary.interface.api.posteriors import combined, result_of
from raybary.interface.api.run import Run
from raybary.interface.results import Posterior
from raybary.interface.results.kept import Kept


@dataclass(frozen=True)
class _Settings:
    size: int | None
    parameters: tuple[str, ...] | None
    parts: int = 0
    by: str | None = None
    start: Start = "auto"
    target_accept: float | None = None
    effects: bool = False
    init: str | None = None
    """A fingerprint of the earlier fit."""


@with_run_options
def fit(
    model: Any,
    data: Any = None,
    *,
    parts: int | None = None,
    by: str | None = None,
    size: int | None = None,
    parameters: Sequence[str] | None = None,
    start: Start = "auto",
    target_accept: float | None = None,
    effects: bool = False,
    init: Posterior | str | os.PathLike[str] | None = None,
    **run: Unpack[RunOptions],
) -> Posterior:
    """Find the posterior given all the data, while each part of the data stays with its own worker.

    Args:
        model: A `Model` that can sample, such as `Model.from_numpyro(function)`. Or a `pm.Model` or `bambi.Model`,
            which holds its data. Or the path of a `.stan` file, or of a Python file that defines `model`.
        data: One table to split into `parts`, or a list of parts. Each is any object that the model takes, a
            `Deferred`, or the path or URI of a table, which its owner reads as a pandas data frame. A pattern stands
            for its files. A Stan program takes dicts or JSON files.
        parts: How many parts to split one table into. A library's model is built once on all its rows, so it may
            centre, scale or count whatever it likes.
        by: The column that names each row's group. The result then holds only the parameters that the groups share.
            A library's model needs no `by` for its group effects.
        size: How many draws to return. By default, 1,000 for every 500 parameters or part of that, and 1,000 again
            for more than 4,000 parameters.
        parameters: The names to keep. "beta" stands for the whole vector. By default, all of them.
        start: "mode" starts from the posterior's mode and its curvature. "parts" samples each part and starts from
            their barycenter. "auto" takes the mode if it can be trusted, and otherwise the parts or, with group
            effects, the chains' own warm-up. A hand-written model always starts from the parts.
        target_accept: The acceptance rate, between 0 and 1, to which any chains' step size is tuned. By default it is
            0.9 for the parts' NUTS, and 0.8 for the chains on all the data, or 0.95 if those diverge.
        effects: With `by`, whether the result holds the group effects too.
        init: An earlier `Posterior` of this model, or its folder or URI, to start from. Give all the rows, old and new.
            New groups may appear. It changes the cost, and not the answer.

    Returns:
        A `Posterior`. Check `converged`, and read its `warnings`, before you use its draws.

    Raises:
        InputError: An argument, the data or the model is bad, or `out` holds another run.
        RunError: The run failed, for example because storage was lost. The same call resumes it, and samples no
            finished part again.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def counts(data):
        ...     rate = numpyro.sample("rate", dist.Exponential())
        ...     numpyro.sample("y", dist.Poisson(rate), obs=data["y"])
        >>> posterior = raybary.fit(raybary.Model.from_numpyro(counts), {"y": np.arange(200) % 5}, parts=2)
        >>> posterior.correction, round(float(posterior.draws.mean()), 1)  # exactly, 401/201
        ('model', 2.0)
    """
    size, parameters = None if size is None else point_count("size", size), names_in("parameters", parameters)
    if by is not None and not isinstance(by, str):
        raise InputError(f"by must be the name of one column, such as 'patient', not {by!r}.")
    if (model := model_of(model)).sample is None and not model._backend.differentiable:
        raise InputError(
            "fit needs a model that can sample. Give Model a `sample`, or use Model.from_numpyro, from_pymc or "
            "from_stan. If the parts are sampled already, use combine."
        )
    if target_accept is not None and not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
        raise InputError(f"target_accept must be a rate between 0 and 1, such as 0.95, not {target_accept!r}.")
    if (one_of("start", start, Start) == "mode" or target_accept) and not model._backend.differentiable:
        argument = "start='mode'" if start == "mode" else "target_accept"
        raise InputError(f"{argument} needs gradients, which only a NumPyro, PyMC or Stan model gives. Leave it out.")
    if not isinstance(effects, bool | np.bool_):
        raise InputError(f"effects must be True or False, not {effects!r}. To choose among them, use parameters.")
    if effects and by is not None and not model._backend.differentiable:
        raise InputError("effects=True needs a NumPyro or PyMC model. Leave it out.")
    if data is not None and model._backend.holds_data:
        raise InputError("This model holds its data already. Leave data out.")
    if data is None and not model._backend.holds_data and parts != 1:
        raise InputError("fit needs data for this model: one table with parts, or a list of parts.")
    if data is None and by is not None:
        raise InputError("by names a column of data, but this model holds its own. Leave by out: it is not needed.")
    target_accept, wishes = target_accept and float(target_accept), Wishes(start, bool(effects and by is not None))
    assignments, shares = data_shares(data, parts, by, run)
    earlier = None if init is None else posterior_of(init, "init", run["storage_options"])
    key = hashlib.sha256(earlier.draws[:10].tobytes()).hexdigest() if earlier else None
    settings = _Settings(size, parameters, len(shares), by, start, target_accept, wishes.effects, key)
    with Run(Posterior, settings, run) as running:
        running.host(assignments)
        running.say(f"Reading {len(shares):,} part{'s' * (len(shares) > 1)}, and trying the model")
        fitting = Fit(model._backend, running.owners, shares, size, parameters, run["seed"], target_accept, wishes)
        return _fit(running, fitting, start, _warm_start(fitting, earlier) if earlier else None)


def _warm_start(fit: Fit, earlier: Posterior) -> WarmStart | None:
    if (start := earlier._kept.start) is None:
        fit.notes.append(
            "init was not used, since it holds no state of the sampler. It is from combine, from a hand-written model, "
            "or from release 0.2 or earlier. The answer is right, and cost as much as a fresh fit."
        )
    elif (start := start.moved_to(fit.labelled_coordinates())) is None or not fit.differentiable:
        raise InputError("init is a fit of another model: it lacks some of this one's parameters. Leave init out.")
    return start


def _fit(run: Run[Posterior], fit: Fit, start: Start, earlier: WarmStart | None) -> Posterior:
    described = zip(fit.labels, fit.fingerprints, fit.facts, strict=True)
    run.inputs = [{"label": label, "fingerprint": data, "rows": facts.rows} for label, data, facts in described]
    run.opaque_model = not fit.identity.graph
    run.identify(fit.identity.graph)
    if stored := run.finished(fit.match):
        return stored
    if start == "parts" or not (density := fit.differentiable) or not (declared := fit.declared):
        return _from_parts(run, fit, "the parts' barycenter")
    if earlier and start == "auto" and (resumed := from_earlier_draws(density, earlier, fit.size, run, fit.seed)):
        return _unsampled(run, fit, resumed, "the earlier fit", Verdict([], 0.0))
    if declared.uses is not None:
        return _from_warm_up(run, fit, density, declared.anchor, f"there are {len(declared.coordinates):,} parameters")
    run.say("Finding the mode")
    rng = np.random.default_rng([fit.seed, 7])
    starts = scattered_starts(density, declared.anchor, rng)  # with `init` too, since new rows may make new modes
    search = find_modes(density, np.vstack((earlier.points[:2], starts)) if earlier else starts, run.update, rng)
    if start == "auto" and fit.prefers_warm_up and mode_is_no_guide(density, search, rng):
        return _from_warm_up(run, fit, density, declared.anchor, "the mode is no guide to the group effects")
    if start == "mode" or not (reason := obstacle(search)):
        rows, dimension = sum(facts.rows or 0 for facts in fit.facts), len(declared.coordinates)
        sampler = ImportanceSampler.suited_to(fit.size, dimension, has_gradients=True, rows=rows)
        corrected = from_modes(density, search, sampler, run, fit.seed)
        if corrected.converged or start == "mode":
            return _from_mode(run, fit, density, search, corrected)
        reason = "the chains from the mode did not converge"
    run.say(f"Starting from the parts, since {reason}")
    return _from_parts(run, fit, f"the parts' barycenter, since {reason}", search.modes)


def _from_warm_up(run: Run[Posterior], fit: Fit, density: Differentiable, anchor: Floats, reason: str) -> Posterior:
    """With no mode and no part's draws, nothing measures the parts' disagreement."""
    corrected = from_warm_up(density, anchor, fit.size, run, fit.seed)
    return _unsampled(run, fit, corrected, f"the chains' own warm-up, since {reason}", Verdict([], 0.0))


def _from_mode(
    run: Run[Posterior], fit: Fit, density: Differentiable, search: Search, corrected: Corrected
) -> Posterior:
    agreement, names = score_test(density, search.best, fit.settings.weights), density.names
    conflicts = (
        agreement_warnings(agreement, fit.labels, names, fit.settings, corrected.converged) if search.modes else ()
    )
    warnings = [*conflicts, *small_size(len(corrected.draws), len(names))]
    return _unsampled(run, fit, corrected, "the mode", Verdict(warnings, agreement.disagreement))


def _unsampled(run: Run[Posterior], fit: Fit, corrected: Corrected, start: str, verdict: Verdict) -> Posterior:
    """The result of a start for which no part was sampled."""
    assert fit.differentiable
    corrected = bridged(corrected, fit.differentiable, fit.seed)
    (shown, kept), origin = _shown(fit, None, corrected), fit.origin(corrected.draws, None) | {"named": True}
    verdict = replace(verdict, warnings=[*fit.notes, *verdict.warnings, *corrected.warnings])
    return run.store(result_of(run, shown.names, None, None, shown.corrected, verdict, start, kept, **origin))


def _shown(fit: Fit, subsets: Subsets | None, corrected: Corrected) -> tuple[Shown, Kept]:
    shown = fit.show(subsets, with_valid_evidence(corrected, fit.parts.first(ModelPart.unnormalised)))
    names = fit.labelled_coordinates()
    start = WarmStart.of(names, corrected.draws, from_warm_up=corrected.from_warm_up) if names else None
    return shown, Kept(fit.densities(corrected, shown.names), start, fit.declared.fitted if fit.declared else None)


def _from_parts(run: Run[Posterior], fit: Fit, start: str, modes: Sequence[Mode] = ()) -> Posterior:
    samples = _sampled(run, fit)
    if run.opaque_model:  # it could not be known before, and the checkpoint is good only for these draws
        key = hashlib.sha256(b"".join(sample.values.tobytes() for sample in samples)).hexdigest()
        tried = {} if fit.declared else {"tried": [sample.tried() for sample in samples]}
        run.identify(key, model=[sample.checksum for sample in samples], **tried)
    tables, subsets, density = fit.preprocess(samples)
    solution, corrected = combined(run, subsets, density, fit.seed, modes)
    shown, kept = _shown(fit, subsets, corrected)
    notes = sampler_warnings(tables, [sample.divergences for sample in samples], corrected)
    verdict = diagnose(subsets, corrected, None, [*fit.notes, *notes])
    origin = fit.origin(corrected.draws, density.space) if density else fit.origin(None, None)
    result = result_of(run, shown.names, shown.quantiles, solution, shown.corrected, verdict, start, kept, **origin)
    return run.store(result)


def _sampled(run: Run[Posterior], fit: Fit) -> list[PartDraws]:
    """Each part's draws. They are stored as they come, so that the same model samples none twice."""
    stored = [part if part and not fit.identity.match(part.model).difference else None for part in run.stored_parts()]
    checksums, count = iter(fit.checksums([part.draws.tried() if part else None for part in stored])), len(stored)
    samples = {j: part.draws for j, part in enumerate(stored) if part and part.draws.checksum == next(checksums)}
    if samples:
        run.say(f"Resuming with {len(samples):,} of {count:,} parts sampled")
    if missing := count - len(samples):
        run.say(f"Sampling {missing:,} part{'s' * (missing > 1)}")
    lock = threading.Lock()

    def done(index: int, draws: PartDraws) -> None:
        with lock:
            samples[index] = draws
            run.store_part(index, SampledPart(draws, fit.identity.record()))
            run.say(f"Sampled {fit.labels[index]}: {len(samples):,} of {count:,} parts are done")

    fit.parts.each([None if index in samples else fit.question(index) for index in range(count)], done)
    return [samples[index] for index in range(count)]
