"""Splitting a table at random, and the data that one owner holds."""

import hashlib
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas

from raybary.common.arrays import Integers
from raybary.errors import InputError
from raybary.inference.models.rows import Rows
from raybary.measures import called
from raybary.storage.formats import read_data
from raybary.storage.formats.columns.names import listing


class Share(NamedTuple):
    """What one owner gets of the data."""

    label: str
    source: Any
    """As the user gave it."""
    storage_options: dict[str, Any] | None
    by: str | None = None
    positions: Integers | int = 0
    """Where its rows stand in all the data, or where they start."""
    cut: tuple[int, int, int] | None = None
    """If `source` is the whole table: this share's number, how many there are, and the seed."""

    def read(self) -> "PartData":
        value, positions = read_data(called(self.source, self.label), self.label, self.storage_options), self.positions
        if self.cut:
            number, count, seed = self.cut
            positions = split(rows := rows_of(value, self.label), count, self.by, seed, self.label)[number]
            value = rows.take(positions).data
        return PartData(self.label, value, self.by, positions)


class Facts(NamedTuple):
    """All that the driver learns of a part's data."""

    rows: int | None
    groups: Integers | None  # a hash of each one's name


@dataclass(eq=False)
class PartData:
    """In an owner: one part's data."""

    label: str
    value: Any
    by: str | None = None
    positions: Integers | int = 0

    @cached_property
    def rows(self) -> Rows | None:
        return Rows.of(self.value) if self.by is None else rows_of(self.value, self.label)

    def facts(self) -> Facts:
        if self.rows is None:
            return Facts(None, None)
        if not len(self.rows):
            raise InputError(f"{self.label} has no rows. Leave it out.")
        if self.by is None:
            return Facts(len(self.rows), None)
        names = np.array([str(name) for name in groups_of(self.rows, self.by, self.label)[1]], object)
        return Facts(len(self.rows), pandas.util.hash_array(names))

    def fingerprint(self) -> str:
        """Where even pickling fails, what the model computes from the data still tells them from others."""
        if self.rows:
            return self.rows.fingerprint()
        try:
            return hashlib.sha256(pickle.dumps(self.value, 5)).hexdigest()
        except Exception:  # an object's own __reduce__ may raise anything
            return type(self.value).__name__


def rows_of(data: Any, label: str) -> Rows:
    if (rows := Rows.of(data)) is None:
        raise InputError(
            f"{label} is a {type(data).__name__}, whose rows cannot be told apart. Give a data frame with distinct "
            "column names, an array or a dict of arrays. Or split it yourself, and leave out parts and by."
        )
    return rows


def groups_of(rows: Rows, by: str, label: str) -> tuple[Integers, list[Any]]:
    if by not in rows.columns or rows.columns[by].ndim != 1:
        columns = listing(list(map(str, rows.columns)), 20)
        raise InputError(f"by is {by!r}, but {label} has no such column. It has {columns}.")
    codes, names = rows.levels(by)
    if codes.min(initial=0) < 0:
        raise InputError(f"{label}: {by!r} is missing in {np.sum(codes < 0):,} rows. Give every row its group.")
    return codes, names


def split(rows: Rows, count: int, by: str | None, seed: int, label: str) -> list[Integers]:
    """Each part's rows, in their own order. Groups stay whole."""
    codes = np.arange(len(rows)) if by is None else groups_of(rows, by, label)[0]
    if (units := int(codes.max(initial=-1)) + 1) < count:
        what = "rows" if by is None else f"groups of {by!r}"
        raise InputError(f"{label} has {units:,} {what}, too few for {count:,} parts. Ask for fewer parts.")
    homes = (np.random.default_rng([seed, 2]).permutation(units) % count)[codes]
    return np.split(np.argsort(homes, kind="stable"), np.cumsum(np.bincount(homes))[:-1])


def shared_groups(facts: Sequence[Facts], labels: Sequence[str], by: str | None) -> Iterator[str]:
    first: dict[int, int] = {}
    for index, part in enumerate(facts):
        for group in () if part.groups is None else part.groups.tolist():
            if (earlier := first.setdefault(group, index)) != index:
                yield (
                    f"{labels[earlier]} and {labels[index]} have a value of {by!r} in common. It was taken for two "
                    "groups, which is right if each part numbers its own. If it is one group, the result is wrong: "
                    "put its rows in one part, or give one table and parts (--parts)."
                )
                return
