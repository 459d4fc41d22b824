"""`fit`: from a model and its data to a `Posterior`."""

import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

from raybary.common.checks import names_in, point_count, whole_number
from raybary.common.options import RunOptions
from raybary.errors import InputError
from raybary.inference import steps as posterior
from raybary.inference.fitting import ByHand, ByLibrary, Fitter, Sampled, Share, diagnoses, rows_of, split
from raybary.inference.models.model import Model, model_of, source_of
from raybary.inference.steps import Part
from raybary.interface.api.arguments import with_run_options
from raybary.interface.api.inputs import assign, label_of, labelled
from raybary.interface.api.posteriors import combined, result_of
from raybary.interface.api.run import Run
from raybary.interface.results import Posterior
from raybary.measures.deferred import Deferred
from raybary.owners.protocol import Assignment
from raybary.storage.formats import AsDraws

_MOST_PARTS = 10_000


@dataclass(frozen=True)
class _Settings:
    size: int | None
    parameters: tuple[str, ...] | None
    parts: int = 0
    by: str | None = None


@with_run_options
def fit(
    model: Model | str | os.PathLike[str],
    data: Any,
    *,
    parts: int | None = None,
    by: str | None = None,
    size: int | None = None,
    parameters: Sequence[str] | None = None,
    **run: Unpack[RunOptions],
) -> Posterior:
    """Find the posterior given all the data, by sampling its parts side by side, combining them and correcting that.

    Args:
        model: A `Model` that can sample, such as `Model.from_numpyro(function)`, or the path of a Python file that
            defines one as `model`.
        data: One table to split into `parts`, or a list of parts. Each is any object that the model takes, a
            `Deferred`, or the path or URI of a table, which its owner reads as a pandas data frame. A pattern stands
            for its files.
        parts: How many parts to split one table into, at random.
        by: The column that names each row's group, if the model has group effects. Groups then stay whole, and the
            result holds the shared parameters only.
        size: How many draws to return. By default, 1,000 for every 500 parameters or part of that.
        parameters: The names to keep. "beta" stands for the whole vector. By default, all that the parts share.

    Returns:
        A `Posterior`. Read its `warnings` before you use its draws.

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
    if (model := model_of(model)).sample is None:
        raise InputError(
            "fit needs a model that can sample. Give Model a `sample`, or use Model.from_numpyro or Model.from_pymc. "
            "If the parts are sampled already, use combine."
        )
    assignments, shares = _shares(data, parts, by, run)
    with Run(Posterior, _Settings(size, parameters, len(shares), by), run) as running:
        running.host(assignments)
        running.say(f"Reading {len(shares):,} part{'s' * (len(shares) > 1)}, and trying the model")
        source, given = source_of(*vars(model).values()), (running.owners, shares, size, parameters, run["seed"])
        fitter = ByLibrary(source, *given) if source else ByHand(model, *given)
        return _fit(running, fitter)


def _fit(run: Run[Posterior], fitter: Fitter) -> Posterior:
    described = zip(fitter.labels, fitter.fingerprints, fitter.facts, strict=True)
    run.inputs = [{"label": label, "fingerprint": own, "rows": facts.rows} for label, own, facts in described]
    models = fitter.prepare(run.earlier_inputs())
    if stored := run.finished(**({"model": models} if models else {})):
        return stored
    parts = _sampled(run, fitter)
    run.finished(**fitter.record(parts))
    run.owners.adopt(tables := fitter.tables(parts))
    subsets, density = fitter.study(parts)
    solution, corrected = combined(run, subsets, density, fitter.seed)
    shown = fitter.show(subsets, corrected, parts)
    notes = [*fitter.notes, *diagnoses(parts, tables, corrected.source == "model")]
    verdict = posterior.diagnose(subsets, corrected, None, notes)
    result = result_of(run, shown.names, shown.quantiles, solution, shown.corrected, verdict)
    return run.store(
        replace(result, _origin=replace(result._origin, dimensions=shown.dimensions, left_out=shown.left_out))
    )


def _sampled(run: Run[Posterior], fitter: Fitter) -> list[Sampled]:
    """Each part's draws. They are stored as they come, so that none is sampled twice."""
    parts, lock = fitter.still_valid(run.stored_parts()), threading.Lock()
    if kept := sum(one is not None for one in parts):
        run.say(f"Resuming with {kept:,} of {len(parts):,} parts sampled")
    if kept < len(parts):
        run.say(f"Sampling {len(parts) - kept:,} part{'s' * (len(parts) - kept > 1)}")

    def done(index: int, sampled: Sampled) -> None:
        with lock:
            parts[index] = sampled
            run.store_part(index, sampled)
            run.say(f"Sampled {fitter.labels[index]}: {sum(map(bool, parts)):,} of {len(parts):,} parts are done")

    run.owners.ask([None if one else fitter.question(index) for index, one in enumerate(parts)], done)
    return [one for one in parts if one]


def _shares(data: Any, parts: int | None, by: str | None, run: RunOptions) -> tuple[list[Assignment], list[Share]]:
    """A table in memory is split here. A file is split by its owners, so that its rows stay away from the driver."""
    count = None if parts is None else whole_number("parts", parts, 1, _MOST_PARTS)
    listed = isinstance(data, list | str | os.PathLike) or (isinstance(data, tuple) and _are_parts(data, count))
    if not listed and count is None:
        raise InputError("data is one table, so say how many parts to split it into: parts=8. Or give a list of parts.")
    found = labelled(data, "data", run["storage_options"]) if listed else [(label_of(data, "data"), data)]
    if len(found) > 1 and count not in (None, len(found)):
        raise InputError(f"parts is {count:,}, but the data are in {len(found):,} parts already. Leave parts out.")
    assigned = assign(found, run, AsDraws())
    sources = [Part(one.label, one.source, one.storage_options) for one in assigned]
    if count is None or count == len(found):
        shares = [Share(part, by, index << 40) for index, part in enumerate(sources)]
    elif isinstance((whole := sources[0]).source, str | Deferred):
        named = (whole._replace(label=f"part {index + 1} of {whole.label}") for index in range(count))
        shares = [Share(part, by, 0, (index, count, run["seed"])) for index, part in enumerate(named)]
    else:
        chosen = enumerate(split(rows := rows_of(whole.source, whole.label), count, by, run["seed"], whole.label))
        shares = [Share(Part(f"part {index + 1}", rows.take(own).data, None), by, own) for index, own in chosen]
    first = (assigned[index % len(assigned)] for index in range(len(shares)))
    return [replace(one, source=None, label=shares[j].part.label, index=j) for j, one in enumerate(first)], shares


def _are_parts(data: tuple[Any, ...], count: int | None) -> bool:
    """A tuple such as (x, y) is one table if it is to be split."""
    return count is None or not all(hasattr(one, "shape") and not hasattr(one, "columns") for one in data)
