"""A Stan program's data, and which of their axes run over the rows."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from raybary.common.arrays import Integers
from raybary.errors import InputError
from raybary.inference.models.stan.engine import Values
from raybary.inference.models.stan.syntax import Declaration, Syntax, identifiers
from raybary.storage.formats.columns.names import listing

Sizes = tuple[str, ...]
"""The integers that hold the number of rows, such as N."""


@dataclass(frozen=True, eq=False)
class StanData:
    values: Values
    sizes: Sizes
    """Empty if the rows are unknown."""
    axes: Mapping[str, Sequence[int]]
    """For each variable that has rows."""

    @classmethod
    def of(cls, declarations: Sequence[Declaration], values: Values, sizes: Sizes, also: Collection[str] = ()) -> Self:
        """An axis of rows has their number, and is declared by one of the `sizes` or by what is `also` made of them."""
        names, axes = {*sizes, *also}, {}
        for one in declarations if sizes else ():
            lengths = enumerate(zip(one.sizes, values[one.name].shape, strict=True))
            axes[one.name] = [k for k, (text, n) in lengths if n == values[sizes[0]] and names & identifiers(text)]
        return cls(values, sizes, {name: some for name, some in axes.items() if some})

    @property
    def rows(self) -> int | None:
        return int(self.values[self.sizes[0]]) if self.sizes else None

    @property
    def row_variables(self) -> set[str]:
        return {*self.sizes, *self.axes}

    def take(self, rows: Integers | Sequence[int]) -> Self:
        values = {**self.values, **dict.fromkeys(self.sizes, np.array(len(rows)))}
        for name, axis in ((name, axis) for name, axes in self.axes.items() for axis in axes):
            values[name] = values[name].take(rows, axis)
        return replace(self, values=values)

    def joined(self, others: Sequence[Self]) -> Self:
        """With their rows after its own."""
        parts = [self, *others]
        values = {**self.values, **dict.fromkeys(self.sizes, np.array(sum(one.rows or 0 for one in parts)))}
        for name, (axis, *more) in self.axes.items():
            if more:
                raise InputError(f"{name!r} relates rows to rows, so the parts cannot be joined. Give one set of data.")
            values[name] = np.concatenate([one.values[name] for one in parts], axis)
        return replace(self, values=values)


def typed(syntax: Syntax, given: Any, label: str) -> Values:
    """The variables that the program declares. Stan itself checks their sizes and bounds."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(
            f"{label} is a {type(given).__name__}, but a Stan program takes a dict or a JSON file with the variables "
            f"of its data block: {listing([one.name for one in syntax.declarations('data')], 12)}."
        )
    if missing := [one.name for one in syntax.declarations("data") if one.name not in given]:
        raise InputError(f"{label} lacks {listing(missing, 12)}, which the program's data block declares. Add that.")
    return {one.name: _array(one, given[one.name], label) for one in syntax.declarations("data")}


def row_sizes(syntax: Syntax, parts: Sequence[Values]) -> list[Sizes]:
    """The integers that could count the rows, the largest first. Equal ones are tried together, and then alone."""
    declarations, groups = syntax.declarations("data", "transformed data"), dict[tuple[int, ...], list[str]]()
    for one in syntax.declarations("data"):
        if one.is_integer and not one.sizes and one.name not in syntax.mentions("parameters"):
            groups.setdefault(tuple(int(part[one.name]) for part in parts), []).append(one.name)
    used = syntax.mentions("transformed parameters", "model")

    def counts_rows(names: Collection[str]) -> bool:
        arrays = [one.name for one in declarations if any(identifiers(text) & {*names} for text in one.sizes)]
        return bool(used & syntax.dependents(arrays, "transformed data"))

    ordered = [tuple(groups[key]) for key in sorted(groups, key=sum, reverse=True)]
    return list(filter(counts_rows, dict.fromkeys(one for group in ordered for one in (group, *zip(group)))))


def fingerprints(values: Values) -> dict[str, str]:
    return {name: hashlib.sha256(repr(one.shape).encode() + one.tobytes()).hexdigest() for name, one in values.items()}


def fingerprint(values: Values) -> str:
    return hashlib.sha256(repr(fingerprints(values)).encode()).hexdigest()


def _array(declaration: Declaration, value: Any, label: str) -> np.ndarray:
    name, axes = declaration.name, len(declaration.sizes)
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{label}: {name!r} must be a number, or a rectangular array of numbers.") from None
    if array.size <= 1 and array.ndim != axes:  # R writes a scalar as [5], and JSON has no shape for an empty array
        array = array.reshape((*array.shape, *[array.size] * axes)[:axes]) if axes or array.size else array
    if array.ndim != axes:
        raise InputError(f"{label}: {name!r} has shape {array.shape}, but is declared as {declaration.text()}.")
    if np.isnan(array).any():
        raise InputError(f"{label}: {name!r} has missing values, which Stan does not take. Leave those rows out.")
    if declaration.is_integer and not np.all((array == np.rint(array)) & (np.abs(array) < 2**31)):
        raise InputError(f"{label}: {name!r} is declared as int, but holds other numbers. Correct the data.")
    return array.astype(np.int64) if declaration.is_integer else array
