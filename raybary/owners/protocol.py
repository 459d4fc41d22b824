"""All that the driver knows of owners: what it may ask, and what comes back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from raybary.common.arrays import Floats
from raybary.measures.grid import Frame
from raybary.measures.table import About, Table
from raybary.optimal_transport.balance.messages import Moments, Request, Spread
from raybary.storage.formats import AsDraws, AsPoints

T = TypeVar("T")
Transform = Callable[[Table], Table] | None
Question = Callable[[Any], Any]
Arguments = tuple[Any, ...] | None
Done = Callable[[int, Any], None]


@dataclass(frozen=True)
class Assignment:
    """What an owner needs to load its measure, the first time or after a loss."""

    source: Any
    """As the user gave it, with a local path made absolute."""
    label: str
    index: int
    seed: int
    footprint: int
    """The source's bytes, where they are known without loading it, and otherwise 0. Placement balances them."""
    use: AsDraws | AsPoints
    storage_options: dict[str, Any] | None


@dataclass(frozen=True)
class Description:
    """A loaded measure, as far as the driver sees it."""

    label: str
    names: tuple[str, ...] | None
    dimension: int
    count: int | None
    """How many draws it holds. A sampler has no last one."""
    fingerprint: str
    notes: tuple[str, ...]
    log_densities: str | None = None
    """The fingerprint of those that its sampler stored."""
    about: About = field(default_factory=About)
    frame: Frame | None = None
    """If it is a grid."""


def spaced(count: int, most: int) -> list[int]:
    return sorted({round(step * (count - 1) / max(most - 1, 1)) for step in range(most)})


class Owners(ABC):
    """One `Owner` for each measure, wherever they are hosted. A host implements `call` and `close`."""

    def __init__(self, assignments: Sequence[Assignment]) -> None:
        self.assignments = assignments
        # What a replacement needs after `load`, if it takes part in the barycenter: `prepare`, and then `restore`.
        self.transforms: Mapping[int, Transform] = {}
        self.last_round: tuple[Floats, Sequence[Moments]] | None = None
        # And these calls, each with its j-th arguments.
        self.attaching: list[tuple[str, Sequence[tuple[Any, ...]]]] = []
        self.descriptions: list[Description] = []

    @abstractmethod
    def call(self, method: str, arguments: Sequence[Arguments], done: Done | None = None) -> list[Any]:
        """Call a method of every `Owner`, the j-th with `arguments[j]`, and return the answers in that order.

        An owner whose arguments are None is left alone.
        `done(j, answer)` is for slow calls. It gets each answer as soon as it is there, perhaps on another thread.
        """

    @abstractmethod
    def close(self) -> None:
        """Let go of every thread, actor and process that the host started."""

    def load(self) -> list[Description]:
        self.descriptions = self.call("load", [()] * len(self.assignments))
        return self.descriptions

    def inspect(self, questions: Sequence[Callable[[Table], T]]) -> list[T]:
        """Ask each owner something about its table as loaded. A sampler's table is one fixed batch of draws."""
        return self.call("inspect", [(question,) for question in questions])

    def inspect_some(self, questions: Sequence[Callable[[Table], T]], most: int) -> list[T]:
        """Ask only `most` of the owners, evenly spaced among them, each its own question."""
        return self._call_some("inspect", {index: (questions[index],) for index in spaced(len(questions), most)})

    def attach(self, makers: Sequence[Callable[[Table], Any]]) -> list[Any]:
        """Have each owner make something from its table, and keep it for `ask`. Returns those things' fingerprints."""
        return self._make("attach", makers)

    def hold(self, makers: Sequence[Callable[[], Any]]) -> list[Any]:
        """Like `attach`, before there are measures. They come later, by `adopt`."""
        return self._make("hold", makers)

    def adopt(self, tables: Sequence[Table]) -> list[Description]:
        """Like `load`, with these measures. A replacement gets them from here, and need not make them again."""
        descriptions = self.call("adopt", [(table,) for table in tables])
        self.assignments = [replace(one, source=table) for one, table in zip(self.assignments, tables, strict=True)]
        self.descriptions = descriptions
        return descriptions

    def convert(self, makers: Sequence[Callable[[Any, Table], Any]]) -> None:
        """Replace what is attached by something made from it and the table."""
        self.call("convert", arguments := [(maker,) for maker in makers])
        self.attaching.append(("convert", arguments))

    def ask(self, questions: Question | Sequence[Question | None], done: Done | None = None) -> list[Any]:
        """Ask what the owners have attached: one question for all, or one for each."""
        if callable(questions):
            return self.call("ask", [(questions,)] * len(self.assignments), done)
        return self.call("ask", [(question,) if question else None for question in questions], done)

    def ask_first(self, question: Question) -> Any:
        return self._call_some("ask", {0: (question,)})[0]

    def amend(self, changes: Sequence[Question]) -> list[Any]:
        """Like `ask`, for a call that changes what is attached."""
        answers = self.ask(changes)
        self.attaching.append(("ask", [(change,) for change in changes]))
        return answers

    def prepare(self, transforms: Mapping[int, Transform]) -> list[Spread]:
        """Have these owners take their transformed tables as their measures. None takes the measure as it is.

        Only they take part in the rounds.
        """
        spreads = self._call_some("prepare", {index: (transform,) for index, transform in transforms.items()})
        self.transforms, self.last_round = transforms, None
        return spreads

    def previews(self, count: int) -> list[Floats]:
        """A few draws of each of the first `count` measures, for the report's pictures."""
        return self._call_some("preview", dict.fromkeys(range(min(count, len(self.assignments))), ()))

    def ascend(self, request: Request) -> list[Moments]:
        moments = self._call_some("ascend", dict.fromkeys(self.transforms, (request,)))
        self.last_round = (request.points, moments)
        return moments

    def restore(self, points: Floats, moments: Sequence[Moments]) -> None:
        """Put every owner back to where it was after the round at `points` that gave `moments`."""
        self._call_some("restore", {index: (points, one) for index, one in zip(self.transforms, moments, strict=True)})
        self.last_round = (points, moments)

    def _call_some(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        answers = self.call(method, [arguments.get(index) for index in range(len(self.assignments))])
        return [answers[index] for index in arguments]

    def _make(self, method: str, makers: Sequence[Callable[..., Any]]) -> list[Any]:
        self.attaching = []
        fingerprints = self.call(method, [(maker, None) for maker in makers])
        self.attaching = [(method, list(zip(makers, fingerprints, strict=True)))]
        return fingerprints
