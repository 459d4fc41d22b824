"""What the driver keeps track of while actors work: who has what, and how a call stands."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import ray

from raybary.owners.host import Failure
from raybary.owners.placement import Slot
from raybary.owners.pool import Calls, Done

TRIES = 3


@dataclass
class Worker:
    """A slot, and the actor that fills it for now."""

    slot: Slot
    actor: Any = None
    started: bool = False
    """Whether that actor has answered, with the right version."""
    built: set[int] = field(default_factory=set)
    """The owners that this actor has up to date."""
    asked: Sequence[int] = ()
    """Those whose answers are on their way."""

    def give_up(self, measures: Sequence[int]) -> None:
        self.slot = replace(self.slot, measures=tuple(index for index in self.slot.measures if index not in measures))
        self.built.difference_update(measures)


@dataclass
class Pending:
    calls: Calls[Any]
    shared: bytes | ray.ObjectRef | None
    done: Done[Any] | None
    answers: dict[int, Any] = field(default_factory=dict)
    errors: dict[int, Exception] = field(default_factory=dict)
    failures: Counter[int] = field(default_factory=Counter)

    def record(self, index: int, failure: Failure) -> None:
        """Count a failure, and make it the measure's error if there is no point in another try."""
        self.failures[index] += 1
        if failure.lasting or self.failures[index] == TRIES:
            self.errors[index] = failure.kind(failure.message)
            self.errors[index].__cause__ = Exception(f"In its actor:\n{failure.trace}")

    def raise_first_error(self) -> None:
        """Raise the error of the first measure that has one, once it is known to be the first."""
        if self.errors and all(index in self.answers for index in range(min(self.errors))):
            raise self.errors[min(self.errors)]
