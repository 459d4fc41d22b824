"""Fitting a `Model` with a `sample` of the user's own. Its draws are combined as `combine` would."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError, RunError
from raybary.inference import steps as posterior
from raybary.inference.correction.model_density import ModelDensity, ModelTerm, callers, digest
from raybary.inference.fitting.fitter import Fitter, Shown, only
from raybary.inference.fitting.sampled import Sampled
from raybary.inference.models.data import Facts, Holding, Share
from raybary.inference.models.model import Model
from raybary.inference.models.tracebacks import users_errors
from raybary.inference.preprocessing.columns import Reader
from raybary.inference.steps import Corrected, Subsets
from raybary.measures.empirical import Empirical
from raybary.measures.table import Table
from raybary.storage.formats import AsDraws, read_table
from raybary.storage.formats.columns.names import find_parameters, listing, variables_of

_DIVERGENT = re.compile(r"diverging|(is_)?divergent")
_TRIED = 3  # draws at which the model's fingerprint is taken


class HandPart(Holding):
    """In an owner."""

    def __init__(self, model: Model, share: Share) -> None:
        super().__init__(share)
        self._model = model

    def sample(self, power: float, prior_power: float, seed: tuple[int, ...]) -> Sampled:
        assert self._model.sample is not None
        number = int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1)
        with users_errors(f"sample with {self.label}", self._model.sample, RunError):
            found = self._model.sample(self.data, power, prior_power, number)
        read = read_table(found, label=self.label, weight_column=False)
        table = AsDraws()(read, as_given=isinstance(found, Empirical)).numbered().checked()
        names, tried = table.names or (), _tried(table.values)
        if self.by is None:  # a mistake shows now, and not when every part has been sampled
            for caller in callers(self._model, self.data, self.label, names):
                caller.checked(tried)
        about = (table.masses, table.notes, dict(table.about.dimensions))
        return Sampled(
            table.values, names, table.chains, _divergences(found, read), self.model_at(names, tried), *about
        )

    def model_at(self, names: Sequence[str], values: Floats) -> str:
        """The fingerprint of what the model computes there."""
        with suppress(InputError):
            return digest(np.concatenate([one(values) for one in callers(self._model, self.data, self.label, names)]))
        return "undefined"

    def accepts(self, names: Sequence[str], values: Floats) -> bool:
        return self.model_at(names, values) != "undefined"

    def term(self, table: Table, reader: Reader, names: Sequence[str]) -> ModelTerm:
        return ModelTerm(self._model, self.data, self.label, reader, names, table)


class ByHand(Fitter):
    def __init__(self, model: Model, *arguments: Any) -> None:
        self._model, self._effects = model, list[str]()
        super().__init__(*arguments)

    def _holder(self, share: Share) -> Any:
        return partial(HandPart, self._model, share)

    def prepare(self, earlier: Sequence[dict[str, Any]]) -> list[str] | None:
        """The model can be tried only at draws, so a result keeps a few."""
        if len(earlier) != len(self.shares) or not all("tried" in one for one in earlier):
            return None
        tried = [one["tried"] for one in earlier]
        return self.owners.ask([methodcaller("model_at", one["names"], np.array(one["values"])) for one in tried])

    def record(self, parts: Sequence[Sampled]) -> dict[str, Sequence[Any]]:
        tried = [{"names": list(one.names), "values": _tried(one.values).tolist()} for one in parts]
        return super().record(parts) | {"tried": tried}

    def still_valid(self, stored: Sequence[Sampled | None]) -> list[Sampled | None]:
        questions = [methodcaller("model_at", one.names, _tried(one.values)) if one else None for one in stored]
        models = self.owners.ask(questions)
        return [one if one and one.model == model else None for one, model in zip(stored, models, strict=True)]

    def tables(self, parts: Sequence[Sampled]) -> list[Table]:
        tables = [one.table(label) for one, label in zip(parts, self.labels, strict=True)]
        variables = [variables_of(one.names) for one in parts]
        if self.by is not None:
            self._effects = [name for name in variables[0] if self._are_effects(name, variables)]
        return [
            table.without([part.names[column] for name in self._effects for column in own.get(name, ([], []))[0]])
            for table, part, own in zip(tables, parts, variables, strict=True)
        ]

    def study(self, parts: Sequence[Sampled]) -> tuple[Subsets, ModelDensity | None]:
        owners, settings = self.owners, self.settings
        columns = posterior.choose_columns(owners.descriptions, settings)
        self._wanted = find_parameters(columns.names, self.parameters) if self.parameters else columns.names
        tried = _tried(parts[0].table("").select(columns.readers[0].spellings).values)
        if self._effects and not owners.ask_first(methodcaller("accepts", columns.names, tried)):
            self.notes.append(
                f"The draws are uncorrected, since the model needs the group effects {listing(self._effects)}, which "
                "are other groups in each part. For an exact answer, integrate them out in log_likelihood."
            )
            return posterior.preprocess(owners, columns, replace(settings, model=False)), None
        owners.convert([partial(HandPart.term, reader=reader, names=columns.names) for reader in columns.readers])
        subsets = posterior.preprocess(owners, columns, settings, posterior.used_columns(owners))
        return subsets, posterior.checked_model(subsets, self.labels, self.seed)

    def show(self, subsets: Subsets, corrected: Corrected, parts: Sequence[Sampled]) -> Shown:
        names, quantiles = list(subsets.columns.names), np.array([one.quantiles for one in subsets.surveys])
        dimensions = {name: list(axes) for name, axes in (parts[0].dimensions or {}).items()}
        shown = Shown(names, corrected, quantiles, dimensions, self._effects)
        return only(shown, [names.index(name) for name in self._wanted])

    def _are_effects(self, name: str, variables: Sequence[dict[str, tuple[list[int], list[list[str]]]]]) -> bool:
        """An array whose shape differs between the parts, or has each part's number of groups, or of all of them."""
        shapes = [tuple(map(len, own[name][1])) if name in own else None for own in variables]
        counts = [_groups(one) for one in self.facts]
        if name in (self.parameters or ()) and len(set(shapes)) == 1:
            return False
        fits = (
            count in (shape or ()) or sum(counts) in (shape or ()) for count, shape in zip(counts, shapes, strict=True)
        )
        return len(set(shapes)) > 1 or all(fits)


def _groups(facts: Facts) -> int:
    return 0 if facts.groups is None else len(facts.groups)


def _tried(values: Floats) -> Floats:
    return values[np.linspace(0, len(values) - 1, _TRIED).astype(np.int64)]


def _divergences(found: Any, read: Table) -> int:
    """In ArviZ's statistics, or in a column such as Stan's."""
    with suppress(AttributeError, KeyError):
        return int(found.sample_stats["diverging"].sum())
    columns = [name for name in read.names or () if _DIVERGENT.fullmatch(name)]
    return read.about.divergences + int(sum(np.nansum(read.column(name)) for name in columns))
