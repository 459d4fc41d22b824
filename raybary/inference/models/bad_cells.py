"""The cells that a model is likely to fail on, named by the user's own rows and columns.

They are no error in themselves: a model may impute a missing outcome, or never look at that column.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import pandas

from raybary.common.arrays import Integers, Mask
from raybary.errors import InputError, RunError
from raybary.storage.formats.text.cells import is_number, is_word

_SHOWN, _TRIED = 3, 200  # columns; and cells that show whether a column of text is mostly numbers
_OF_NUMBERS = re.compile(r"\b(NaN|nan|inf)\b|finite|missing|masked")
_OF_TYPES = re.compile(r"TypeError|ValueError|UFunc|convert|dtype")


class BadCells(NamedTuple):
    undefined: tuple[str, ...]
    """For each column with missing or infinite values, a clause about its first."""
    words: tuple[str, ...]
    """The same for stray words among numbers."""

    @classmethod
    def of(cls, data: Any, label: str, lines: Integers | None) -> Self:
        def first(title: str, bad: Mask, fault: str) -> str:
            row = int(bad.argmax())
            place = f"row {row}" if lines is None else f"line {lines[row]}"
            return f"{label}, {place}: {title} is {fault} ({bad.sum():,} of {len(bad):,} rows)"

        undefined, words = [], []
        for title, column in _columns(data):
            if (
                column.dtype.kind == "f"
                and (bad := ~np.isfinite(values := column.to_numpy(float, na_value=np.nan))).any()
            ):
                undefined.append(first(title, bad, "missing" if np.isnan(values[bad.argmax()]) else "infinite"))
            elif (bad := column.isna().to_numpy()).any():
                undefined.append(first(title, bad, "missing"))
            elif np.mean([isinstance(cell, str) and is_number(cell) for cell in column[:_TRIED]] or [False]) > 0.5:
                strays = [cell for cell in column.unique() if isinstance(cell, str) and is_word(cell)]
                if strays:
                    words.append(first(title, column.isin(strays).to_numpy(), f"the text {strays[0][:40]!r}"))
        return cls(tuple(undefined[:_SHOWN]), tuple(words[:_SHOWN]))

    @contextmanager
    def named(self) -> Iterator[None]:
        """Put them in front of an error of the kind that they would cause."""
        try:
            yield
        except (InputError, RunError) as error:
            causes = [
                *self.undefined * bool(_OF_NUMBERS.search(str(error))),
                *self.words * bool(_OF_TYPES.search(str(error))),
            ]
            if not causes:
                raise
            advice = "If the model uses that, correct it or remove those rows"
            raise InputError(f"{'; '.join(causes)}. {advice}. What went wrong: {error}") from error


NO_BAD_CELLS = BadCells((), ())


def _columns(data: Any) -> Iterator[tuple[str, pandas.Series]]:
    if type(data).__module__.startswith(("polars", "pyarrow")) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, pandas.DataFrame | Mapping):
        entries = [(repr(name), entry) for name, entry in data.items()]
    else:
        entries = (
            [(f"entry {index}", one) for index, one in enumerate(data)] if isinstance(data, tuple) else [("", data)]
        )
    for title, entry in entries:
        if isinstance(entry, pandas.Series):
            yield title or "the value", entry.reset_index(drop=True)
        elif isinstance(entry, np.ndarray) and entry.ndim == 1 and entry.dtype.kind in "fOUiu":
            yield title or "the value", pandas.Series(entry)
        elif isinstance(entry, np.ndarray) and entry.ndim == 2 and entry.dtype.kind == "f":
            for index in np.flatnonzero(~np.isfinite(np.ma.filled(entry, np.nan)).all(axis=0))[:_SHOWN]:
                yield f"column {index}" + f" of {title}" * bool(title), pandas.Series(entry[:, index])
