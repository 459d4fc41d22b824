"""An earlier `Posterior`, or its URI, as an argument."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from raybary.errors import InputError
from raybary.interface.api.reading import load
from raybary.interface.api.subsets import Labelled
from raybary.interface.results import Posterior
from raybary.measures import About, Table
from raybary.storage.filesystem import Location
from raybary.storage.runs.result import read_record

_FILES = (".csv", ".parquet", ".npy", ".npz", ".nc", ".txt", ".rds", ".gz", ".json")  # which are not looked into


def posterior_of(source: Any, argument: str, storage_options: dict[str, Any] | None) -> Posterior:
    result = load(source, storage_options=storage_options) if isinstance(source, str | os.PathLike) else source
    if not isinstance(result, Posterior):
        raise InputError(
            f"{argument} must be a Posterior, or the folder or URI of one, not a {type(result).__name__}. "
            "Give the result of fit or combine."
        )
    return result


def with_results_as_draws(sources: Sequence[Labelled], storage_options: dict[str, Any] | None) -> list[Labelled]:
    def converted(label: str, source: Any) -> Labelled:
        if isinstance(source, Posterior) or _holds_posterior(source, storage_options):
            return label, _table(posterior_of(source, label, storage_options), label)
        return label, source

    with ThreadPoolExecutor(16) as pool:  # each look at object storage is a round trip
        return list(pool.map(converted, *zip(*sources, strict=True)))


def _holds_posterior(source: Any, storage_options: dict[str, Any] | None) -> bool:
    with suppress(InputError):  # its owner may still be able to read it, and reports the error if not
        if isinstance(source, str) and not source.lower().endswith(_FILES):
            return (read_record(Location.of(source, storage_options)) or {}).get("kind") == "posterior"
    return False


def _table(result: Posterior, label: str) -> Table:
    count, densities = result._chains, result._kept.densities
    chains = (len(result.draws) // count,) * count if count and len(result.draws) % count == 0 else ()
    about = About(dimensions={name: tuple(axes) for name, axes in result._origin.dimensions.items()}, is_result=True)
    table = Table(label, result.draws, tuple(result.names), chains=chains, about=about)
    if "log_density" in densities:
        table = table.with_log_densities(densities["log_density"], "log_density")
    if "log_prior" in densities:
        table = table.with_log_priors(densities["log_prior"], "log_prior")
    if not result.converged:
        table = table.noting(f"{label} is a result that did not converge, so this one may be wrong too.")
    return table
