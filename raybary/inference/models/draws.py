"""A posterior's draws as a model's variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.storage.formats.columns.elements import variables_of


@dataclass(frozen=True, eq=False)
class Draws:
    values: Floats
    names: Sequence[str]
    dimensions: Mapping[str, Sequence[str]]

    def __len__(self) -> int:
        return len(self.values)

    def __contains__(self, variable: str) -> bool:
        return variable in self._variables

    @property
    def variables(self) -> list[str]:
        return list(self._variables)

    def first(self, count: int) -> Self:
        return replace(self, values=self.values[:count])

    def array(self, variable: str) -> Floats:
        """With the draws along its first axis."""
        if variable not in self:
            raise InputError(
                f"The model has a parameter {variable!r}, and the posterior has no draws of it. Give the model "
                "that was fitted. If it is that one, fit again without parameters, and without by or with effects=True."
            )
        columns, labels = self._variables[variable]
        return self.values[:, columns].reshape(len(self), *map(len, labels))

    def arranged(self, variable: str, labels: Sequence[Sequence[object]]) -> Floats:
        """With these labels along its axes, and NaN for an element that is new. A range stands for positions."""
        array, known = self.array(variable), self._variables[variable][1]
        shape = tuple(map(len, labels))
        if len(known) != len(shape) and array[0].size == np.prod(shape) == max(shape, default=1):
            return array.reshape(len(self), *shape)
        if len(known) != len(shape):
            raise self._other_shape(variable, shape)
        for axis, (old, new) in enumerate(zip(known, labels, strict=True), 1):
            places = {label: place for place, label in enumerate(old)}
            if not isinstance(new, range) and (variable in self.dimensions or not places.keys().isdisjoint(new)):
                sources = np.array([places.get(str(label), -1) for label in new], np.int64)
            elif len(new) >= len(old):
                sources = np.append(np.arange(len(old)), np.full(len(new) - len(old), -1))
            else:
                raise self._other_shape(variable, shape)
            array = array.take(sources, axis)
            np.moveaxis(array, axis, 0)[sources < 0] = np.nan
        return array

    def exactly(self, variable: str, labels: Sequence[Sequence[object]]) -> Floats:
        if np.isnan((array := self.arranged(variable, labels))[0]).any():
            raise self._other_shape(variable, array.shape[1:])
        return array

    @cached_property
    def _variables(self) -> dict[str, tuple[list[int], list[list[str]]]]:
        return variables_of(self.names, self.dimensions)

    def _other_shape(self, variable: str, shape: Sequence[int]) -> InputError:
        return InputError(
            f"With these data the model's {variable!r} has shape {tuple(shape)}, and in the posterior it has shape "
            f"{self.array(variable).shape[1:]} or other labels. Give the model and the groups that were fitted."
        )
