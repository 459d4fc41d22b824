"""A checkpoint as bytes: one .npz file, of JSON and plain arrays. A zip's checksums expose one that is cut short."""

import io
import json
import zipfile
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from raybary import __version__
from raybary.common.arrays import Floats
from raybary.common.options import Round
from raybary.inference.fitting import Sampled
from raybary.optimal_transport.balance.messages import Moments, Request
from raybary.optimal_transport.solver.descent import Descent
from raybary.optimal_transport.solver.learning import Kept, Learning
from raybary.optimal_transport.solver.settling import Averaging, Replaying, Scoring, Settling
from raybary.optimal_transport.solver.sketching import Sketching
from raybary.optimal_transport.solver.splitting import Splitting
from raybary.optimal_transport.solver.state import Finished, Score, State


@dataclass(frozen=True, eq=False)
class Checkpoint:
    identity: dict[str, Any]
    """The run's settings and its inputs' fingerprints."""
    state: State | None = None
    """Of the barycenter, if the method has one."""
    last_round: tuple[Floats, tuple[Moments, ...]] | None = None
    journal: tuple[tuple[str, Floats], ...] = ()
    """For each round of the correction, a hash of its points and the log densities there. The rest follows."""
    part: Sampled | None = None
    """In a file of its own: the draws of one part of a fit."""


class Unusable(NamedTuple):
    identity: dict[str, Any] | None
    reason: str


_POLICIES = (Splitting, Sketching, Descent, Settling, Averaging, Replaying, Scoring, Learning, Finished)
_CLASSES = {
    kind.__name__: kind for kind in (Checkpoint, State, Request, Score, Round, Moments, Sampled, Kept, *_POLICIES)
}


def to_bytes(checkpoint: Checkpoint) -> bytes:
    arrays: list[np.ndarray] = [np.empty(0)]

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value.ravel())
            return {"array": [value.dtype.name, value.shape]}
        if is_dataclass(value):
            return {type(value).__name__: {field.name: encode(getattr(value, field.name)) for field in fields(value)}}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        return {"plain": value.item() if isinstance(value, np.generic) else value}

    text = json.dumps({"raybary_version": __version__, "checkpoint": encode(checkpoint)})
    file = io.BytesIO()
    # Integers here are counts and indices, which float64 holds exactly. One array is far quicker than thousands.
    np.savez(file, text=np.frombuffer(text.encode(), np.uint8), numbers=np.concatenate(arrays, dtype=np.float64))
    return file.getvalue()


def from_bytes(content: bytes) -> Checkpoint | Unusable:
    """Another release's rounds may differ, so of its checkpoint only the identity is read."""
    position = 0

    def decode(value: Any) -> Any:
        nonlocal position
        if isinstance(value, list):
            return tuple(decode(item) for item in value)
        ((kind, inner),) = value.items()
        if kind == "array":
            start, position = position, position + int(np.prod(inner[1]))
            return numbers[start:position].reshape(inner[1]).astype(inner[0])
        return inner if kind == "plain" else _CLASSES[kind](**{name: decode(item) for name, item in inner.items()})

    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            document, numbers = json.loads(archive["text"].tobytes()), archive["numbers"]
        if (version := document["raybary_version"]) != __version__:
            return Unusable(decode(document["checkpoint"]["Checkpoint"]["identity"]), f"is from raybary {version}")
        return decode(document["checkpoint"])
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError, NotImplementedError, RuntimeError):
        return Unusable(None, "is damaged")
