"""`combine`: from subsets' draws to a `Posterior`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, cast

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.checks import names_in
from raybary.common.options import RunOptions
from raybary.inference.combination.barycenter import whitening
from raybary.inference.combination.draws import combined_draws
from raybary.inference.correction.bridging import with_valid_evidence
from raybary.inference.correction.corrected import Corrected, Failure
from raybary.inference.correction.correction import correct, will_try
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.model_checks import checked_model, refuse_unlike_models
from raybary.inference.correction.model_density import ModelDensity, checksums, log_priors, used_columns
from raybary.inference.correction.modes import Mode
from raybary.inference.diagnostics.verdict import Verdict, diagnose
from raybary.inference.generated_quantities import with_generated_quantities
from raybary.inference.models.data import Share
from raybary.inference.models.identity import Identity
from raybary.inference.models.model import Model, model_of
from raybary.inference.models.part import Backend, DifferentiablePart, ModelPart
from raybary.inference.models.periodic import PeriodicPart
from raybary.inference.preprocessing import Subsets, preprocess, read_reference
from raybary.inference.preprocessing.prior.removal import with_prior_once
from raybary.inference.preprocessing.prior.sources import Evaluated, Prior, stored_prior
from raybary.inference.settings import Correction, Interval, Likelihood, Method, MomentRule, Settings
from raybary.inference.statistics.convergence import chain_diagnostics
from raybary.interface import report
from raybary.interface.api.arguments import with_run_options
from raybary.interface.api.earlier import with_results_as_draws
from raybary.interface.api.inputs import assign, data_parts, labelled, read_here
from raybary.interface.api.periodic import Ranges, circles_in, columns_on_lines
from raybary.interface.api.priors import given_prior, stored_fingerprint
from raybary.interface.api.run import Run
from raybary.interface.api.subsets import chain_groups, joined, misplaced_axes, one_for_each
from raybary.interface.results import Posterior
from raybary.interface.results.kept import Kept
from raybary.measures import Empirical, Table, unwrapped, wrapped
from raybary.optimal_transport.solver import Solution
from raybary.owners.calls import bind
from raybary.owners.loading import fingerprint
from raybary.owners.pool import Held
from raybary.owners.protocol import Assignment
from raybary.storage.formats import AsDraws

_START_SIZE = 2000  # combined draws that are enough to start a correction, whatever its size
_SHOWN = ("draws", "names", "warnings", "converged", "history", "accuracy", "correction", "effective_size")


@with_run_options
def combine(
    subsets: Iterable[Any] | str | os.PathLike[str],
    *,
    likelihood: Likelihood | None = None,
    size: int | None = None,
    subset_sizes: Sequence[float] | None = None,
    parameters: Sequence[str] | None = None,
    bounds: Mapping[str, Interval] | None = None,
    method: Method = "barycenter",
    moments: MomentRule = "product",
    reference: Any = None,
    model: Model | str | os.PathLike[str] | None = None,
    data: Iterable[Any] | str | os.PathLike[str] | None = None,
    prior: Any = None,
    correction: Correction = "auto",
    weight_column: str | None = None,
    burn_in: float = 0,
    periodic: Ranges | None = None,
    **run: Unpack[RunOptions],
) -> Posterior:
    """Combine the posteriors of N parts of a data set into the posterior given all of it.

    Args:
        subsets: Each part's draws, (n, D), as any measure that `barycenter` takes. A folder is one subset's chains.
            A `Posterior`, or its folder, brings its log densities and its log prior.
        likelihood: Required, since the draws cannot tell it. What did you change in the model for each run? Nothing:
            "separate". The prior, to the power n_j/n: "plain". The likelihood, to the power n/n_j: "powered". Nothing,
            and each run saw all the rows in one imputation: "imputed".
        size: How many draws to return. By default, 1,000 for every 500 parameters or part of that.
        subset_sizes: (N,): each part's number of data rows. By default they are equal.
        parameters: The names to keep. "beta" stands for the whole vector. By default, all that every subset has,
            or with "separate" all that any has.
        bounds: Names and their (lower, upper), with None for no bound. Positive and (0, 1) supports are inferred.
        method: "barycenter", or one to compare it with: "consensus", "pie", "swiss" or "pooled".
        moments: Where the mean and covariance come from: the subsets' "product", or their "barycenter" as in WASP.
        reference: Draws given all the data, such as a pilot run, to measure the result's accuracy against.
        model: A `Model`, or the path of a Python file that defines one as `model`. It makes the answer exact.
        data: Each subset's data for the model, in the subsets' order: any object, a `Deferred`, or the path or URI of
            a table, which its owner reads as a pandas data frame. A pattern stands for its files.
        prior: For "separate" runs, if they store no log prior and there is no `model`: "flat", a dict from names to
            frozen SciPy distributions (the others are flat), or draws from the prior.
        correction: Where the log densities that correct the draws come from: the "model", values that the samplers
            "stored" (such as Stan's lp__), or "none". "auto" takes the best that can be trusted.
        weight_column: The column that holds the draws' masses, or their logarithms if its name is like `log_weight`.
        burn_in: How many draws to drop from the start of each chain, or what share of them if it is under 1.
        periodic: Parameters that lie on a circle, and their ranges: {"phase": (-np.pi, np.pi)}.

    Returns:
        A `Posterior`. Read its `warnings` before you use its draws.

    Raises:
        InputError: An argument or an input is bad, the model does not describe the draws, the `correction` that was
            named cannot be had, or `out` holds another run.
        RunError: The run failed, for example because storage was lost. The same call resumes it.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> subsets = [{"mu": rng.normal(mean, 2.0, 20_000)} for mean in (4.0, 5.0, 5.0, 6.0)]
        >>> posterior = raybary.combine(subsets, likelihood="plain")
        >>> posterior.summary().loc["mu", ["mean", "sd"]].round(1).tolist()
        [5.0, 1.0]

    References:
        Srivastava, Li and Dunson, "Scalable Bayes via Barycenter in Wasserstein Space", JMLR 19, 2018.
        Scott and others, "Bayes and Big Data: The Consensus Monte Carlo Algorithm", 2016.
    """
    options, notes = run["storage_options"], misplaced_axes(subsets)
    files = labelled(subsets, "subsets", options)
    sources, joining = joined(files, groups := chain_groups(files, options))
    sources = with_results_as_draws(sources, options)
    prior, prior_fingerprint = given_prior(prior, options)
    settings = Settings(
        likelihood=cast(Likelihood, likelihood),
        size=size,
        subset_sizes=one_for_each(subset_sizes, groups),
        parameters=names_in("parameters", parameters),
        bounds=cast(dict[str, Interval], bounds),
        method=method,
        moments=moments,
        reference=None,
        correction=correction,
        model=model is not None,
        weight_column=weight_column,
        burn_in=burn_in,
        prior=prior_fingerprint,
        periodic=periodic,
    ).checked(len(sources))
    if reference is not None:
        read = read_here(reference, "reference", options)
        settings = replace(settings, reference=fingerprint(read))
        column = weight_column if weight_column in (read.names or ()) else None
        reference = AsDraws(column, 0, settings.parameters)(read, as_given=isinstance(reference, Empirical))
    shares = data_parts(one_for_each(data, groups), model is not None, len(sources), run)
    assignments = assign(sources, run, AsDraws(settings.weight_column, settings.burn_in, settings.parameters))
    needed = settings.model or (model is not None and settings.likelihood == "separate")
    backend = model_of(model)._backend if needed else None
    return _combine(assignments, settings, reference, prior, backend, shares, run, notes + joining)


def _combine(
    assignments: Sequence[Assignment],
    settings: Settings,
    reference: Table | None,
    prior: Prior | None,
    backend: Backend | None,
    shares: Sequence[Share],
    options: RunOptions,
    notes: Sequence[str],
) -> Posterior:
    with Run(Posterior, settings, options) as run:
        run.read(assignments)
        owners, seed = run.owners, options["seed"]
        columns, parts, identity = columns_on_lines(owners, settings), None, None
        run.identify(log_densities=[subset.log_densities for subset in owners.descriptions])
        if settings.likelihood == "separate" and not backend:
            if prior is None:
                prior = stored_prior(owners.descriptions)
                run.identify(log_priors=owners.inspect([stored_fingerprint] * len(assignments)))
            columns = prior.prepare(owners, columns)
        if backend:
            run.say("Loading the data, and trying the model")
            parts = backend.parts_to_combine(owners, shares)
            notes = [*notes, *owners.notes()]
            refuse_unlike_models(parts, columns, [share.label for share in shares])
            parts.amend(bind(ModelPart.select, columns.names))
            if columns.circles:
                parts.wrap(partial(PeriodicPart, columns.names, columns.circles))
            identity = Identity(backend, parts, samples=False)
            run.opaque_model = not identity.graph
            prior = Evaluated(partial(log_priors, parts)) if settings.likelihood == "separate" else None
            run.identify(identity.graph, model=checksums(parts, columns))
        if stored := run.finished((lambda record: identity.match(record.get("model"))) if identity else None):
            return stored

        if reference:
            reference = read_reference(reference, columns.names, owners.descriptions)
            circles = circles_in(reference, columns.names, columns.circles)
            reference = replace(reference, values=unwrapped(reference.values, circles))
        subsets = preprocess(owners, columns, settings, used_columns(parts, columns) if parts else None)
        if prior:
            at_draws, doubts = prior.at_draws(subsets)
            subsets, notes = with_prior_once(subsets, at_draws), [*notes, *doubts]
        labels = [share.label for share in shares]
        density = checked_model(subsets, parts, labels, seed) if parts and settings.model else None
        if density and backend and backend.differentiable and not columns.circles:
            density = replace(density, differentiable=Differentiable(cast(Held[DifferentiablePart], parts)))
        solution, corrected = combined(run, subsets, density, seed)
        verdict = diagnose(subsets, corrected, reference, notes)
        quantiles = np.array([survey.quantiles for survey in subsets.surveys])
        record = identity and identity.record(corrected.draws, density.space if density else None)
        kept = Kept(_densities(subsets, corrected, density))
        corrected = with_valid_evidence(corrected, density.parts.first(ModelPart.unnormalised) if density else None)
        names, origin = list(columns.names), dict[str, Any](model=record, circles=columns.circles)
        result = result_of(run, names, quantiles, solution, corrected, verdict, kept=kept, **origin)
        return run.store(replace(result, draws=wrapped(result.draws, columns.circles)) if columns.circles else result)


def _densities(subsets: Subsets, corrected: Corrected, model: ModelDensity | None) -> dict[str, Floats]:
    """Each separate run keeps a share of the prior, and the shares add up to the whole."""
    densities, draws = (
        {} if corrected.log_densities is None else {"log_density": corrected.log_densities},
        corrected.draws,
    )
    with np.errstate(all="ignore"):
        if model:
            densities["log_prior"] = model.parts.first(ModelPart.log_prior, draws)
        elif subsets.priors:
            densities["log_prior"] = np.sum([one.whole(draws) - one.surplus(draws) for one in subsets.priors], axis=0)
    return {name: logs for name, logs in densities.items() if np.isfinite(logs).all()}


def combined(
    run: Run, subsets: Subsets, density: ModelDensity | None, seed: int, modes: Sequence[Mode] = ()
) -> tuple[Solution | None, Corrected]:
    """The barycenter, and the draws that are made from it and then corrected."""

    def uncorrected(subsets: Subsets) -> tuple[Solution | None, Floats, list[str]]:
        solution = None
        if subsets.need_barycenter:
            transforms, weights = whitening(subsets)
            solution = run.solve(transforms, subsets.size, weights, sketch=True)
        return solution, *combined_draws(subsets, solution.points if solution else None, np.random.default_rng(seed))

    correcting, size = will_try(subsets, density), subsets.size
    size = min(size, max(_START_SIZE, 2 * len(subsets.columns.names))) if correcting else size
    solution, draws, strays = uncorrected(replace(subsets, size=size))
    corrected = correct(subsets, draws, density, run, seed, modes) if correcting else ""
    if isinstance(corrected, str):
        if size < subsets.size:
            solution, draws, strays = uncorrected(subsets)
        corrected = Corrected(draws, warnings=[*filter(None, [corrected]), *map(Failure, strays)])
    return solution, with_generated_quantities(subsets, corrected, seed)


def result_of(
    run: Run,
    names: list[str],
    quantiles: Floats | None,
    solution: Solution | None,
    corrected: Corrected,
    verdict: Verdict,
    start: str = "",
    kept: Kept | None = None,
    **origin: Any,
) -> Posterior:
    """`quantiles` are the subsets' own, for the report. `start` says how a fit began."""
    draws, moves = np.asarray(corrected.draws, np.float64), None if corrected.uncorrected is None else corrected.moves
    failures = [str(warning) for warning in verdict.warnings if isinstance(warning, Failure)]
    # A corrected result does not depend on how well the barycenter was solved.
    settled = solution is None or solution.converged or corrected.source != "none"
    effective_size, diagnostics = corrected.effective_size, chain_diagnostics(draws, corrected.chains)
    evidence = corrected.evidence
    result = Posterior(
        draws=draws,
        names=names,
        warnings=list(map(str, verdict.warnings)),
        converged=settled and not failures,
        history=solution.history if solution else [],
        disagreement=verdict.disagreement,
        accuracy=verdict.accuracy,
        correction=corrected.source,
        effective_size=effective_size and float(np.fmin.reduce([effective_size, *diagnostics["ess_bulk"]])),
        _moves={} if moves is None else dict(zip(names, moves.tolist(), strict=True)),
        _failures=failures,
        _start=start,
        _corrector=corrected.corrector or "",
        _chains=corrected.chains,
        _divergent=list(corrected.divergent),
        _origin=replace(run.origin(""), **origin),
        log_evidence=evidence.value if evidence else None,
        log_evidence_error=evidence.error if evidence else None,
        log_evidence_note=corrected.evidence_note,
        _kept=kept or Kept(),
    )
    page = partial(
        report.posterior_page,
        **{name: getattr(result, name) for name in _SHOWN},
        moves=result._moves,
        evidence=evidence,
        evidence_note=corrected.evidence_note,
        chains=corrected.chains,
        divergent=len(corrected.divergent),
        method=result._method(),
        diagnostics=diagnostics if corrected.chains else {},
        dimensions=result._origin.dimensions,
        labels=[one["label"] for one in run.inputs],
        quantiles=quantiles,
        reference_quantiles=verdict.reference_quantiles,
        settings={**run.settings, "size": len(draws)},
    )
    result = replace(result, _origin=replace(result._origin, page=page))
    vars(result)["_diagnostics"] = diagnostics  # fills the cached property
    return result
