"""What makes two runs the same: their settings, and their inputs' fingerprints.

A setting that was added after format 1 is recorded only when it differs from its default. So a call that does not use
it has the identity that it had in the earlier release, and finds that release's result.
"""

import json
from dataclasses import MISSING, fields
from typing import Any

_ALWAYS_RECORDED = {"size", "weights", "ascent", "batch", "init", "fixed"}  # by format 1: never add to these
_ALWAYS_RECORDED |= {"likelihood", "subset_sizes", "parameters", "bounds", "method", "moments", "reference"}
# An input's fingerprints, and what messages call them. One counts only if both runs have it, as an older run may not.
_FINGERPRINTS = {"fingerprint": "inputs", "log_densities": "log densities", "model": "data or another model"}
_FINGERPRINTS |= {"log_priors": "log priors"}


def recorded_settings(settings: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    for field in fields(settings):
        if field.default is MISSING and field.name not in _ALWAYS_RECORDED:
            raise TypeError(f"The setting {field.name} needs a default, or earlier results would look like other runs.")
    return {one.name: value for one in fields(settings) if (value := getattr(settings, one.name)) != one.default}


def identity_of(settings: dict[str, Any], inputs: list[dict[str, Any]] | None = None) -> dict[str, Any]:
    """As JSON would give it back. Where the inputs lie is no part of it. Before they are read, `inputs` is None."""
    keys = [key for key in _FINGERPRINTS if inputs and key in inputs[0]]
    fingerprints = {_FINGERPRINTS[key]: [one[key] for one in inputs or ()] for key in keys}
    return dict(json.loads(json.dumps({**settings, **fingerprints})))


def difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """The first thing in which a stored run differs from the wanted one, in words."""
    for name in {**wanted, **stored}:
        old, new = stored.get(name, ()), wanted.get(name, ())
        if stored.get(name) == wanted.get(name) or (name in _FINGERPRINTS.values() and not (old and new)):
            continue
        if name in _FINGERPRINTS.values():
            if len(old) != len(new):
                return f"{len(old)} inputs, not {len(new)}"
            place = next(place for place in range(len(old)) if old[place] != new[place])
            return f"other {name} (number {place + 1} of {len(old)} differs)"
        plain = name in stored and name in wanted and max(len(repr(old)), len(repr(new))) <= 40
        return f"{name}={old!r}, not {new!r}" if plain else f"another setting of {name}"
    return None
