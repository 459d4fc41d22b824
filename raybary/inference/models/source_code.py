"""The fingerprint of a Python function: its code, and every value that the code can reach by name.

Installed packages count by their names and their objects' public attributes. What is read from files is not seen.
"""

import hashlib
import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from raybary.inference.models.tracebacks import INSTALLED

_DEEPEST = 30  # references in a row, which keeps a long linked structure within Python's stack


class SourceCode:
    """As it is when this is made. Each value has a path, such as "/config/steps/"."""

    def __init__(self, function: object) -> None:
        self._function, self._hashes = function, dict(_hashes(function, "/", {}))

    def state(self) -> list[str]:
        """The paths of the values that have changed since. They are counters and caches, and do not define it."""
        now, state = dict(_hashes(self._function, "/", {})), list[str]()
        for path in sorted(now.keys() | self._hashes.keys()):
            if now.get(path) != self._hashes.get(path) and not (state and path.startswith(state[-1])):
                state.append(path)
        return state

    def fingerprint(self, state: Sequence[str]) -> str:
        return _hash(sorted(pair for pair in self._hashes.items() if not pair[0].startswith(tuple(state))))


def _hashes(value: Any, path: str, seen: dict[int, object], depth: int = 0) -> Iterator[tuple[str, str]]:
    summary, members = _contents(value)
    yield path, _hash(summary)
    if members and id(value) not in seen and depth < _DEEPEST:
        seen[id(value)] = value  # kept alive, so that no other value gets its id
        for name, member in list(members.items()):
            yield from _hashes(member, f"{path}{name}/", seen, depth + 1)


def _contents(value: Any) -> tuple[object, Mapping[Any, Any]]:
    """What can be said of the value itself, and the values that it refers to."""
    if value is None or isinstance(value, str | bytes | int | float | complex | range | os.PathLike):
        return value, {}
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        content = array.tolist() if array.dtype == object else hashlib.sha256(array.tobytes()).digest()
        return (array.shape, list(getattr(value, "columns", ())), content), {}
    if isinstance(value, Mapping):
        return len(value), {key if isinstance(key, str) else n: item for n, (key, item) in enumerate(value.items())}
    if isinstance(value, set | frozenset):
        return sorted(_hash(_contents(item)[0]) for item in value), {}
    if isinstance(value, list | tuple):
        plain = all(isinstance(item, str | int | float) for item in value)
        return (list(value), {}) if plain else (len(value), dict(enumerate(value)))
    if isinstance(value, CodeType):
        return (value.co_code, value.co_names), dict(enumerate(value.co_consts))
    if isinstance(value, FunctionType) and not value.__code__.co_filename.startswith(INSTALLED):
        variables = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                variables[name] = cell.cell_contents
        return None, variables | {"": (value.__code__, value.__defaults__, value.__kwdefaults__)}
    if hasattr(value, "__wrapped__"):  # a decorator's work, such as jax.jit's
        return None, {"": value.__wrapped__}
    if inspect.ismethod(value):
        return None, {"": value.__func__, "self": value.__self__}
    if isinstance(value, partial):
        return None, {"": (value.func, value.args, value.keywords)}
    kind, attributes = value if isinstance(value, ModuleType | type) else type(value), getattr(value, "__dict__", {})
    if _is_users(kind):
        members = {name: item for name, item in attributes.items() if inspect.isfunction(item) or name[:2] != "__"}
        return None, members if value is kind else members | {"": kind}
    if value is kind or inspect.isroutine(value):
        return getattr(value, "__name__", None), {}
    return kind.__name__, {name: item for name, item in attributes.items() if not name.startswith("_")}


def _is_users(value: ModuleType | type) -> bool:
    module = inspect.getmodule(value)
    if module is None or module.__name__ == "__main__":  # a model's file, or a notebook
        return True
    return not (getattr(module, "__file__", None) or INSTALLED[0]).startswith(INSTALLED)


def _names(code: CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant))
    return [*code.co_names, *inner]


def _hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
