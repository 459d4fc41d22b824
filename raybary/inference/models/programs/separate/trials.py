"""The check of a part: some rows R must add the same to the log density, whether or not other rows S come before them.

S is made from the part's own rows, with other values. It stands for the rows of the other parts.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.backends.translation import Site
from raybary.inference.models.programs.separate.levels import Padding, other_level, padded
from raybary.inference.models.programs.traced import Traced
from raybary.inference.models.rows import Rows

_STRANGERS = 24  # rows of S, where there are no groups
_SHRUNK = 0.87  # S's measurements are multiplied by this, which keeps their signs and keeps a probability one
_ROUNDING = 2e-6  # of the terms' Euclidean norm, since a model may compute some in single precision


class Trial(NamedTuple):
    """The model on the padding and then on each of: S and R, S, R, and no more. The last is None with no padding."""

    both: Traced
    strangers: Traced
    own: Traced
    alone: Traced | None

    @property
    def signed(self) -> list[tuple[int, Traced]]:
        return [(sign, traced) for sign, traced in zip((1, -1, -1, 1), self, strict=True) if traced]

    def changes(self, key: Site | str) -> bool:
        return len({traced.fingerprints.get(key) for _, traced in self.signed}) > 1

    def resizes(self, name: str) -> bool:
        return len({np.shape(traced.coordinates.get(name, ())) for _, traced in self.signed}) > 1

    def adds_elements(self, name: str) -> bool:
        """Whether S and R each have their own elements of this parameter, and share none."""
        return not sum(sign * np.size(traced.coordinates.get(name, ())) for sign, traced in self.signed)

    def unequal(self, points: list[Mapping[str, Floats]], local: Collection[str]) -> Iterator[Site]:
        """The sites that change with the rows and do not add up, but for a constant."""
        sums = [[_sums(traced, numbers, local) for _, traced in self.signed] for numbers in points]
        signs = [sign for sign, _ in self.signed]
        for site in filter(self.changes, dict.fromkeys(site for _, traced in self.signed for site in traced.sites)):
            totals, squares, impossible = np.array([[one.get(site, (0, 0, 0)) for one in at] for at in sums]).T
            gaps, possible = signs @ totals, impossible[2] == 0
            if np.any((impossible[0] > 0) != (impossible[1:3] > 0).any(axis=0)) or (
                possible.any() and np.ptp(gaps[possible]) > _ROUNDING * squares[:, possible].max() ** 0.5
            ):
                yield site


def trial_of(
    build: Callable[[Any], Traced], rows: Rows, padding: Padding, by: str | None, own: Traced, alone: Traced | None
) -> Trial:
    """`own` is the model on all the part's rows. With `by`, S and R share no group."""
    rng, everything = np.random.default_rng(0), np.arange(len(rows))
    groups, names = rows.levels(by) if by else (np.zeros(len(rows), np.int64), [])
    strangers, others = rng.choice(everything, _STRANGERS), everything
    if len(names) > 1:
        strangers, others = (everything[groups % 2 == half] for half in (0, 1))
        own = build(padded(rows, padding, others).data)
    both = padded(rows, padding, np.append(strangers, others), filler=len(rows) - 1)
    count = len(both) - len(others)
    if len(names) == 1:
        both = both.starting_with(by, [other_level(names)] * count)

    def trial(both: Rows) -> Trial:
        return Trial(build(both.data), build(both.take(np.arange(count)).data), own, alone)

    with suppress(InputError):  # the model may refuse made-up values
        return trial(_altered(both, count, padding, None if by else rng.permutation))
    return trial(both)


def flattened(numbers: Mapping[str, Floats], local: Collection[str]) -> dict[str, Floats]:
    """One number serves for all of a local parameter, so that it does not matter how its groups are numbered."""
    return {name: np.ravel(value)[:1] if name in local else value for name, value in numbers.items()}


def _altered(rows: Rows, count: int, kept: Collection[Any], shuffle: Callable[[int], Integers] | None) -> Rows:
    """With other values in the first rows, but for the `kept` columns.

    The last of those rows stays a copy, which shows whether equal rows share a parameter.
    """
    columns, discrete, count = dict(rows.columns), rows.discrete(), count - bool(shuffle)
    for key, column in rows.columns.items():
        if key in kept:
            continue
        if shuffle:
            column = replace(rows, columns={key: column}).take(np.append(shuffle(count), range(count, len(rows))))
            column = column.columns[key]
        if key not in discrete and np.asarray(column[:1]).dtype.kind == "f":
            factors = np.where(np.arange(len(rows)) < count, _SHRUNK, 1).reshape(-1, *[1] * (column.ndim - 1))
            column = column * factors.astype(np.asarray(column[:1]).dtype)
        columns[key] = column
    return replace(rows, columns=columns)


def _sums(traced: Traced, numbers: Mapping[str, Floats], local: Collection[str]) -> dict[Site, Floats]:
    """Of each site's finite terms, of their squares, and how many are not finite."""
    sums = {site: np.zeros(3) for site in traced.sites}
    for terms, array in zip(
        traced.terms, traced.terms_at(traced.coordinates.join(flattened(numbers, local))), strict=True
    ):
        finite = array[np.isfinite(array)]
        sums[terms.site] += (finite.sum(), np.sum(finite**2), array.size - finite.size)
    return sums
