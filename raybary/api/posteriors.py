"""The public function that returns a `Posterior`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Unpack

from raybary import posterior, report, solver
from raybary.api.arguments import with_run_options
from raybary.api.inputs import Transform, assign, labelled, read_here
from raybary.api.run import Run
from raybary.arrays import Floats
from raybary.options import RunOptions
from raybary.owners.loading import fingerprint
from raybary.posterior.settings import Interval, Likelihood, Method, MomentRule, Settings
from raybary.results import Posterior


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
    **run: Unpack[RunOptions],
) -> Posterior:
    """Combine the posteriors of N parts of a data set into the posterior given all of it.

    Args:
        subsets: Each part's draws, (n, D), as any measure that `barycenter` takes. A folder is one subset's chains.
        likelihood: Required. "powered" if each part's likelihood was raised to the power n/n_j, and "plain" if it
            was used as it is. The draws cannot tell which.
        size: How many draws to return. By default, 1,000 for every 500 parameters or part of that.
        subset_sizes: (N,): each part's number of data rows. By default they are equal.
        parameters: The names to keep. "beta" stands for the whole vector. By default, all that every subset has.
        bounds: Names and their (lower, upper), with None for no bound. Positive and (0, 1) supports are inferred.
        method: "barycenter", or one to compare it with: "consensus", "pie", "swiss" or "pooled".
        moments: Where the mean and covariance come from: the subsets' "product", or their "barycenter" as in WASP.
        reference: Draws given all the data, such as a pilot run, to measure the result's accuracy against.
    """
    sources = labelled(subsets, "subsets", run["storage_options"])
    settings = Settings.checked(
        len(sources),
        likelihood=likelihood,
        size=size,
        subset_sizes=subset_sizes,
        parameters=parameters,
        bounds=bounds,
        method=method,
        moments=moments,
    )
    return _combine(sources, settings, reference, run)


def _combine(subsets: Sequence[tuple[str, Any]], settings: Settings, reference: Any, options: RunOptions) -> Posterior:
    pilot = None if reference is None else read_here(reference, "reference", options["storage_options"])
    run = Run({"kind": "posterior", **asdict(settings), "reference": pilot and fingerprint(pilot)}, options)
    solution: solver.Solution | None = None  # the other methods need none

    def solve(transforms: Sequence[Transform], size: int, weights: Floats) -> Floats:
        nonlocal solution
        solution = run.solve(transforms, run.problem(size, weights))
        return solution.points

    def work() -> Posterior:
        combined = posterior.combine(run.owners, settings, solve=solve, reference=pilot, seed=options["seed"])
        found = {name: getattr(combined, name) for name in ("draws", "names", "warnings", "accuracy")}
        found["history"] = solution.history if solution else []
        page = partial(
            report.posterior_page,
            **found,
            summary=posterior.summarise(combined.draws),
            labels=[label for label, _ in subsets],
            quantiles=combined.quantiles,
            reference_quantiles=combined.reference_quantiles,
            settings={**run.settings, "size": len(combined.draws)},
        )
        converged = solution is None or solution.converged
        return Posterior(**found, converged=converged, disagreement=combined.disagreement, _origin=run.origin(page))

    return run.perform(assign(subsets, options, weight_column=False), work)
