"""Whether a model is the one behind a stored result, or behind the stored draws of a part.

A library's model is known by its graph, which is exact. Other code is known by its log densities in and around the
stored posterior, and a hand-written sampler by its source code. Those can show a change, but cannot rule one out.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.part import Backend, ModelPart
from raybary.inference.models.source_code import SourceCode
from raybary.inference.preprocessing import Space
from raybary.owners.pool import Held

# Test points are draws, moved away from their mean by these factors. The far ones show a bound that has been lifted.
_STRETCHES = np.array([1.0] * 12 + [3, -3] * 4 + [10, -10] * 3 + [100, -100] * 2)
_ROUNDING = 1e-10


class Match(NamedTuple):
    difference: str | None = None
    """In words, if the model has changed."""
    proven: bool = True
    recorded: bool = True
    """False if the stored result says too little of its model to test it."""


class Identity:
    def __init__(self, backend: Backend, parts: Held[ModelPart], *, samples: bool) -> None:
        self._parts, self._source = parts, SourceCode(backend.sampler if samples else None)
        graphs = parts.all(ModelPart.graph)
        self.graph = hashlib.sha256("".join(graphs).encode()).hexdigest() if all(graphs) else ""

    def record(self, draws: Floats | None = None, space: Space | None = None) -> dict[str, Any]:
        """What the model is, as JSON. Unless its graph says all, also what it computes around these draws.

        With no `space`, they are in unconstrained coordinates.
        """
        state = self._source.state()
        record = {"graph": self.graph, "sampler": self._source.fingerprint(state), "state": state}
        if self.graph or draws is None:
            return record
        points = np.resize(draws, (len(_STRETCHES), draws.shape[1]))
        points = space.points(points, np.random.default_rng(0)) if space else points
        points = points + (_STRETCHES[:, None] - 1) * (points - points.mean(axis=0))
        if space:
            values, log_jacobians = space.values(points)
            points = values[np.isfinite(log_jacobians)]
        names = list(space.coordinates.names) if space else [""] * points.shape[1]
        return record | {"names": names, "points": points.tolist(), "values": self._values(names, points).tolist()}

    def match(self, record: Mapping[str, Any] | None) -> Match:
        if record is None:
            return Match(proven=False, recorded=False)
        if record["sampler"] != self._source.fingerprint(record["state"]):
            return Match("another model: its `sample`, or something that `sample` uses, has changed")
        if record["graph"] != self.graph:
            return Match("other data or another model, or the same model in another version of its library")
        if record.get("points"):
            values = self._values(record["names"], np.array(record["points"]))
            if not np.allclose(values, record["values"], rtol=_ROUNDING, atol=_ROUNDING):
                return Match("other data or another model: the log density differs around the stored posterior")
        return Match(proven=bool(self.graph))

    def _values(self, names: Sequence[str], points: Floats) -> Floats:
        """JSON has no NaN or infinity."""
        return np.nan_to_num(self._parts.sum(ModelPart.log_densities, names, points), nan=1e300, neginf=-1e300)
