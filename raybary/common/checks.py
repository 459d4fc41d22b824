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


def names_in(name: str, value: Any) -> tuple[str, ...] | None:
    """A list of names, or one name, or None."""
    if value is None:
        return None
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names or not all(isinstance(entry, str) and entry for entry in names):
        raise InputError(f"{name} must be a list of names, such as ['beta', 'sigma'], not {value!r}.")
    return tuple(map(str, names))
