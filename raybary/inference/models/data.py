"""Splitting a table at random, and the data that one owner holds."""

import hashlib
import os
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas

from raybary.common.arrays import Integers
from raybary.common.notes import note
from raybary.errors import InputError
from raybary.inference.models.bad_cells import NO_BAD_CELLS, BadCells
from raybary.inference.models.rows import Rows
from raybary.measures import Deferred, called
from raybary.owners.parcels import Parcel, distribute
from raybary.owners.pool import Owners
from raybary.storage.formats import read_data
from raybary.storage.formats.columns.names import listing


class Share(NamedTuple):
    """What one owner gets of the data."""

    label: str
    source: Any
    """As the user gave it, or a parcel with the part that another owner has read."""
    storage_options: dict[str, Any] | None
    by: str | None = None
    positions: Integers | int = 0
    """Where its rows stand in all the data, or where they start."""
    cut: tuple[str, int] | None = None
    """If `source` is the whole table, which has yet to be split: its label, and the seed."""

    @property
    def remote(self) -> bool:
        """Whether only an owner may read it."""
        return isinstance(self.source, str | Deferred)

    def read(self) -> "PartData":
        if isinstance(self.source, Parcel):
            return self.source.open()
        value, lines = called(self.source, self.label), None
        if isinstance(value, str | os.PathLike):
            value, lines, notes = read_data(value, self.label, self.storage_options, self.by)
            note(*notes)
        return PartData(self.label, value, self.by, self.positions, BadCells.of(value, self.label, lines))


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
    bad_cells: BadCells = NO_BAD_CELLS
    """Of the table as the user gave it."""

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


@dataclass(frozen=True, eq=False)
class Dealt:
    """One table, read once, with the rows that fall to each part."""

    whole: PartData
    labels: Sequence[str]
    seed: int

    @classmethod
    def of(cls, share: Share, labels: Sequence[str]) -> Self:
        label, seed = share.cut or (share.label, 0)
        whole = share._replace(label=label).read()
        whole.facts()  # bad data are named before the model fails on them
        if whole.rows and len(labels) > 1:
            split(whole.rows, len(labels), whole.by, seed, label)
        return cls(whole, labels, seed)

    @property
    def groups(self) -> Integers | None:
        return self.whole.rows.levels(self.whole.by)[0] if self.whole.rows and self.whole.by is not None else None

    def split(self, length: int) -> list[Integers]:
        """An axis of another length than the table's is split by itself."""
        if (rows := self.whole.rows) and len(rows) == length:
            return split(rows, len(self.labels), self.whole.by, self.seed, self.whole.label)
        return random_split(np.arange(length), len(self.labels), self.seed)

    def parts(self) -> Iterator[PartData]:
        if len(self.labels) == 1:
            yield self.whole
            return
        rows = rows_of(self.whole.value, self.whole.label)
        for label, positions in zip(self.labels, self.split(len(rows)), strict=True):
            yield PartData(label, rows.take(positions).data, self.whole.by, positions, self.whole.bad_cells)


def dealt_out(owners: Owners, shares: Sequence[Share]) -> Sequence[Share]:
    """Each with its own rows. A file is split by the first owner, so that its rows stay away from the driver."""
    if (whole := shares[0]).cut is None:
        return shares
    make = partial(_parts_of, whole, [share.label for share in shares])
    sources = distribute(owners, make, remote=whole.remote)[1]
    return [Share(share.label, source, None, share.by) for share, source in zip(shares, sources, strict=True)]


def _parts_of(whole: Share, labels: Sequence[str]) -> tuple[None, list[PartData]]:
    return None, list(Dealt.of(whole, labels).parts())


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
    return random_split(codes, count, seed)


def random_split(codes: Integers, count: int, seed: int) -> list[Integers]:
    homes = (np.random.default_rng([seed, 2]).permutation(codes.max() + 1) % count)[codes]
    return np.split(np.argsort(homes, kind="stable"), np.cumsum(np.bincount(homes, minlength=count))[:-1])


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
