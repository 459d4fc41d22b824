"""Checks of single arguments, with messages that say which values are valid."""

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any, get_args

from raybary.common.limits import MAX_SIZE
from raybary.errors import InputError


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        allowed = f"of {least:,} or more" if most == math.inf else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def point_count(name: str, value: Any) -> int:
    return whole_number(name, value, 1, MAX_SIZE)


def one_of(name: str, value: Any, choices: Any) -> Any:
    if not isinstance(value, str) or value not in get_args(choices):
        raise InputError(f"{name} cannot be {value!r}. Choose from {', '.join(map(repr, get_args(choices)))}.")
    return value


def column_name(name: str, value: Any) -> str | None:
    if value is not None and not (isinstance(value, str) and value):
        raise InputError(f"{name} must be a column's name, such as 'weight', not {value!r}.")
    return value


def ranges_in(name: str, value: Any) -> dict[str, tuple[float, float]] | None:
    """Names and their finite (low, high), or None."""
    if value is None:
        return None
    try:
        ranges = {key: (float(low), float(high)) for key, (low, high) in value.items()}
    except (AttributeError, TypeError, ValueError):
        ranges = None
    if ranges is None or not all(
        isinstance(key, str) and 0 < high - low < math.inf for key, (low, high) in ranges.items()
    ):
        raise InputError(f"{name} must map names to (low, high), such as {{'lon': (-180, 180)}}, not {value!r:.80}.")
    return ranges or None


def names_in(name: str, value: Any) -> tuple[str, ...] | None:
    """A list of names, or one name, or None."""
    if value is None:
        return None
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names or not all(isinstance(entry, str) and entry for entry in names):
        raise InputError(f"{name} must be a list of names, such as ['beta', 'sigma'], not {value!r}.")
    return tuple(map(str, names))
