"""All the owners of a run, as the driver sees them: what it may ask, and what a replacement must repeat."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Concatenate, Generic, TypeVar

from raybary.common.arrays import Floats
from raybary.measures import Circles, Table
from raybary.optimal_transport.balance.messages import Moments, Request, Spread
from raybary.optimal_transport.maps.scatter import Scatter
from raybary.owners import sums
from raybary.owners.calls import Arguments, Call, bind
from raybary.owners.owner import Owner
from raybary.owners.protocol import Assignment, Description, Transform, spaced

T = TypeVar("T", covariant=True)
R = TypeVar("R")
Calls = Mapping[int, Call[Owner, R]]
Done = Callable[[int, R], None]


class Owners(ABC):
    """One `Owner` for each measure, wherever they are hosted. A host implements `call` and `close`."""

    def __init__(self, assignments: Sequence[Assignment]) -> None:
        self.assignments, self.descriptions = assignments, list[Description]()
        self.last_round: tuple[Floats, Sequence[Moments]] | None = None
        self._transforms: Mapping[int, Transform] = {}
        self._lasting: list[Calls[Any]] = []

    @abstractmethod
    def call(self, calls: Calls[R], done: Done[R] | None = None) -> list[R]:
        """Call the owners with these indices, and return their answers in that order.

        `done(index, answer)` is for slow calls. It gets each answer as soon as it is there, perhaps on another thread.
        """

    @abstractmethod
    def close(self) -> None:
        """Let go of every thread, actor and process that the host started."""

    def call_all(self, call: Call[Owner, R]) -> list[R]:
        return self.call(dict.fromkeys(range(len(self.assignments)), call))

    def preload(self, module: str) -> None:  # noqa: B027
        """Have the hosts start and import this, while the driver has work of its own."""

    def gather(self, calls: Calls[R]) -> list[R]:
        """Like `call`, for quick calls to all the owners that change nothing, and so may be made twice."""
        return self.call(calls)

    def sum(self, call: Call[Owner, Floats]) -> Floats:
        """Of all the answers to such a call. The bits depend on neither the host nor the workers."""
        return sums.total(sums.leaves(dict(enumerate(self.call_all(call)))))

    def notes(self) -> list[str]:
        """The warnings about the data that they have read."""
        return list(dict.fromkeys(note for notes in self.call_all(bind(Owner.notes)) for note in notes))

    def call_lastingly(self, calls: Sequence[Call[Owner, R]]) -> list[R]:
        """A replacement repeats these calls. An answer that is text is a fingerprint, and must then be the same."""
        answers = self.call(dict(enumerate(calls)))
        pairs = enumerate(zip(calls, answers, strict=True))
        self._lasting.append({j: bind(Owner.expect, call, a) if isinstance(a, str) else call for j, (call, a) in pairs})
        return answers

    def replay(self, index: int) -> list[Call[Owner, Any]]:
        """What brings a replacement from its loaded measure to where the run stands."""
        calls: list[Call[Owner, Any]] = []
        if index in self._transforms:
            calls.append(bind(Owner.prepare, self._transforms[index]))
            if self.last_round is not None:
                points, moments = self.last_round
                calls.append(bind(Owner.restore, points, moments[list(self._transforms).index(index)]))
        return calls + [lasting[index] for lasting in self._lasting]

    def load(self) -> list[Description]:
        self.descriptions = self.call_all(bind(Owner.load))
        return self.descriptions

    def adopt(self, tables: Sequence[Table]) -> None:
        """Like `load`, with these measures. A replacement gets them from here, and need not make them again."""
        descriptions = self.call({index: bind(Owner.adopt, table) for index, table in enumerate(tables)})
        self.assignments = [replace(one, source=table) for one, table in zip(self.assignments, tables, strict=True)]
        self.descriptions = descriptions

    def unwrap(self, circles: Sequence[Circles]) -> None:
        """From now on, each owner's periodic columns lie on these circles' lines."""
        self.call({index: bind(Owner.unwrap, one) for index, one in enumerate(circles)})
        self.assignments = [replace(one, circles=circles[index]) for index, one in enumerate(self.assignments)]

    def inspect(self, questions: Sequence[Callable[[Table], R] | None]) -> list[R]:
        """Ask the owners that have a question about their tables as loaded. A sampler's is one fixed batch of draws."""
        return self.call({j: bind(Owner.inspect, question) for j, question in enumerate(questions) if question})

    def inspect_some(self, questions: Sequence[Callable[[Table], R]], most: int) -> list[R]:
        """Ask only `most` of the owners, evenly spaced among them."""
        return self.call({j: bind(Owner.inspect, questions[j]) for j in spaced(len(questions), most)})

    def hold(self, makers: Sequence[Callable[[], R]]) -> "Held[R]":
        """Have each owner make something and keep it, in place of what it held before."""
        self._lasting = []
        self.call_lastingly([bind(Owner.hold, maker) for maker in makers])
        return Held(self)

    def prepare(self, transforms: Mapping[int, Transform]) -> list[Spread]:
        """Have these owners take part in the rounds, with their transformed tables. None takes a measure as it is."""
        spreads = self.call({index: bind(Owner.prepare, transform) for index, transform in transforms.items()})
        self._transforms, self.last_round = transforms, None
        return spreads

    def previews(self, count: int) -> list[Floats]:
        """A few draws of each of the first `count` measures, for the report's pictures."""
        return self.call(dict.fromkeys(range(min(count, len(self.assignments))), bind(Owner.preview)))

    def scatters(self, draws: int, *, diagonal: bool) -> list[Scatter]:
        return self.call_all(bind(Owner.scatter, draws, diagonal=diagonal))

    def ascend(self, request: Request) -> list[Moments]:
        moments = self.call(dict.fromkeys(self._transforms, bind(Owner.ascend, request)))
        self.last_round = (request.points, moments)
        return moments

    def restore(self, points: Floats, moments: Sequence[Moments]) -> None:
        """Put every owner back to where it was after the round at `points` that gave `moments`."""
        self.call({j: bind(Owner.restore, points, last) for j, last in zip(self._transforms, moments, strict=True)})
        self.last_round = (points, moments)


