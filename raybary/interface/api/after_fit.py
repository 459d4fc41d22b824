"""`loo` and `predict`: a posterior's draws go to the rows, and not the rows to the draws."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Unpack

import numpy as np

from raybary.common.options import RunOptions
from raybary.errors import InputError, require, warn
from raybary.inference.after_fit.as_fitted import require_fitted_rows
from raybary.inference.after_fit.hosting import Block, Blocks
from raybary.inference.after_fit.leave_one_out import highest_good_k, left_out, pareto_warnings
from raybary.inference.after_fit.predictive import Summariser, new_group_warnings
from raybary.inference.models.blocks import After
from raybary.inference.models.draws import Draws
from raybary.inference.models.model import model_of
from raybary.inference.models.part import Backend
from raybary.interface.api.arguments import with_run_options
from raybary.interface.api.earlier import posterior_of
from raybary.interface.api.inputs import data_shares
from raybary.interface.api.run import Run
from raybary.interface.results import Posterior
from raybary.interface.results.elpd import as_elpd_data, elpd_summary
from raybary.storage.filesystem import absolute, is_local
from raybary.storage.runs.tables import TableFolder

if TYPE_CHECKING:
    import pandas

Earlier = Posterior | str | os.PathLike[str]
_FEWEST_DRAWS = 25  # with fewer, a tail has too few weights to fit


@with_run_options
def loo(
    posterior: Earlier, model: Any, data: Any = None, *, parts: int | None = None, **run: Unpack[RunOptions]
) -> Any:
    """Estimate how well the model predicts each fitted row from all the others, by Pareto-smoothed importance sampling.

    Args:
        posterior: The result of `fit` or `combine`, or its folder or URI.
        model: The model that was fitted, in any form that `fit` takes. A Stan program must generate `log_lik`.
        data: The data that were fitted, in any form that `fit` takes.
        parts: How many owners share one table. By default, as many as the posterior had. It does not change the answer.

    Returns:
        ArviZ's `ELPDData`, pointwise and in the rows' order. Give several to `arviz.compare`. With `out`, each row's
        `elpd` and `pareto_k` are also stored there as Parquet files.

    Raises:
        InputError: The model or the data are not those that were fitted, or the posterior lacks a parameter.
        RunError: The run failed, for example because storage was lost.

    Example:
        >>> model = raybary.Model.from_stan('''
        ...     data { int N; vector[N] y; } parameters { real mu; } model { y ~ normal(mu, 1); }
        ...     generated quantities { vector[N] log_lik = -0.5 * square(y - mu); }
        ... ''')
        >>> data = {"N": 100, "y": np.arange(100) % 2}
        >>> raybary.loo(raybary.fit(model, data, parts=2), model, data).pareto_k.shape
        (100,)

    References:
        Vehtari, Gelman and Gabry, "Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC",
        Statistics and Computing 27, 2017.
    """
    require("arviz", extra="arviz", purpose="loo")
    result, backend = posterior_of(posterior, "posterior", run["storage_options"]), model_of(model)._backend
    if data is not None and backend.holds_data:
        raise InputError("This model holds its data already. Leave data out.")
    size = len(result.draws) // (result._chains or 1) * (result._chains or 1)  # as in `to_arviz`
    if size < _FEWEST_DRAWS:
        raise InputError(
            f"loo needs at least {_FEWEST_DRAWS} draws, and the posterior has {size}. Give fit a larger size."
        )

    def maker(after: After, alone: bool) -> Any:
        return partial(backend.likelihood_blocks, after=after, alone=alone)

    with _hosted({"kind": "loo"}, replace(result, draws=result.draws[:size]), backend, maker, data, parts, run) as work:
        rows = left_out(
            work.blocks, work.draws, result._chains, result._kept.densities.get("log_likelihood"), work.update
        )
        summary = elpd_summary(rows, size, highest_good_k(size))
        if work.folder:
            work.folder.write(0, 0, np.column_stack((rows.elpd, rows.pareto_k)), ["elpd", "pareto_k"])
        work.finish(summary, list(pareto_warnings(rows.pareto_k, size)))
    return as_elpd_data(summary, rows)


@with_run_options
def predict(
    posterior: Earlier,
    model: Any,
    data: Any,
    *,
    parts: int | None = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    **run: Unpack[RunOptions],
) -> "pandas.DataFrame | None":
    """Summarise the posterior predictive distribution of each row's outcome.

    Args:
        posterior: The result of `fit` or `combine`, or its folder or URI.
        model: The model that was fitted, in any form that `fit` takes. A Stan program must generate the outcomes.
        data: The rows, in any form that `fit` takes. They need no outcome, except for Stan. For a built PyMC model,
            the columns are named as its `pm.Data`. None stands for the rows that a built model holds.
        parts: How many owners share one table. By default, as many as the posterior had. It does not change the answer.
        quantiles: The levels, between 0 and 1.

    Returns:
        A data frame with a row for each of the data's, in order, and the columns mean, sd, 2.5% and so on. With several
        outcomes, each column's name starts with the outcome's. With `out`, the owners write that table there as Parquet
        files, and None is returned.

    Raises:
        InputError: The rows cannot be coded or scaled as the fitted ones were, or the posterior lacks a parameter.
        RunError: The run failed, for example because storage was lost.

    Example:
        >>> model = raybary.Model.from_stan('''
        ...     data { int N; vector[N] x; vector[N] y; } parameters { real b; } model { y ~ normal(b * x, 0.1); }
        ...     generated quantities { array[N] real y_rep = normal_rng(b * x, 0.1); }
        ... ''')
        >>> posterior = raybary.fit(model, {"N": 50, "x": np.arange(50), "y": 2 * np.arange(50)}, parts=2)
        >>> raybary.predict(posterior, model, {"N": 2, "x": [1, 60], "y": [0, 0]})["mean"].round(1).tolist()
        [2.0, 120.0]
    """
    result, backend = posterior_of(posterior, "posterior", run["storage_options"]), model_of(model)._backend
    levels = _levels(quantiles)

    def maker(after: After, alone: bool) -> Any:
        return partial(backend.predictive_blocks, after=after)

    settings = {"kind": "predictions", "quantiles": levels, "seed": run["seed"]}
    with _hosted(settings, result, backend, maker, data, parts, run) as work:
        if backend.holds_data and (fitted := result._kept.densities.get("log_likelihood")) is not None:
            require_fitted_rows(work.blocks.shelves.owners, backend, work.draws, fitted)
        blocks = work.blocks.reduced(Summariser(levels, run["seed"], work.folder), work.update)
        work.finish({"rows": sum(block.rows for block in blocks)}, list(new_group_warnings(blocks)))
    if work.folder:
        return None
    import pandas

    values = np.vstack([block.values for block in blocks if block.values is not None])
    index = data.index if isinstance(data, pandas.DataFrame) else None
    return pandas.DataFrame(values, index, blocks[0].names, copy=False)


@dataclass(frozen=True, eq=False)
class _Work(Generic[Block]):
    blocks: Blocks[Block]
    draws: Draws
    update: Callable[[str], None]
    folder: TableFolder | None
    identity: dict[str, Any]
    warnings: list[str]

    def finish(self, summary: dict[str, Any], warnings: list[str]) -> None:
        self.warnings.extend(warnings)
        if self.folder:
            self.folder.finish(self.identity, summary | {"warnings": self.warnings})


@contextmanager
def _hosted(
    settings: dict[str, Any],
    result: Posterior,
    backend: Backend,
    maker: Callable[[After, bool], Any],
    data: Any,
    parts: int | None,
    run: RunOptions,
) -> Iterator[_Work[Any]]:
    if data is None and not backend.holds_data:
        raise InputError("This model needs data: one table, or a list of parts.")
    assignments, shares = data_shares(data, parts, None, run, default_parts=len(result._origin.inputs))
    draws = Draws(result.draws, result.names, result._origin.dimensions)
    make = maker(After(draws.first(1), len(draws), result._kept.fitted), bool(shares[0].cut) or len(shares) == 1)
    out = run["out"] and os.fspath(run["out"])
    folder = TableFolder(absolute(out) if is_local(out) else out, run["storage_options"]) if out else None
    warnings = ["The posterior did not converge, so these results cannot be trusted."] * (not result.converged)
    with folder.lease() if folder else nullcontext() as lease, Run(Posterior, None, run | {"out": None}) as running:
        running.host(assignments)
        running.say(f"Reading {len(shares):,} part{'s' * (len(shares) > 1)}, and trying the model")
        blocks = Blocks.hosted(running.owners, shares, make, draws)
        identity = settings | {
            "posterior": hashlib.sha256(np.ascontiguousarray(draws.values).data).hexdigest(),
            "inputs": [stock.fingerprint for stock in blocks.stocks][: 1 if shares[0].cut else None],
        }
        warnings += running.owners.notes()
        if folder and lease:
            lease.confirm()
            folder.claim(identity, overwrite=run["overwrite"])
        yield _Work(blocks, draws, running.update, folder, identity, warnings)
    warn(*warnings)


def _levels(quantiles: Any) -> list[float]:
    try:
        levels = np.array(quantiles, np.float64, ndmin=1)
    except (TypeError, ValueError):
        levels = np.full(1, np.nan)
    if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
        raise InputError(f"quantiles must be levels between 0 and 1, such as (0.05, 0.95), not {quantiles!r}.")
    return list(dict.fromkeys(levels.tolist()))
