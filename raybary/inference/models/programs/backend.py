"""The user's model in NumPyro, PyMC or Bambi: its parts, and the three functions of a `Model` that follow from it."""

import importlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.backends.translation import Role
from raybary.inference.models.blocks import After, LikelihoodBlock, PredictiveBlock
from raybary.inference.models.data import PartData, Share
from raybary.inference.models.hand_written import digest
from raybary.inference.models.part import Backend, Declared, Wishes
from raybary.inference.models.programs.constrained import ConstrainedPart, prior_factors
from raybary.inference.models.programs.hosting import parts_of_table, separate_parts
from raybary.inference.models.programs.nuts import run_chains
from raybary.inference.models.programs.part import ProgramPart
from raybary.inference.models.programs.pointwise import likelihood_blocks
from raybary.inference.models.programs.prediction.blocks import Forward, blocks_of_built, blocks_of_function
from raybary.inference.models.programs.traced import Traced
from raybary.inference.models.tracebacks import users_errors
from raybary.owners.calls import bind
from raybary.owners.pool import Held, Owners

_KEPT = 64  # sets of data whose parts `log_likelihood` remembers


class Library(Backend):
    differentiable = True

    def __init__(self, name: str, source: Any, holds_data: bool) -> None:
        """`source` is a function of the data, or a model that is built already."""
        self._name, self._source, self.holds_data = name, source, holds_data
        self._seen = dict[str, ConstrainedPart]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self._name, self._source, self.holds_data)

    def trace(self, data: Any, *, constrained: bool = False) -> Traced:
        translate = importlib.import_module(f"raybary.inference.models.backends.from_{self._name}").translate
        if self.holds_data and data is not None:
            raise InputError("This model is built already, so it cannot take other data. Give a function of the data.")
        with users_errors("The model", self._source):
            traced = Traced(translate(self._source, data, constrained))
        if not traced.coordinates.size or not any(terms.observed for terms in traced.terms):
            lack = "observes nothing. Give it obs= or observed=" if traced.coordinates.size else "has no parameters"
            raise InputError(f"The model {lack}.")
        return traced

    def parts_to_fit(
        self, owners: Owners, shares: Sequence[Share], wishes: Wishes
    ) -> tuple[Held[ProgramPart], Declared]:
        hosted = parts_of_table if shares[0].cut or len(shares) == 1 else separate_parts
        return hosted(self.trace, owners, shares, wishes)

    def parts_to_combine(self, owners: Owners, shares: Sequence[Share]) -> Held[ConstrainedPart]:
        parts = owners.hold([partial(self._constrained_part, share) for share in shares])
        fingerprints = [one for part in parts.all(ConstrainedPart.observed_fingerprints) for one in part]
        parts.amend(bind(ConstrainedPart.arrange, prior_factors(fingerprints)))
        return parts

    def likelihood_blocks(self, data: PartData, after: After, *, alone: bool) -> Sequence[LikelihoodBlock]:
        return likelihood_blocks(self.trace, data, after, alone=alone)

    def predictive_blocks(self, data: PartData, after: After) -> Sequence[PredictiveBlock]:
        if self.holds_data:
            return blocks_of_built(self._source, data, after)
        return blocks_of_function(Forward(self._name, self._source), data, after)

    def checksum_of_release_2(self, share: Share, left_out: Collection[str]) -> str:
        traced, priors = (part := self._alone(share.read())).free, part.priors
        points = traced.start * np.array([[1], [0.5], [-2], [5]])
        logs = np.zeros((2, len(points)))
        for (site, _), array in zip(traced.terms, traced.program.outputs(points), strict=True):
            of_prior = (site in priors or site[0] is Role.JACOBIAN) and site[1] not in left_out
            logs[int(not of_prior)] += array.reshape(len(points), -1).sum(axis=1)
        values = traced.values_at(points, [name for name in traced.variables if name not in left_out]).values()
        totals = [np.nan_to_num(one.ravel(), posinf=1, neginf=1) @ (2 + np.cos(range(one.size))) for one in values]
        return digest(np.append(logs, totals))

    def log_prior(self, theta: Mapping[str, Any]) -> Floats:
        """The model's function runs only with data. Any part will do, and until one is seen, blanks may."""
        if self._seen or self.holds_data:
            return (list(self._seen.values()) or [self._alone(PartData("", None))])[-1].prior_of(theta)
        with suppress(InputError):
            first, second = (ConstrainedPart(self.trace, PartData("", _Blank(size))) for size in (2, 3))
            observed = [role for role, _ in first.traced.sites if role is Role.OBSERVED]
            if np.array_equal(log_prior := first.prior_of(theta), second.prior_of(theta)) and len(observed) == 1:
                return log_prior
        raise InputError("This model's prior cannot be had without data. Call log_likelihood(theta, data) first.")

    def log_likelihood(self, theta: Mapping[str, Any], data: Any) -> Floats:
        key = part_data.fingerprint() + repr(data) if (part_data := PartData("", data)).rows else ""
        seen = self._seen.pop(key, None) if key else None
        part = self._seen[key] = seen or self._alone(part_data)
        for old in list(self._seen)[:-_KEPT]:
            self._seen.pop(old, None)
        return part.likelihood_of(theta)

    def sample(self, data: Any, power: float, prior_power: float, seed: int) -> dict[str, Floats]:
        traced = (part := self._alone(PartData("", data))).free
        powers = {
            site: 1 if site[0] is Role.JACOBIAN else prior_power if site in part.priors else power
            for site in traced.sites
        }
        chains = run_chains(traced.program, traced.weights(powers), traced.start, (seed,))
        return traced.values_at(chains.points, traced.variables)

    def _constrained_part(self, share: Share) -> ConstrainedPart:
        return ConstrainedPart(self.trace, share.read())

    def _alone(self, data: PartData) -> ConstrainedPart:
        part = ConstrainedPart(self.trace, data)
        part.arrange(prior_factors(part.observed_fingerprints()))
        return part


class _Blank(pandas.DataFrame):
    """A table that has every column."""

    def __init__(self, size: int) -> None:
        super().__init__(index=range(size))

    def __getitem__(self, key: Any) -> Any:
        column = pandas.Series(np.arange(len(self)) // (len(self) - 1))
        return pandas.DataFrame(dict.fromkeys(key, column)) if isinstance(key, list) else column

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name) if name.startswith("_") else self[name]
