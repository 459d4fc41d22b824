"""Fitting a NumPyro or PyMC model. The parts are combined in the library's unconstrained coordinates.

So simplexes, correlation matrices and deterministic sites need no guessing: the model itself gives them at the end.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.correction.model_density import ModelDensity
from raybary.inference.fitting.fitter import Fitter, Shown, only
from raybary.inference.fitting.sampled import Sampled
from raybary.inference.models.data import Share
from raybary.inference.models.programs.backend import Source
from raybary.inference.models.programs.checksums import Mark, same_in_all
from raybary.inference.models.programs.part import Findings, LibraryPart, Plan
from raybary.inference.models.programs.program import Role
from raybary.inference.models.programs.quadrature import LARGEST_BLOCK
from raybary.inference.preprocessing.columns import MAX_PARAMETERS
from raybary.inference.preprocessing.space import Space
from raybary.inference.preprocessing.survey import LEVELS
from raybary.inference.statistics.draws import midpoints
from raybary.inference.steps import Corrected, Subsets, choose_columns, preprocess
from raybary.measures.table import Table
from raybary.storage.formats.columns.names import find_parameters, join_name, listing, split_name

_QUADRATURE_ERROR = 0.05  # of the answer, in its standard deviations
_OUTSIDE = "Compute such numbers once, from all the data, and store them in the table or write them into the model."


class ByLibrary(Fitter):
    def __init__(self, source: Source, *arguments: Any) -> None:
        self._source = source
        super().__init__(*arguments)

    def _holder(self, share: Share) -> Any:
        return partial(LibraryPart, self._source, share)

    def prepare(self, earlier: Sequence[dict[str, Any]]) -> list[str]:
        owners, count = self.owners, len(self.shares)
        owners.amend([methodcaller("pad", self._levels() if count > 1 else {})] * count)
        self._found: Findings = owners.ask_first(methodcaller("findings"))
        self._plan = self._planned(self._found, owners.ask(methodcaller("marks", self._found.numbers)))
        self.local = bool(self._plan.local)
        self._names = [
            join_name(name, labels)
            for name in self._plan.shown
            for labels in itertools.product(*self._found.variables[name].labels)
        ]
        for request in self.parameters or ():
            if (name := split_name(request)[0]) in self._found.variables and name not in self._plan.shown:
                raise InputError(
                    f"{name!r} belongs to a part's own rows or groups, so it cannot be combined. Choose parameters "
                    f"from {listing(self._plan.shown, 20)}."
                )
        self._wanted = find_parameters(self._names, self.parameters) if self.parameters else self._names
        self._models: list[str] = owners.amend([methodcaller("arrange", self._plan)] * count)
        return self._models

    def still_valid(self, stored: Sequence[Sampled | None]) -> list[Sampled | None]:
        return [one if one and one.model == model else None for one, model in zip(stored, self._models, strict=True)]

    def tables(self, parts: Sequence[Sampled]) -> list[Table]:
        return [one.table(label) for one, label in zip(parts, self.labels, strict=True)]

    def study(self, parts: Sequence[Sampled]) -> tuple[Subsets, ModelDensity | None]:
        columns = choose_columns(self.owners.descriptions, self.settings)
        columns = replace(columns, bounds=dict.fromkeys(columns.names, (None, None)))
        subsets = preprocess(self.owners, columns, self.settings, np.ones(len(columns.names), bool))
        if self.local and not self._integrates(parts):
            return subsets, None
        return subsets, ModelDensity(subsets, Space.of(subsets, np.arange(len(subsets.coordinates.ties.free))))

    def show(self, subsets: Subsets, corrected: Corrected, parts: Sequence[Sampled]) -> Shown:
        draws = self._in_own_units(corrected.draws)
        placed = None if corrected.uncorrected is None else self._in_own_units(corrected.uncorrected)
        own = self.owners.ask([methodcaller("in_own_units", one.values) for one in parts])
        quantiles = np.array([np.quantile(one, midpoints(LEVELS), axis=0) for one in own])
        variables = self._found.variables
        dimensions = {name: list(variables[name].dimensions) for name in self._plan.shown if variables[name].shape}
        left_out = [name for name in variables if name not in self._plan.shown]
        shown = Shown(self._names, replace(corrected, draws=draws, uncorrected=placed), quantiles, dimensions, left_out)
        columns = {name: column for column, name in enumerate(self._names)}
        if undefined := [name for name in self._wanted if not np.isfinite(draws[:, columns[name]]).all()]:
            self.notes.append(f"Left out, for not being finite in every draw: {listing(undefined)}.")
        return only(shown, [columns[name] for name in self._wanted if name not in undefined])

    def _in_own_units(self, values: Floats) -> Floats:
        return self.owners.ask_first(methodcaller("in_own_units", values))

    def _levels(self) -> dict[Any, list[Any]]:
        """For each column whose levels the model counts, all of them, in the order of their first rows."""
        if not (columns := self.owners.ask_first(methodcaller("counted_columns"))):
            return {}
        answers, levels = self.owners.ask(methodcaller("levels", columns)), {}
        for column in columns:
            placed = sorted((pair for one in answers for pair in one.get(column, ())), key=itemgetter(0))
            if len(own := list(dict.fromkeys(level for _, level in placed))) <= MAX_PARAMETERS and own:
                levels[column] = own
        return levels

    def _planned(self, found: Findings, marks: Sequence[Mapping[object, Mark]]) -> Plan:
        """Refuse a model that is not the product of a prior and of one term for each row or group."""
        every, several = [*marks, *found.marks], len(marks) > 1
        keys = dict.fromkeys(key for one in marks for key in one if isinstance(key, tuple))
        shared = [name for role, name in keys if role is Role.PRIOR and name not in found.local]
        if not shared:
            raise InputError("Every parameter of the model belongs to a row or a group, so the parts share nothing.")
        for name in shared if several else ():
            if len({one[name].shape if name in one else None for one in every}) > 1:
                raise InputError(
                    f"The shape of {name!r} changes with the rows, so it would mean other things in other parts. If it "
                    "holds group effects, name the groups' column in by (--by). If not, write its length out."
                )
            if not same_in_all(every, (Role.PRIOR, name)):
                raise InputError(
                    f"The prior of {name!r} depends on the data, so each part would have another. {_OUTSIDE}"
                )
        if several and not found.additive:
            units = "rows" if self.by is None else f"groups of {self.by!r}"
            raise InputError(
                f"The model's log likelihood is not a sum over the {units}, so its parts would not multiply to the "
                f"whole. It may centre or scale a column by the rows that it is given. {_OUTSIDE} If the {units} "
                "really depend on each other, as in a time series, name independent groups in by (--by) or use one run."
            )
        if (size := sum(own.size for name, own in found.numbers.items() if name in shared)) > MAX_PARAMETERS:
            raise InputError(
                f"The parts share {size:,} parameters, and at most {MAX_PARAMETERS:,} can be combined. If most are "
                "group effects, name the groups' column in by (--by)."
            )
        priors = [key for key in keys if key[0] is Role.OBSERVED and same_in_all(every, key) and several]
        shown = [
            name for name in found.variables if name in shared or (name not in found.local and same_in_all(every, name))
        ]
        return Plan(found.local, priors, [name for name in shown if 0 not in found.variables[name].shape])

    def _integrates(self, parts: Sequence[Sampled]) -> bool:
        """Each part is √N times as wide as the answer, and their errors may add up."""
        tolerance = _QUADRATURE_ERROR / len(parts) ** 0.5
        if all(self.owners.amend([methodcaller("choose_quadrature", one, tolerance) for one in parts])):
            return True
        largest = max(self.owners.ask(methodcaller("largest_block")))
        reason = (
            f"{largest:,} of them depend on each other, and the most is {LARGEST_BLOCK}"
            if largest > LARGEST_BLOCK
            else "their quadrature does not settle"
        )
        self.notes.append(
            f"The draws are uncorrected, since the group effects {listing(self._plan.local)} cannot be integrated out: "
            f"{reason}. They are close if the groups are independent and each part's posterior is nearly Gaussian. "
            "Fewer parts make that likelier."
        )
        return False
