"""A model whose periodic parameters are given to it in their own ranges, while the draws lie on the circles' lines."""

from collections.abc import Mapping, Sequence

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.part import ModelPart
from raybary.measures import Circle, unwrapped, wrapped


class PeriodicPart(ModelPart):
    """It has no gradient, since a library's own unconstrained space is cut at the ends of the range."""

    def __init__(self, names: Sequence[str], circles: Mapping[int, Circle], part: ModelPart) -> None:
        super().__init__(part.data)
        self._names, self._circles, self._part = names, circles, part

    def log_prior(self, points: Floats) -> Floats:
        """Only one period counts, or the posterior would repeat for ever."""
        beyond = np.any(unwrapped(points, self._circles) != points, axis=1)
        return np.where(beyond, -np.inf, self._part.log_prior(wrapped(points, self._circles)))

    def log_likelihood(self, points: Floats) -> Floats:
        return self._part.log_likelihood(wrapped(points, self._circles))

    def log_densities(self, names: Sequence[str], points: Floats) -> Floats:
        return self._part.log_densities(names, self._wrapped(names, points))

    def checksum(self, names: Sequence[str], draws: Floats) -> str:
        return self._part.checksum(names, self._wrapped(names, draws))

    def checked(self, names: Sequence[str], draws: Floats) -> str:
        return self._part.checked(names, self._wrapped(names, draws))

    def graph(self) -> str:
        return self._part.graph()

    def unnormalised(self) -> str:
        return self._part.unnormalised()

    def parameter_names(self) -> list[str]:
        return self._part.parameter_names()

    def _wrapped(self, names: Sequence[str], points: Floats) -> Floats:
        by_name = {self._names[column]: circle for column, circle in self._circles.items()}
        return wrapped(points, {column: by_name[name] for column, name in enumerate(names) if name in by_name})
