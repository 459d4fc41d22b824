"""A measure that is made where it is owned."""

from collections.abc import Callable
from typing import Any

from raybary.errors import InputError, RunError


class Deferred:
    """A call, `function(*args, **kwargs)`, that the measure's owner makes once and that returns any kind of measure.

    This is how MCMC runs on a shard inside its actor. The call is repeated if the owner is lost or the run is
    resumed, so it should seed itself.

    If the call fails, the run raises a `RunError` that names the measure.

    Example:
        >>> raybary.supersample(raybary.Deferred(np.arange, 5.0), size=1).points
        array([[2.]])
    """

    def __init__(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        self.function = function
        self.args = args
        self.kwargs = kwargs

    def __repr__(self) -> str:
        # The arguments may hold credentials or a whole data set.
        return f"Deferred({getattr(self.function, '__name__', type(self.function).__name__)})"


def called(source: Any, label: str) -> Any:
    """The result of calling a `Deferred`. Any other source is returned as it is."""
    while isinstance(source, Deferred):
        try:
            source = source.function(*source.args, **source.kwargs)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise RunError(f"{label} failed with {type(error).__name__}: {error}") from error
    return source
