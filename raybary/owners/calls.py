"""A method call as a value, which can travel to an owner. mypy checks its arguments against the method's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

Target = TypeVar("Target", contravariant=True)
Answer = TypeVar("Answer", covariant=True)
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True, eq=False)
class Call(Generic[Target, Answer]):
    name: str
    """The method is looked up by name, so that a subclass's own is called."""
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, target: Target) -> Answer:
        return getattr(target, self.name)(*self.args, **self.kwargs)


def bind(
    method: Callable[Concatenate[Target, Arguments], Answer], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Call[Target, Answer]:
    return Call(method.__name__, args, kwargs)
