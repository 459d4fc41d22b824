"""Experiments on a few rows, which show how an ordinary model treats its data.

A model of all the data may count or number the levels of a column, so that a part with fewer levels would mean another
model. Every part then starts with the same *padding*: rows that show all the levels in order, and have no weight.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Integers, Mask
from raybary.errors import InputError
from raybary.inference.models.programs.program import Program, Role
from raybary.inference.models.rows import Rows

Levels = Mapping[Any, Sequence[Any]]
Numbers = Mapping[str, Floats]
_ROWS, _GROUPS = 12, 2  # in a probe
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Probes:
    build: Callable[[Any], Program]
    rows: Rows
    numbers: Numbers
    """A point for the parameters, with no two numbers alike."""

    def counted_columns(self, columns: Sequence[Any]) -> list[Any]:
        """Those for which a row's meaning depends on the levels in the other rows."""
        if not columns or self._levels_stand_alone(columns):
            return []
        half = len(columns) // 2
        return [*self.counted_columns(columns[:half]), *self.counted_columns(columns[half:])] if half else [*columns]

    def effects_of(self, by: str) -> list[str]:
        """The parameters whose length, or whose element in use, changes with the group."""
        first, second, both, _ = (self.build(one.data) for one in self._crossed([by]))
        shapes, used = [_shapes(one) for one in (first, second, both)], [self._used(one) for one in (first, second)]
        return [
            name
            for name in both.coordinates
            if len({one.get(name) for one in shapes}) > 1
            or not np.array_equal(used[0][first.coordinates[name]], used[1][second.coordinates[name]])
        ]

    def effects_of_rows(self) -> list[str]:
        """The parameters that have elements for each row, even for a row that is like another."""
        rows = self._spaced(_ROWS)
        once, twice = (self.build(self.rows.take(np.tile(rows, times)).data) for times in (1, 2))
        return [name for name, shape in _shapes(twice).items() if _shapes(once).get(name) != shape]

    def programs(self, levels: Levels, by: str | None) -> list[Program]:
        """On some rows C, and then on C and A, on C and B, and on all three."""
        if by is None:
            sets = np.array_split(np.random.default_rng(0).permutation(self._spaced(3 * _ROWS)), 3)
        else:
            codes = self.rows.levels(by)[0]
            groups = np.array_split(np.arange(min(3 * _GROUPS, codes.max() + 1)), 3)
            sets = [np.flatnonzero(np.isin(codes, some)) for some in groups]
        chosen = (np.concatenate([sets[0], *more]) for more in ([], sets[1:2], sets[2:], sets[1:]))
        return [self.build(padded(self.rows.take(rows), levels).data) for rows in chosen]

    def are_additive(self, programs: Sequence[Program], local: Sequence[str]) -> bool:
        """Whether the log likelihood of those four `programs` is a sum over their rows, but for a constant."""
        changes = [
            _likelihood(one, flattened(self.numbers, local))
            - _likelihood(one, flattened({name: value / 2 for name, value in self.numbers.items()}, local))
            for one in programs
        ]
        return _equal(changes[0] + changes[3], changes[1] + changes[2], changes)

    def _levels_stand_alone(self, columns: Sequence[Any]) -> bool:
        try:
            programs = [self.build(one.data) for one in self._crossed(columns)]
        except InputError:  # a made-up level, or too few of them
            return False
        logs = [_likelihood(one, self.numbers) for one in programs]
        same = all(_shapes(one) == _shapes(programs[0]) for one in programs)
        return same and _equal(logs[0] + logs[1], logs[2] + logs[3], logs)

    def _crossed(self, columns: Sequence[Any]) -> list[Rows]:
        """Some rows twice over, with these columns at a first or a second level: (1, 1), (2, 2), (1, 2) and (2, 1)."""
        rows, probes = self._spaced(_ROWS // 2), []
        pairs = {column: _two(self.rows.levels(column)[1]) for column in columns}
        for choices in ((0, 0), (1, 1), (0, 1), (1, 0)):
            probe = self.rows.take(np.tile(rows, 2))
            for column, pair in pairs.items():
                probe = probe.starting_with(column, [pair[choice] for choice in choices for _ in rows])
            probes.append(probe)
        return probes

    def _spaced(self, count: int) -> Integers:
        return np.linspace(0, len(self.rows) - 1, count).astype(np.int64)

    def _used(self, program: Program) -> Mask:
        used, everything = np.zeros(program.coordinates.size, bool), np.arange(program.coordinates.size)
        coordinates, terms = links(program, program.point_of(self.numbers), everything)
        used[coordinates[program.having(Role.OBSERVED)[terms]]] = True
        return used


def padded(rows: Rows, levels: Levels, *, alone: bool = False) -> Rows:
    """The padding, and then the rows unless it is wanted `alone`. In other columns it repeats the first row."""
    count = max(map(len, levels.values()), default=0)
    rows = rows.take(np.append(np.zeros(count, np.int64), np.arange(0 if alone else len(rows)))) if count else rows
    for column, shown in levels.items():
        rows = rows.starting_with(column, [*shown, *[shown[0]] * (count - len(shown))])
    return rows


def flattened(numbers: Numbers, local: Sequence[str]) -> Numbers:
    """With one number for all the groups, so that it does not matter how they are numbered."""
    return {name: value[:1] if name in local else value for name, value in numbers.items()}


def links(program: Program, point: Floats, coordinates: Integers) -> tuple[Integers, Integers]:
    """The pairs of one of these coordinates and a term that changes with it."""
    pairs, step = [], max(_NUMBERS_AT_ONCE // max(program.sites.size, len(point)), 1)
    for some in np.array_split(coordinates, len(coordinates) // step + 1):
        points = np.tile(point, (len(some) + 1, 1))
        points[np.arange(len(some)), some] += 0.37
        terms = program.terms(points)
        moved, changed = np.nonzero(~np.isclose(terms[:-1], terms[-1], rtol=1e-13, atol=0, equal_nan=True))
        pairs.append((some[moved], changed))
    first, second = map(np.concatenate, zip(*pairs, strict=True))
    return first, second


def _likelihood(program: Program, numbers: Numbers) -> float:
    return float(program.terms(program.point_of(numbers)[None])[0][program.having(Role.OBSERVED)].sum())


def _equal(first: float, second: float, parts: Sequence[float]) -> bool:
    return bool(np.isfinite(parts).all() and abs(first - second) <= 1e-6 * np.abs(parts).max() + 1e-10)


def _shapes(program: Program) -> dict[str, tuple[int, ...]]:
    return {name: at.shape for name, at in program.coordinates.items()}


def _two(levels: Sequence[Any]) -> list[Any]:
    """Other parts may have a second level where this one has none."""
    if len(levels) > 1:
        return list(levels[:2])
    if isinstance(only := levels[0] if levels else 0, bool | np.bool_):
        return [only, not only]
    try:
        return [only, only + "_" if isinstance(only, str) else abs(only - 1)]
    except TypeError:
        return [only, only]
