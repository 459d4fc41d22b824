"""Things that are made once, in one place, and then go to their owners.

What an owner makes stays in Ray's object store, and only a reference passes through the driver. It is lost with its
maker, so each parcel also knows how to make its content again.
"""

import pickle
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from raybary.measures import Sampler, Table
from raybary.owners.calls import bind
from raybary.owners.owner import Owner
from raybary.owners.pool import Owners
from raybary.owners.protocol import Assignment

Summary = TypeVar("Summary")
T = TypeVar("T")
_FETCH_SECONDS = 300
_remade: dict[str, Sequence[Any]] = {}  # the last batch, so that an actor makes it once for all its owners


class Parcel(Generic[T]):
    def __init__(self, content: T, index: int, batch: str, make: Callable[[], Any], remote: bool) -> None:
        self._content: T | None = content
        self._index, self._batch, self._remote = index, batch, remote
        self._make: Callable[[], Any] | None = make
        self._packed: bytes | None = None

    def open(self) -> T:
        if self._content is not None:
            return self._content
        if self._packed is not None:
            import ray

            with suppress(ray.exceptions.RayError):
                packed = ray.get(pickle.loads(self._packed), timeout=_FETCH_SECONDS) if self._remote else self._packed
                return pickle.loads(packed)
        assert self._make is not None
        if self._batch not in _remade:
            _remade.clear()
            _remade[self._batch] = self._make()[1]
        return _remade[self._batch][self._index]

    def __getstate__(self) -> dict[str, Any]:
        """Only Ray pickles a parcel."""
        import ray
        from ray import cloudpickle

        packed = self._packed
        if self._content is not None:
            with suppress(pickle.PicklingError):
                packed = cloudpickle.dumps(self._content)
                packed = cloudpickle.dumps(ray.put(packed)) if self._remote else packed
        # In the driver, `make` holds all the data, and is sent only if there is no other way.
        return vars(self) | {
            "_content": None,
            "_packed": packed,
            "_make": self._make if self._remote or not packed else None,
        }


def distribute(
    owners: Owners, make: Callable[[], tuple[Summary, Sequence[T]]], *, remote: bool
) -> tuple[Summary, list[Parcel[T]]]:
    """`make` gives a summary for the driver and one thing for each owner. If `remote`, the first owner calls it."""
    wrap = partial(_wrapped, make, uuid.uuid4().hex, remote)
    return owners.call({0: bind(Owner.make, wrap)})[0] if remote else wrap()


def lend(owners: Owners, questions: Sequence[Callable[[Table | Sampler], T]]) -> list[Parcel[T]]:
    """What each owner makes of its measure, for the other owners."""
    pairs = enumerate(zip(owners.assignments, questions, strict=True))
    return owners.call({j: bind(Owner.with_measure, partial(_lent, *pair)) for j, pair in pairs})


def _lent(assignment: Assignment, question: Callable[[Table | Sampler], T], measure: Table | Sampler) -> Parcel[T]:
    return Parcel(question(measure), 0, uuid.uuid4().hex, partial(_reloaded, assignment, question), remote=True)


def _reloaded(assignment: Assignment, question: Callable[[Table | Sampler], T]) -> tuple[None, list[T]]:
    (owner := Owner(assignment)).load()
    return None, [owner.with_measure(question)]


def _wrapped(
    make: Callable[[], tuple[Summary, Sequence[T]]], batch: str, remote: bool
) -> tuple[Summary, list[Parcel[T]]]:
    summary, contents = make()
    return summary, [Parcel(content, index, batch, make, remote) for index, content in enumerate(contents)]
