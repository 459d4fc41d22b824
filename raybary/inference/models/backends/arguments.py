"""How a function such as `model(x, y=None)` gets its data."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from raybary.errors import InputError


def with_data(function: Callable[..., Any], data: Any, signed: Callable[..., Any]) -> Callable[[], Any]:
    """If it has several arguments and the first is a column's name, it gets the columns. Otherwise, the table.

    Its arguments are those of `signed`, which it may wrap.
    """
    try:
        arguments = list(inspect.signature(signed).parameters.values())
    except (TypeError, ValueError):  # not every callable has a signature
        arguments = []
    arguments = [one for one in arguments if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    columns, required = _column_names(data), [one.name for one in arguments if one.default is one.empty]
    if len(arguments) < 2 or arguments[0].name not in columns:
        if len(required) > 1:
            raise _no_column(arguments[0].name, columns)
        return partial(function, data)
    if missing := [name for name in required if name not in columns]:
        raise _no_column(missing[0], columns)
    values = {one.name: _array(data[one.name]) for one in arguments if one.name in columns}
    positional = [values.pop(one.name, one.default) for one in arguments if one.kind is one.POSITIONAL_ONLY]
    return partial(function, *positional, **values)


def _column_names(data: Any) -> list[Any]:
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray):
        return list(data.dtype.names or ())
    return list(getattr(data, "columns" if hasattr(data, "dtypes") else "column_names", ()))  # a frame, or Arrow's


def _array(column: Any) -> Any:
    """JAX takes no series. A number or a list in a dict stays what it is."""
    return np.asarray(column.to_numpy()) if hasattr(column, "to_numpy") else column


def _no_column(name: str, columns: list[Any]) -> InputError:
    shown = ", ".join(map(repr, columns[:20])) + (", ..." if len(columns) > 20 else "")
    return InputError(
        f"The model's function has several arguments, so it gets the columns by name, but the data have no column "
        f"{name!r}. They have {shown or 'no named columns'}. Rename the argument or the column, or give the model one "
        "argument, which gets the whole table."
    )