@dataclass(frozen=True, eq=False)
class Held(Generic[T]):
    """One `T` in each owner."""

    owners: Owners

    def all(
        self, method: Callable[Concatenate[T, Arguments], R], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> list[R]:
        return self.owners.call_all(bind(Owner.ask, bind(method, *args, **kwargs)))

    def first(
        self, method: Callable[Concatenate[T, Arguments], R], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> R:
        return self.each([bind(method, *args, **kwargs)])[0]

    def sum(
        self, method: Callable[Concatenate[T, Arguments], Floats], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Floats:
        return self.owners.sum(bind(Owner.ask, bind(method, *args, **kwargs)))

    def gather(self, questions: Sequence[Callable[[T], R]]) -> list[R]:
        return self.owners.gather({j: bind(Owner.ask, one) for j, one in enumerate(questions)})

    def each(self, questions: Sequence[Callable[[T], R] | None], done: Done[R] | None = None) -> list[R]:
        """The answers of the owners that have a question."""
        return self.owners.call({j: bind(Owner.ask, one) for j, one in enumerate(questions) if one}, done)

    def amend(self, changes: Callable[[T], R] | Sequence[Callable[[T], R]]) -> list[R]:
        """Like `each`, for calls that change what is held or return its fingerprint. One call stands for all."""
        changes = [changes] * len(self.owners.assignments) if callable(changes) else changes
        return self.owners.call_lastingly([bind(Owner.ask, change) for change in changes])

    def wrap(self, wrapper: Callable[[T], object]) -> None:
        """Put something that has the same methods in the place of each."""
        self.owners.call_lastingly([bind(Owner.rehold, wrapper)] * len(self.owners.assignments))

    def with_draws(self, questions: Sequence[Callable[[T, Table], R]], *, amends: bool = False) -> list[R]:
        """For questions that also need the owner's table."""
        calls = [bind(Owner.ask_with_draws, question) for question in questions]
        return self.owners.call_lastingly(calls) if amends else self.owners.call(dict(enumerate(calls)))
