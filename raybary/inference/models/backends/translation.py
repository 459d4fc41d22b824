"""What each library's back end gives: the model's log density as arrays of terms, and its variables."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from raybary.common.arrays import Floats
from raybary.errors import InputError

Shape = tuple[int, ...]
PRIOR_DRAWS = 8  # among a translation's starts
UNOPTIMISED: Any = {"xla_backend_optimization_level": 0}  # for what runs a few times: it compiles far sooner


class Role(Enum):
    PRIOR = auto()
    JACOBIAN = auto()
    OBSERVED = auto()  # or a factor


Site = tuple[Role, str]


class Variable(NamedTuple):
    """A parameter or a deterministic site, as the user sees it."""

    shape: Shape
    dimensions: tuple[str, ...]
    labels: tuple[Sequence[object], ...]  # along each axis


class Outputs(NamedTuple):
    """JAX arrays."""

    terms: dict[Site, Any]
    """The log density is the sum of all their elements."""
    values: dict[str, Any]
    """Of the variables."""
    unconstrained: dict[str, Any]
    """If the coordinates are constrained: the library's unconstrained ones, for each parameter that has some."""


class Translation(NamedTuple):
    """The coordinates are the library's unconstrained ones, or the parameters themselves if `constrained` is asked."""

    coordinates: dict[str, Shape]
    """By parameter."""
    evaluate: Callable[[Mapping[str, Any]], Outputs]
    """It is traced once, in double precision."""
    variables: dict[str, Variable]
    starts: Callable[[], Iterator[dict[str, Floats]]]
    """Unconstrained points that the model suggests: its initial values, and then a few draws from its prior."""
    unnormalised: Collection[str] = ()
    """The sites whose density need not integrate to one: improper priors, factors and the like."""


def refuse_discrete(name: str, mixture: str) -> InputError:
    return InputError(
        f"The model's parameter {name!r} is discrete, and NUTS needs continuous ones. Sum it out, as {mixture} does, "
        "or write a Model with a `sample` of your own."
    )
