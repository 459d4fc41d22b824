"""In an owner: the model on one part's rows, from its examination to its piece."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.backends.translation import Shape, Site, Variable
from raybary.inference.models.data import Facts, PartData
from raybary.inference.models.programs import effects
from raybary.inference.models.programs.part import ProgramPart
from raybary.inference.models.programs.pieces import Portion, Prior, cut_of, pieces_of, spread, variables_piece
from raybary.inference.models.programs.seen import Seen
from raybary.inference.models.programs.separate.levels import Levels, Padding, counted_columns, padded
from raybary.inference.models.programs.separate.padding import without_padding
from raybary.inference.models.programs.separate.refusals import not_a_sum
from raybary.inference.models.programs.separate.trials import Trial, trial_of
from raybary.inference.models.programs.traced import Traced
from raybary.inference.models.rows import Rows

_MOST_LEVELS = 500_000  # of a column in one part. With more it is not padded, and a model that counts them is refused


class Setting(NamedTuple):
    """How every owner runs the model."""

    varying: Collection[Any]
    """The entries of the data that differ between the parts."""
    categories: Mapping[Any, Sequence[Any]]
    """For the categorical columns on whose categories the parts do not agree."""
    padding: Padding
    whole_groups: bool
    """Whether the model may treat the rows of a group together."""


class Use(NamedTuple):
    """How a part's rows look a parameter up."""

    elements: Integers
    in_groups: bool
    by_number: bool
    """Whether each group has one element, in the order of the groups' names or of their first rows."""


class Findings(NamedTuple):
    shapes: dict[str, Shape]
    labels: dict[str, str]
    fingerprints: dict[Site | str, str | None]
    """None for what changes with the rows."""
    resized: dict[str, bool]
    """The parameters whose shape does, and whether each row or group has elements of its own."""
    unequal: list[Site]
    uses: dict[str, Use]
    start: dict[str, Floats]


class Plan(NamedTuple):
    """For one part."""

    part: int
    places: Integers
    """Of its model's coordinates, among all the parts'."""
    common: Collection[Site]
    shown: Sequence[str]
    effects: bool


