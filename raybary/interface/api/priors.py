"""The `prior` of `combine`, and the fingerprints by which a stored run knows its prior again."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from raybary.errors import InputError
from raybary.inference.preprocessing.prior.sources import EXAMPLE, Drawn, Named, Prior
from raybary.interface.api.inputs import read_here
from raybary.measures import Empirical, Table
from raybary.owners.loading import fingerprint
from raybary.storage.formats import AsDraws

_LEVELS = np.array([1e-6, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - 1e-6])


def given_prior(prior: Any, storage_options: dict[str, Any] | None) -> tuple[Prior | None, str | None]:
    if prior is None:
        return None, None
    if isinstance(prior, str) and prior == "flat":
        return Named({}), "flat"
    if _is_distribution(prior):
        raise InputError(f"prior needs the name of each distribution's parameter, as in {EXAMPLE}.")
    if isinstance(prior, Mapping) and not (prior and all(np.ndim(draws) for draws in prior.values())):
        named = Named(prior)
        described = json.dumps({str(name): _described(law) for name, law in prior.items()}, sort_keys=True)
        return named, hashlib.sha256(described.encode()).hexdigest() if prior else "flat"
    read = read_here(getattr(prior, "prior", prior), "prior", storage_options)  # ArviZ keeps its draws in that group
    return Drawn(AsDraws()(read, as_given=isinstance(prior, Empirical))), fingerprint(read)


def stored_fingerprint(table: Table) -> str:
    assert table.log_priors is not None
    return fingerprint(Table(table.label, table.log_priors[:, None]))


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "logpdf") or hasattr(value, "logpmf")


def _described(law: Any) -> list[str]:
    """By its quantiles, which do not depend on how it was written. A multivariate one is known by its draws."""
    if quantile := getattr(law, "ppf", None) or getattr(law, "icdf", None):
        numbers = [quantile(level) for level in _LEVELS]
    else:
        numbers = [law.rvs(size=len(_LEVELS), random_state=np.random.RandomState(0))]  # whose stream is frozen
    return [f"{number:.9g}" for array in numbers for number in np.ravel(array)]
