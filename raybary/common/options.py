"""The run options, defined once. The public functions' signatures and the commands' flags are made from them."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Annotated, Any, Literal, TypedDict, get_type_hints

Dense = Literal["dark", "light"]


@dataclass(frozen=True)
class Round:
    """The record of one round, in which the cells are balanced and the points move once.

    Example:
        >>> rounds = []
        >>> _ = raybary.barycenter([[0.0, 2.0], [2.0, 4.0]], size=2, callback=rounds.append)
        >>> rounds[-1].size, rounds[-1].objective
        (2, 1.0)
    """

    size: int
    """How many points there were."""
    objective: float
    """Their weighted mean W2². It is an estimate below the full size, with samplers, and with momentum."""
    seconds: float
    """The time from the start of the run to the end of this round."""


@dataclass(frozen=True)
class Option:
    default: Any
    help: str


class RunOptions(TypedDict, total=False):
    seed: Annotated[int, Option(0, "The same seed and inputs give the same bits on every backend.")]
    iterations: Annotated[int, Option(100, "The most rounds at full size.")]
    tolerance: Annotated[float, Option(1e-4, "Stop when a round improves the objective by less than this fraction.")]
    backend: Annotated[
        Literal["auto", "ray", "threads"],
        Option("auto", "What hosts the measures. 'auto' is Ray if there is a cluster to use, and threads if not."),
    ]
    address: Annotated[str | None, Option(None, "The Ray cluster to use, such as HEAD:6379.")]
    workers: Annotated[int | None, Option(None, "How many actors or threads to use. By default, fit the CPUs.")]
    out: Annotated[str | PathLike[str] | None, Option(None, "A folder or URI for the result and its checkpoints.")]
    overwrite: Annotated[bool, Option(False, "Replace a result of other inputs or settings.")]
    storage_options: Annotated[dict[str, Any] | None, Option(None, "Options for fsspec, such as an endpoint.")]
    progress: Annotated[bool, Option(False, "Show progress on standard error.")]
    callback: Annotated[Callable[[Round], object] | None, Option(None, "Called with each round's record.")]


OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0] for name, hint in get_type_hints(RunOptions, include_extras=True).items()
}
