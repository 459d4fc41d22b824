"""From a model and its data to subsets: each owner reads one part, samples it, and keeps both for the correction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.correction.bridging import in_batches
from raybary.inference.correction.corrected import Corrected, Failure
from raybary.inference.correction.gradients import Differentiable
from raybary.inference.correction.model_checks import checked_model
from raybary.inference.correction.model_density import ModelDensity, checksums, used_columns
from raybary.inference.correction.one_part import sample_part
from raybary.inference.models.data import Share, dealt_out, shared_groups
from raybary.inference.models.hand_written import UNDEFINED
from raybary.inference.models.identity import Identity, Match
from raybary.inference.models.part import SOME_EFFECTS, Backend, DifferentiablePart, ModelPart, PartDraws, Wishes
from raybary.inference.preprocessing import LEVELS, MAX_PARAMETERS, Reader, Space, Subsets, choose_columns, preprocess
from raybary.inference.settings import Settings
from raybary.inference.statistics.draws import quantiles_of
from raybary.measures import Table
from raybary.owners.calls import bind
from raybary.owners.owner import Owner
from raybary.owners.pool import Held, Owners
from raybary.storage.formats.columns.elements import elements_of
from raybary.storage.formats.columns.names import find_parameters, listing, split_name, variables_of

_NUMBERS_AT_ONCE = 2**23  # of the draws that an owner transforms
_STRETCHES = (1, 1, 3, -3)  # of the draws at which the parts are checked again, away from their mean


class Shown(NamedTuple):
    """The combined draws, as the user sees them."""

    names: list[str]
    corrected: Corrected
    quantiles: Floats | None  # (subsets, levels, D)


class Fit:
    """In the driver. Ask each part its `question`, and then call `preprocess` and `show`."""

    def __init__(
        self,
        backend: Backend,
        owners: Owners,
        shares: Sequence[Share],
        size: int | None,
        parameters: tuple[str, ...] | None,
        seed: int,
        target_accept: float | None,
        wishes: Wishes,
    ) -> None:
        self.labels, self._by, self.seed = [share.label for share in shares], shares[0].by, seed
        self.parts, self.declared = backend.parts_to_fit(owners, shares, wishes)
        self._backend, self._shares, declared = backend, shares, self.declared
        self.facts, self._parameters = self.parts.all(ModelPart.facts), parameters
        self.fingerprints = self.parts.amend(bind(ModelPart.data_fingerprint))
        self.identity = Identity(backend, self.parts, samples=True)
        self.notes = [*owners.notes(), *shared_groups(self.facts, self.labels, self._by)]
        self.notes += declared.notes if declared else ()
        self._names, self.left_out = (declared.columns.names, declared.columns.left_out) if declared else ([], [])
        self._wanted = self._chosen(self._names, self.left_out) if declared else None
        # Powered parts are as narrow as the answer, so it takes few rounds to correct them. But a power would also
        # narrow a group's effects and bias their spread. With those, only the prior is shared out.
        plain = declared.effects >= SOME_EFFECTS if declared else self._by is not None
        self.prefers_warm_up = plain or not backend.has_sampler
        rows = tuple(float(part.rows or 0) for part in self.facts)
        self.settings = Settings(
            likelihood="plain" if plain else "powered",
            size=size,
            subset_sizes=rows if all(rows) else (1.0,) * len(rows),
            parameters=None,
            bounds={},
            method="barycenter",
            moments="product",
            reference=None,
            model=True,
            fitted=True,
        )
        self._target_accept = target_accept
        self.differentiable = declared and Differentiable(
            cast(Held[DifferentiablePart], self.parts), target_accept, declared
        )

    @property
    def size(self) -> int:
        """For a library's model. So many parameters that no draws could show their covariance ask for no more draws."""
        dimension = min(len(self._names), len(self.declared.coordinates if self.declared else ()))
        return self.settings.size_for(dimension if dimension <= MAX_PARAMETERS else 1)

    def question(self, index: int) -> Callable[[ModelPart], PartDraws]:
        anchor, seed = self.declared.anchor if self.declared else np.empty(0), (self.seed, 3, index)
        return partial(sample_part, *self.settings.powers(index), seed, self._target_accept, anchor)

    def checksums(self, tried: Sequence[Mapping[str, Any] | None]) -> list[str]:
        """Of the model at the `names` and `values` of some draws, for each part that is not None."""
        points = [None if one is None else (one.get("names", []), np.array(one.get("values", [[]]))) for one in tried]
        return self.parts.each([pair and bind(ModelPart.checksum, *pair) for pair in points])

    def match(self, record: Mapping[str, Any]) -> Match:
        """Against the result with this run.json. The checksums are all that release 0.2 recorded of a model."""
        inputs = record["inputs"]
        if self._recorded_checksums(record) not in (None, [part.get("model") for part in inputs]):
            return Match("other data or another model")
        stored_names = set(record["names"])
        if self._wanted and [name for name in self._wanted if name in stored_names] != record["names"]:
            return Match("another model: its parameters have other names, or another order")
        return self.identity.match(record.get("model"))

    def preprocess(self, samples: Sequence[PartDraws]) -> tuple[list[Table], Subsets, ModelDensity | None]:
        """The parts' draws of the shared parameters, and the density if it can be had as a function of those."""
        owners, parts, declared = self.parts.owners, self.parts, self.declared
        effects = [] if declared else self._effects_in(samples)
        tables = [
            sample.table(label).without([name for name in sample.names if split_name(name)[0] in effects])
            for sample, label in zip(samples, self.labels, strict=True)
        ]
        owners.adopt(tables)
        columns = choose_columns(owners, self.settings)
        if not declared:
            self._names, self.left_out, self._wanted = list(columns.names), effects, self._chosen(columns.names, [])
        parts.amend(bind(ModelPart.select, columns.names))
        shared = [
            replace(sample, names=columns.names, values=table.select(reader.spellings).values)
            for sample, table, reader in zip(samples, tables, columns.readers, strict=True)
        ]
        exact = not effects or self._does_without(effects, shared)
        if declared:  # nothing need be inferred from the draws: each column is a parameter, and has no bounds
            columns = replace(columns, bounds=dict.fromkeys(columns.names, (None, None)))
            subsets = preprocess(owners, columns, self.settings, np.ones(len(columns.names), bool))
            space = Space.of(subsets, np.arange(len(subsets.coordinates.ties.free)))
            return tables, subsets, ModelDensity(parts, space, self.differentiable)
        if not exact:
            return tables, preprocess(owners, columns, self.settings), None
        checksums(parts, columns)
        subsets = preprocess(owners, columns, self.settings, used_columns(parts, columns))
        return tables, subsets, checked_model(subsets, parts, self.labels, self.seed)

    def show(self, subsets: Subsets | None, corrected: Corrected) -> Shown:
        self._verify(corrected.draws)
        draws, wanted = self._constrained(corrected.draws), self._wanted or []
        finite = dict(zip(self._names, np.isfinite(draws.sum(axis=0)), strict=True))
        if undefined := [name for name in wanted if not finite[name]]:
            self.notes.append(f"Left out, for not being finite in every draw: {listing(undefined)}.")
        columns = {name: column for column, name in enumerate(self._names)}
        kept = [columns[name] for name in wanted if finite[name]]
        if (uncorrected := corrected.uncorrected) is not None:
            uncorrected = self._constrained(uncorrected).take(kept, axis=1)
        readers = subsets.columns.readers if subsets else ()
        quantiles = self.parts.with_draws([partial(_quantiles, reader, kept) for reader in readers])
        corrected = replace(
            corrected,
            draws=draws if kept == list(columns.values()) else draws.take(kept, axis=1),
            uncorrected=uncorrected,
        )
        return Shown([self._names[column] for column in kept], corrected, np.array(quantiles) if subsets else None)

    def densities(self, corrected: Corrected, names: Sequence[str]) -> dict[str, Floats]:
        """At the draws, in constrained space. The prior is kept only if the `names` hold every parameter."""
        if (totals := corrected.log_densities) is None:
            return {}
        if density := self.differentiable:
            log_priors, log_jacobians = in_batches(density.prior_and_jacobian, corrected.draws).T
            parameters = {split_name(name)[0] for name in density.names}
            complete = {name for name in self._names if split_name(name)[0] in parameters} <= {*names}
            complete &= parameters <= {split_name(name)[0] for name in names}
        else:
            log_priors, log_jacobians = self.parts.first(ModelPart.log_prior, corrected.draws), np.zeros(len(totals))
            complete = list(names) == self._names
        densities = {"log_likelihood": totals - log_jacobians - log_priors}
        densities |= {"log_density": totals - log_jacobians} if complete else {}
        densities |= {"log_prior": log_priors} if complete and (not self.declared or self.declared.prior_known) else {}
        return {name: logs for name, logs in densities.items() if np.isfinite(logs).all()}

    def labelled_coordinates(self) -> list[str]:
        """With the labels of the result, wherever a variable has one element for each coordinate."""
        elements, labelled = elements_of(self._names), list(self.declared.coordinates if self.declared else ())
        for variable, coordinates in elements_of(labelled).items():
            if len(coordinates) == len(elements.get(variable, ())):
                for (_, place), (_, column) in zip(coordinates, elements[variable], strict=True):
                    labelled[place] = self._names[column]
        return labelled

    def origin(self, draws: Floats | None, space: Space | None) -> dict[str, Any]:
        """What the result keeps of the model."""
        origin = {"model": self.identity.record(draws, space), "left_out": self.left_out}
        return origin | ({"dimensions": self.declared.columns.dimensions} if self.declared else {})

    def _chosen(self, names: Sequence[str], left_out: Sequence[str]) -> list[str]:
        for request in self._parameters or ():
            if (name := split_name(request)[0]) in left_out:
                raise InputError(
                    f"{name!r} belongs to a part's own rows or groups, so it cannot be combined. Choose parameters "
                    f"from {listing(list(variables_of(names)), 20)}."
                    + " For group effects, set effects=True (--effects)."
                    * bool(self.declared and self._by)
                )
        return list(find_parameters(names, self._parameters) if self._parameters else names)

    def _recorded_checksums(self, record: Mapping[str, Any]) -> list[str] | None:
        """Those that this model would have left in the record. None if it is known by more than those."""
        if not self.declared:
            return self.checksums([part.get("tried", {}) for part in record["inputs"]])
        if "model" in record:
            return None
        owners, checksum = self.parts.owners, self._backend.checksum_of_release_2
        shares = enumerate(dealt_out(owners, self._shares))
        try:
            return owners.call({j: bind(Owner.make, partial(checksum, one, record["left_out"])) for j, one in shares})
        except InputError:  # that release would have refused this model
            return []

    def _verify(self, draws: Floats) -> None:
        """The parts are checked again where the posterior turned out to be."""
        mean, some = draws.mean(axis=0), draws[np.linspace(0, len(draws) - 1, len(_STRETCHES)).astype(np.int64)]
        self.parts.all(ModelPart.verify, mean + np.array(_STRETCHES)[:, None] * (some - mean))

    def _constrained(self, points: Floats) -> Floats:
        draws, step = np.empty((len(points), len(self._names))), max(_NUMBERS_AT_ONCE // len(self._names), 16)
        for start in range(0, len(points), step):
            draws[start : start + step] = self.parts.first(ModelPart.constrain, points[start : start + step])
        return draws

    def _does_without(self, effects: Sequence[str], samples: Sequence[PartDraws]) -> bool:
        """Whether a hand-written model's likelihood can be had from the shared parameters alone."""
        tried = [{"names": sample.names, "values": sample.test_points()} for sample in samples]
        if UNDEFINED not in self.checksums(tried):
            return True
        self.notes.append(
            Failure(
                f"The draws are uncorrected, since the group effects {listing(effects)} cannot be integrated out: the "
                "model needs them, and they are other groups in each part. For an exact answer, write log_likelihood "
                "as the marginal likelihood of the other parameters, or write the model in NumPyro, PyMC or Stan."
            )
        )
        return False

    def _effects_in(self, samples: Sequence[PartDraws]) -> list[str]:
        """Arrays whose shape differs between the parts, or has each part's number of groups, or the total."""
        variables, effects = [variables_of(sample.names) for sample in samples], []
        counts = [len(part.groups) for part in self.facts if part.groups is not None]
        for name in variables[0] if counts else ():
            shapes = [tuple(map(len, part[name][1])) if name in part else None for part in variables]
            fits = all({count, sum(counts)} & {*(shape or ())} for count, shape in zip(counts, shapes, strict=True))
            if len(set(shapes)) > 1 or (fits and name not in (self._parameters or ())):
                effects.append(name)
        return effects


def _quantiles(reader: Reader, columns: Sequence[int], part: ModelPart, table: Table) -> Floats:
    values = part.constrain((table := reader(table)).values).take(columns, axis=1)
    return quantiles_of(replace(table, values=values, names=None), LEVELS)
