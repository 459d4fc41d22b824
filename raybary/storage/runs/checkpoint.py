"""A checkpoint as bytes: one .npz file, of JSON and plain arrays. A zip's checksums expose one that is cut short."""

import io
import json
import zipfile
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from raybary import __version__


class Checkpoint(NamedTuple):
    identity: dict[str, Any] | None
    """The run's settings and its inputs' fingerprints. None if even those cannot be read."""
    contents: Any = None
    """Dataclasses, tuples, arrays and JSON."""
    problem: str | None = None
    """Why it has no contents."""


def to_bytes(identity: dict[str, Any], contents: Any) -> bytes:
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

    checkpoint = {"Checkpoint": {"identity": encode(identity), "contents": encode(contents)}}
    text = json.dumps({"raybary_version": __version__, "checkpoint": checkpoint})
    file = io.BytesIO()
    # Integers here are counts and indices, which float64 holds exactly. One array is far quicker than thousands.
    np.savez(file, text=np.frombuffer(text.encode(), np.uint8), numbers=np.concatenate(arrays, dtype=np.float64))
    return file.getvalue()


def from_bytes(content: bytes, classes: Sequence[type]) -> Checkpoint:
    """Another release's rounds may differ, so of its checkpoint only the identity is read."""
    position, identity, kinds = 0, None, {kind.__name__: kind for kind in classes}

    def decode(value: Any) -> Any:
        nonlocal position
        if isinstance(value, list):
            return tuple(decode(item) for item in value)
        ((kind, inner),) = value.items()
        if kind == "array":
            start, position = position, position + int(np.prod(inner[1]))
            return numbers[start:position].reshape(inner[1]).astype(inner[0])
        return inner if kind == "plain" else kinds[kind](**{name: decode(item) for name, item in inner.items()})

    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            document, numbers = json.loads(archive["text"].tobytes()), archive["numbers"]
        identity = decode((checkpoint := document["checkpoint"]["Checkpoint"])["identity"])
        if (version := document["raybary_version"]) != __version__:
            return Checkpoint(identity, problem=f"is from raybary {version}")
        return Checkpoint(identity, decode(checkpoint["contents"]))
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError, NotImplementedError, RuntimeError):
        return Checkpoint(identity, problem="is damaged")
