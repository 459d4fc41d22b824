"""An error in the user's model, shown with their own line and not the library's."""

import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from raybary.errors import InputError
from raybary.storage.filesystem import redact

INSTALLED = (*(sysconfig.get_path(kind) for kind in ("stdlib", "purelib")), str(Path(__file__).parents[2]))


@contextmanager
def users_errors(title: str, function: Callable[..., Any], kind: type[Exception] = InputError) -> Iterator[None]:
    """Make what the user's code raises an error of this kind that shows their own line."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        home = getattr(getattr(function, "__code__", None), "co_filename", None)
        frames = traceback.extract_tb(error.__traceback__)
        users = [frame for frame in frames if frame.filename == home] or [
            frame for frame in frames if not frame.filename.startswith(INSTALLED) and frame.filename.endswith(".py")
        ]
        where = "".join(f" at {f.filename}, line {f.lineno}" + f" ({f.line})" * bool(f.line) for f in users[-1:])
        reason = " ".join(str(error).split("\n\n")[0].split())[:600].rstrip(".")
        if isinstance(error, KeyError):
            reason += ". Check the names of the data's columns"
        raise kind(redact(f"{title} failed{where} with {type(error).__name__}: {reason}.")) from error
