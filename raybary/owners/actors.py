"""Owners hosted by Ray actors, which are replaced when they are lost.

An owner's state is a function of its assignment, its transform and its last moments, all of which the driver holds.
So a replacement gives the same bits, and Ray's own restarts and retries, which know none of this, stay off.
"""

import pickle
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raybary import __version__
from raybary.errors import InputError, RunError
from raybary.owners.cluster import connected, survey
from raybary.owners.host import Failure, Host, Rebuild, Task, pack
from raybary.owners.placement import Slot, place, relocate
from raybary.owners.protocol import Assignment, Owners

TRIES = 3
START_TRIES = 5
_INLINE_BYTES = 100_000  # above this, Ray would put a copy in its object store for every actor
_POLL_SECONDS = 0.1
_SHIP_IT = "Install the same raybary on every node, or use `raybary submit`, which ships it."
_RemoteHost = ray.remote(Host)

Exchange = Generator[ray.ObjectRef, None, None]
"""One actor's part in a call. It yields each answer that it waits for, so that all actors work and recover at once."""


@dataclass
class _Worker:
    """A slot, and the actor that fills it for now."""

    slot: Slot
    actor: Any = None
    built: set[int] = field(default_factory=set)
    """The owners that this actor has up to date."""


@dataclass
class _Call:
    method: str
    arguments: Sequence[tuple[Any, ...]]
    shared: bytes | ray.ObjectRef | None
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


class Actors(Owners):
    def __init__(self, assignments: Sequence[Assignment], *, address: str | None, workers: int | None) -> None:
        super().__init__(assignments)
        with ExitStack() as stack:
            stack.enter_context(connected(address, workers))
            footprints = [assignment.footprint for assignment in assignments]
            self._workers = [_Worker(slot) for slot in place(footprints, survey(), workers)]
            stack.callback(self._kill_all)
            self._stack = stack.pop_all()

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        call = _Call(method, arguments, self._share(arguments))
        exchanges = [self._serve(worker, call) for worker in self._workers]
        waiting = {next(exchange): exchange for exchange in exchanges}
        while waiting:
            ready, _ = ray.wait(list(waiting), num_returns=len(waiting), timeout=_POLL_SECONDS)
            for exchange in map(waiting.pop, ready):
                if (awaited := next(exchange, None)) is not None:
                    waiting[awaited] = exchange
            call.raise_first_error()
        return [call.answers[index] for index in range(len(arguments))]

    def close(self) -> None:
        self._stack.close()

    def _serve(self, worker: _Worker, call: _Call) -> Exchange:
        """Ask for all of a worker's answers at once. After a loss, ask one by one, to find the measure at fault."""
        step = len(worker.slot.measures)
        while unanswered := [index for index in worker.slot.measures if index not in call.answers]:
            if unanswered[0] in call.errors:
                return
            if worker.actor is None:
                yield from self._start(worker)
            batch = unanswered[:step]
            awaited = worker.actor.run.remote(call.method, call.shared, [self._task(worker, call, j) for j in batch])
            yield awaited
            try:
                outcomes = ray.get(awaited)
            except RayError as error:
                self._replace(worker)
                outcomes = {batch[0]: _death(error, self.assignments[batch[0]].label)} if len(batch) == 1 else {}
                step = 1
            for index, outcome in outcomes.items():
                if isinstance(outcome, Failure):
                    worker.built.discard(index)
                    call.record(index, outcome)
                else:
                    worker.built.add(index)
                    call.answers[index] = pickle.loads(outcome)

    def _start(self, worker: _Worker) -> Exchange:
        for _ in range(START_TRIES):
            slot = worker.slot
            # If others took the CPUs since the survey, fail and look again, rather than wait for ever.
            node = NodeAffinitySchedulingStrategy(slot.node, soft=False, _fail_on_unavailable=True)
            options = _RemoteHost.options(num_cpus=slot.threads if slot.reserved else 0, scheduling_strategy=node)
            worker.actor = options.remote(slot.threads)
            awaited = worker.actor.version.remote()
            yield awaited
            try:
                version = ray.get(awaited)
            except RayError as error:
                reason = str(error).strip()
                self._replace(worker)
                continue
            if version != __version__:
                raise InputError(f"The cluster has raybary {version}, and this is {__version__}. {_SHIP_IT}")
            return
        if "ModuleNotFoundError" in reason:
            raise InputError(f"A node of the cluster lacks a package ({reason.splitlines()[-1]}). {_SHIP_IT}")
        raise RunError(f"Ray could not start an actor in {START_TRIES} tries: {reason}")

    def _replace(self, worker: _Worker) -> None:
        _kill(worker)
        worker.slot = relocate(worker.slot, survey(), [other.slot for other in self._workers if other is not worker])

    def _share(self, arguments: Sequence[tuple[Any, ...]]) -> bytes | ray.ObjectRef | None:
        """The arguments packed once, if they are the same for all, as a round's are."""
        if any(own is not arguments[0] for own in arguments):
            return None
        packed = pack(arguments[0], self.assignments[0].label)
        return ray.put(packed) if len(packed) > _INLINE_BYTES else packed

    def _task(self, worker: _Worker, call: _Call, index: int) -> Task:
        label = self.assignments[index].label
        arguments = pack(call.arguments[index], label) if call.shared is None else None
        return Task(index, label, arguments, None if index in worker.built else self._rebuild(index))

    def _rebuild(self, index: int) -> Rebuild:
        assignment = self.assignments[index]
        steps: list[tuple[str, tuple[Any, ...]]] = []
        if self.transforms is not None:
            steps.append(("prepare", (self.transforms[index],)))
        if self.last_round is not None:
            points, moments = self.last_round
            steps.append(("restore", (points, moments[index])))
        steps += [(method, arguments[index]) for method, arguments in self.attaching]
        description = self.descriptions[index] if self.descriptions else None
        fingerprints = (description.fingerprint, description.log_densities) if description else None
        return Rebuild(pack(assignment, assignment.label), fingerprints, pack(steps, assignment.label))

    def _kill_all(self) -> None:
        if ray.is_initialized():  # or ray.kill would start a cluster
            for worker in self._workers:
                _kill(worker)


def _kill(worker: _Worker) -> None:
    if worker.actor is not None:
        ray.kill(worker.actor)
    worker.actor, worker.built = None, set()


def _death(error: RayError, label: str) -> Failure:
    cause = "It may crash or exit the process, or need more memory than its node has."
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        cause = "Its node ran out of memory. Use fewer workers, or nodes with more memory."
    return Failure(RunError, f"{label} lost its actor {TRIES} times in a row. {cause}", str(error), lasting=False)
