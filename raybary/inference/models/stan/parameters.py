"""A Stan program's parameters alone: the map between their two spaces, and its Jacobian."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError
from raybary.inference.models.stan.engine import Engine, Values
from raybary.inference.models.stan.syntax import Syntax

# A file's rounding breaks a constraint by more than Stan allows.
_ROUNDING = 1e-4
_PROJECTIONS: dict[str, Callable[[Floats], Floats]] = {
    "simplex": lambda x: x / x.sum(axis=-1, keepdims=True),
    "sum_to_zero_vector": lambda x: x - x.mean(axis=-1, keepdims=True),
    **dict.fromkeys(["unit_vector", "cholesky_factor_corr"], lambda x: x / np.linalg.norm(x, axis=-1, keepdims=True)),
}


class Parameters:
    def __init__(self, code: str, values: Values) -> None:
        syntax, later = Syntax.of(code), ("transformed parameters", "model", "generated quantities")
        self._engine = Engine(syntax.replace(dict.fromkeys(later, "")).code, values)
        self._types = {one.name: one.type for one in syntax.declarations("parameters")}

    @property
    def layout(self) -> Mapping[str, Integers]:
        return self._engine.layout

    def log_jacobian(self, points: Floats) -> Floats:
        return self._engine.gradients(points)[:, 0]

    def constrained(self, points: Floats) -> Floats:
        return self._engine.outputs(points)

    @np.errstate(all="ignore")
    def unconstrained(self, theta: Mapping[str, Any]) -> Floats:
        arrays = {name: np.asarray(theta[name], np.float64) for name in self.layout}
        parameters = np.empty((len(next(iter(arrays.values()))), sum(one.size for one in self.layout.values())))
        for name, positions in self.layout.items():
            if (array := arrays[name]).size != len(array) * positions.size:
                raise InputError(
                    f"With these data the program's {name!r} has shape {positions.shape}, but the draws' "
                    f"{array.shape[1:]}. A Stan program can take no new groups: give it the fitted ones."
                )
            array = array.reshape(len(array), *positions.shape)
            projected = _PROJECTIONS.get(self._types[name], np.asarray)(array)
            parameters[:, positions] = np.where(abs(projected - array) < _ROUNDING, projected, array)
        return self._engine.unconstrained(parameters)