class SeparatePart(ProgramPart):
    def __init__(self, build: Callable[[Any], Traced], data: PartData) -> None:
        self._data, self._facts = data, data.facts()  # bad data are named before the model fails
        self._build = data.bad_cells.named()(build)

    def facts(self) -> Facts:
        return self._facts

    def entries(self) -> tuple[dict[Any, str], dict[Any, list[Any]]]:
        """A fingerprint of each array, and each categorical column's categories."""
        tables = Rows.by_length(self._data.value)
        categories = {
            key: list(x.cat.categories) for one in tables for key, x in one.columns.items() if hasattr(x, "cat")
        }
        return {key: one.only(key).fingerprint() for one in tables for key in one.columns}, categories

    def counted_columns(self, setting: Setting) -> list[Any]:
        self.run(setting)
        if not self._tables:
            return []
        rows = self._tables[0]
        try:
            numbers = self._traced.coordinates.split(self._traced.start)
        except InputError:  # perhaps for lack of a level. If not, it is raised again later
            return [key for key in rows.discrete() if len(rows.levels(key)[1]) < len(rows) / 4]
        return counted_columns(self._build, rows, numbers, rows.discrete())

    def levels(self, columns: Sequence[Any]) -> dict[Any, Levels]:
        rows, data = self._data.rows, self._data
        if rows is None:
            return {}
        known = [key for key in columns if key in rows.columns and len(rows.levels(key)[1]) <= _MOST_LEVELS]
        return {key: Levels.of(rows, key, data.positions, data.by) for key in known}

    def run(self, setting: Setting) -> None:
        tables = [one.with_categories(setting.categories) for one in Rows.by_length(self._data.value)]
        varying = [one for one in tables if {*one.columns} & {*setting.varying}]
        self._setting, self._tables = setting, varying or tables[:1]
        for name in ("_traced", "_alone", "_trials"):
            vars(self).pop(name, None)

    def findings(self) -> Findings:
        with self._data.bad_cells.named():
            return self._findings()

    def _findings(self) -> Findings:
        try:
            traced, trials, start = self._traced, self._trials, self._traced.start
        except InputError as error:
            raise InputError(f"{self._data.label}: {error}") from error.__cause__
        fingerprints = {
            key: None if any(trial.changes(key) for trial in trials) else value
            for key, value in traced.fingerprints.items()
        }
        resized = {
            name: all(one.adds_elements(name) for one in trials if one.resizes(name)) for name in self._resized()
        }
        shapes, unequal = {name: at.shape for name, at in traced.coordinates.items()}, self._unequal([start, start / 2])
        return Findings(
            shapes, traced.labels(), fingerprints, resized, unequal, self._uses(), traced.coordinates.split(start)
        )

    def variables_declared(self) -> tuple[dict[str, Variable], dict[str, frozenset[str]]]:
        """And the parameters on which each depends."""
        return self._traced.variables, {name: node.parameters for name, node in self._traced.values.items()}

    def used(self, plan: Plan) -> Integers:
        return plan.places[cut_of([one for one in self._portions(plan) if not one.common], 1).coordinates()[0]]

    def finish(self, plan: Plan, homes: Integers | None) -> Integers:
        """With `homes`, the piece takes only its own coordinates. Returns those."""
        traced, portions, self._places = self._traced, self._portions(plan), plan.places
        if homes is not None:
            portions = [spread(one, traced, homes[plan.places], [plan.part]) for one in portions]
        (piece,) = pieces_of(portions, 1, traced.coordinates.size if homes is None else None)
        variables = variables_piece(traced, plan.shown)
        super().__init__(
            piece._replace(coordinates=plan.places[piece.coordinates]),
            traced.start[piece.coordinates],
            traced.coordinates.names() if homes is None else (),
            variables._replace(coordinates=plan.places[variables.coordinates]),
            self._facts.rows,
            (self._data.fingerprint(), traced.fingerprint()),
            plan.effects,
            self._prior(plan) if plan.part == 0 else None,
        )
        return self.piece.coordinates

    def seen(self) -> Seen | None:
        return Seen.of(self._data, self._traced) if self._data.rows else None

    def verify(self, points: Floats) -> None:
        if unequal := self._unequal(list(points[:, self._places])):
            raise not_a_sum(unequal[0][1], self._data.by)

    @cached_property
    def _traced(self) -> Traced:
        if not self._tables or not (self._setting.padding or self._setting.categories):
            return self._build(self._data.value)
        return self._build(padded(rows := self._tables[0], self._setting.padding, np.arange(len(rows))).data)

    @cached_property
    def _alone(self) -> Traced | None:
        padding = self._setting.padding
        return self._build(padded(self._tables[0], padding, np.arange(0)).data) if padding else None

    @cached_property
    def _trials(self) -> list[Trial]:
        """A dict may hold tables of several lengths, such as two arms of a study. Others may not be tables at all."""
        by, padding = self._data.by if self._setting.whole_groups else None, self._setting.padding
        trials = [trial_of(self._build, rows, padding, by, self._traced, self._alone) for rows in self._tables[:1]]
        for rows in () if self._data.by or padding else self._tables[1:]:
            with suppress(InputError):
                trials.append(trial_of(self._build, rows, {}, None, self._traced, None))
        return trials

    def _resized(self) -> set[str]:
        names = {name for trial in self._trials for _, traced in trial.signed for name in traced.coordinates}
        return {name for name in names if any(trial.resizes(name) for trial in self._trials)}

    def _unequal(self, points: Sequence[Floats]) -> list[Site]:
        numbers: list[Mapping[str, Floats]] = [self._traced.coordinates.split(point) for point in points]
        return [site for trial in self._trials for site in trial.unequal(numbers, self._resized())]

    def _uses(self) -> dict[str, Use]:
        rows, by, uses = self._data.rows, self._data.by, {}
        length = len(rows) + len(next(iter(self._setting.padding.values()), ())) if rows else None
        for name, lookups in effects.lookups(self._traced, effects.row_axes(self._traced, length, 2)).items():
            elements = lookups[0].elements[-len(rows) :] if rows else lookups[0].elements
            uses[name] = Use(np.unique(elements), False, False)
            if rows and by:
                groups, names = rows.levels(by)
                in_groups = all(effects.stays_in_groups(one, groups) for one in lookups)
                uses[name] = Use(np.unique(elements), in_groups, _follows(elements[:, 0], groups, names))
        return uses

    def _prior(self, plan: Plan) -> Prior:
        """If each part has parameters of its own, none has the whole prior."""
        traced = self._traced
        if any(terms.site not in plan.common and not terms.observed for terms in traced.terms):
            return Prior(None, traced.unnormalised)
        return Prior.of(traced, [terms for terms in traced.terms if terms.site in plan.common])

    def _portions(self, plan: Plan) -> list[Portion]:
        portions = [Portion(terms, terms.site in plan.common) for terms in self._traced.terms]
        return without_padding(portions, self._traced, self._alone, self._resized()) if self._alone else portions


def _follows(elements: Integers, groups: Integers, names: Sequence[Any]) -> bool:
    if len(elements) != len(groups):
        return False
    firsts = elements[np.unique(groups, return_index=True)[1]]
    return bool(np.all(np.diff(firsts) > 0) or np.all(np.diff(firsts[np.argsort(np.array(names))]) > 0))
