"""Owners hosted by Ray actors, which are replaced when they are lost.

An owner's state is a function of its assignment, its transform and its last moments, all of which the driver holds.
So a replacement gives the same bits, and Ray's own restarts and retries, which know none of this, stay off.
"""

import pickle
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from typing import Any

import ray
from ray.exceptions import RayError

from raybary import __version__
from raybary.common.arrays import Floats
from raybary.errors import InputError, RunError
from raybary.measures import Deferred
from raybary.owners import ray_internals, sums
from raybary.owners.calls import Call
from raybary.owners.capacity import Capacity
from raybary.owners.cluster import connected
from raybary.owners.host import Failure, Host, Rebuild, Task, pack
from raybary.owners.ledger import TRIES, Pending, Worker
from raybary.owners.owner import Owner
from raybary.owners.placement import place, relief, relocate
from raybary.owners.pool import Calls, Done, Owners, R
from raybary.owners.protocol import Assignment
from raybary.owners.relays import Relays

START_TRIES = 5
LOOK_SECONDS = 1.0  # between looks at the cluster's nodes
_INLINE_BYTES = 100_000  # above this, Ray would put a copy in its object store for every actor
_POLL_SECONDS = 0.1
_SHIP_IT = "Install the same raybary on every node, or use `raybary submit`, which ships it."
_RemoteHost = ray.remote(Host)

Exchange = Generator[ray.ObjectRef, None, None]
"""One actor's part in a call. It yields each answer that it waits for, so that all actors work and recover at once."""


class Actors(Owners):
    def __init__(
        self,
        assignments: Sequence[Assignment],
        *,
        address: str | None,
        workers: int | None,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        super().__init__(assignments)
        with ExitStack() as stack:
            self._fixed = stack.enter_context(connected(address, workers))
            self._most = min(workers or len(assignments), len(assignments))
            self._capacity = stack.enter_context(closing(Capacity(0 if self._fixed else self._most, say)))
            footprints, nodes = [assignment.footprint for assignment in assignments], self._capacity.survey()
            self._workers = [Worker(slot) for slot in place(footprints, nodes, workers)]
            self._first_nodes, self._looked = {node.name for node in nodes}, time.monotonic()
            self._refusing, self._relays = set[str](), Relays()
            stack.callback(self._kill_all)
            self._stack = stack.pop_all()

    def call(self, calls: Calls[R], done: Done[R] | None = None) -> list[R]:
        call, waiting = Pending(calls, self._share(calls), done), dict[ray.ObjectRef, Exchange]()

        def advance(exchanges: Iterable[Exchange]) -> None:
            waiting.update({awaited: one for one in exchanges if (awaited := next(one, None)) is not None})

        call.answers.update({index: None for index in range(len(self.assignments)) if index not in calls})
        self._follow_the_cluster(call, between_calls=True)
        advance(self._serve(worker, call) for worker in self._workers)
        while waiting:
            ready, _ = ray.wait(list(waiting), num_returns=len(waiting), timeout=_POLL_SECONDS)
            advance([waiting.pop(awaited) for awaited in ready])
            call.raise_first_error()
            advance(self._serve(worker, call) for worker in self._follow_the_cluster(call, between_calls=False))
        return [call.answers[index] for index in calls]

    def preload(self, module: str) -> None:
        for worker in self._workers:
            _actor_of(worker).preload.remote(module)

    def gather(self, calls: Calls[R]) -> list[R]:
        answers = self._relayed(calls, summed=False)
        return self.call(calls) if answers is None else [answers[index] for index in calls]

    def sum(self, call: Call[Owner, Floats]) -> Floats:
        subtrees = self._relayed(dict.fromkeys(range(len(self.assignments)), call), summed=True)
        return super().sum(call) if subtrees is None else sums.total(subtrees)

    def _relayed(self, calls: Calls[Any], *, summed: bool) -> dict[Any, Any] | None:
        self._follow_the_cluster(Pending(calls, None, None), between_calls=True)
        return self._relays.call(self._workers, calls, summed=summed)

    def close(self) -> None:
        self._stack.close()

    def _serve(self, worker: Worker, call: Pending) -> Exchange:
        """Ask for all of a worker's answers at once. After a loss, ask one by one, to find the measure at fault.

        Loading may mean sampling, so it too goes one by one, which leaves the rest free to move to a node that joins.
        """
        may_grow = len(self._workers) < self._most and not self._fixed
        step = 1 if call.done or (may_grow and any(one.name == "load" for one in call.calls.values())) else None
        while unanswered := [index for index in worker.slot.measures if index not in call.answers]:
            if unanswered[0] in call.errors:
                return
            if not worker.started:
                yield from self._start(worker)
                continue
            batch = worker.asked = unanswered[:step]
            awaited = worker.actor.run.remote(call.shared, [self._task(worker, call, j) for j in batch])
            yield awaited
            try:
                outcomes = ray.get(awaited)
            except RayError as error:
                at_fault = len(batch) == 1 and not getattr(error, "preempted", False)
                self._replace(worker)
                outcomes = {batch[0]: _death(error, self.assignments[batch[0]].label)} if at_fault else {}
                step = 1
            worker.asked = []
            for index, outcome in outcomes.items():
                if isinstance(outcome, Failure):
                    worker.built.discard(index)
                    call.record(index, outcome)
                else:
                    worker.built.add(index)
                    call.answers[index] = pickle.loads(outcome)
                    if call.done:
                        call.done(index, call.answers[index])

    def _follow_the_cluster(self, call: Pending, *, between_calls: bool) -> list[Worker]:
        """Leave the nodes that are draining, and take in those that have joined. Returns the new workers."""
        if self._fixed or time.monotonic() < self._looked + LOOK_SECONDS:
            return []
        self._looked, nodes, before = time.monotonic(), self._capacity.nodes(self._held()), len(self._workers)
        joined = [node for node in nodes if node.name not in self._first_nodes | self._refusing]
        for worker in self._workers if between_calls and nodes else ():
            crowded = not worker.slot.reserved and len(self._movable(worker, call)) == len(worker.slot.measures)
            room = any(min(node.free, node.cpus - self._held(node.name)) > 0 for node in joined)
            # A draining node goes as soon as it has no actor, and would take a driver with it.
            if worker.slot.node not in {self._capacity.home, *(node.name for node in nodes)} or (crowded and room):
                self._replace(worker)
        for node in joined:
            for _ in range(min(node.cpus - self._held(node.name), node.free, self._most - len(self._workers))):
                movable = [self._movable(worker, call) for worker in self._workers]
                if relieved := relief([worker.slot for worker in self._workers], movable, node):
                    busiest, slot = relieved
                    self._workers[busiest].give_up(slot.measures)
                    self._workers.append(Worker(slot))
        return self._workers[before:]

    def _movable(self, worker: Worker, call: Pending) -> list[int]:
        """A Deferred that has been called stays, since calling it again could take longer than the rest of the run."""
        idle = [index for index in worker.slot.measures if index not in worker.asked and index not in call.answers]
        return [j for j in idle if j not in worker.built or not isinstance(self.assignments[j].source, Deferred)]

    def _held(self, node: str | None = None) -> int:
        slots = (worker.slot for worker in self._workers if node in (None, worker.slot.node))
        return sum(slot.threads for slot in slots if slot.reserved)

    def _start(self, worker: Worker) -> Exchange:
        for _ in range(START_TRIES):
            awaited = _actor_of(worker).version.remote()
            yield awaited
            try:
                version = ray.get(awaited)
            except RayError as error:
                reason = str(error).strip()
                self._refusing.add(worker.slot.node)
                self._replace(worker)
                continue
            if version != __version__:
                raise InputError(f"The cluster has raybary {version}, and this is {__version__}. {_SHIP_IT}")
            worker.started = True
            return
        if "ModuleNotFoundError" in reason:
            raise InputError(f"A node of the cluster lacks a package ({reason.splitlines()[-1]}). {_SHIP_IT}")
        raise RunError(f"Ray could not start an actor in {START_TRIES} tries: {reason}")

    def _replace(self, worker: Worker) -> None:
        _kill(worker)
        nodes = self._capacity.survey(self._held() - worker.slot.threads * worker.slot.reserved)
        nodes = [node for node in nodes if node.name not in self._refusing] or nodes
        worker.slot = relocate(worker.slot, nodes, [other.slot for other in self._workers if other is not worker])

    def _share(self, calls: Calls[Any]) -> bytes | ray.ObjectRef | None:
        """The call packed once, if it is the same for all, as a round's is."""
        if len(distinct := set(calls.values())) != 1:
            return None
        packed = pack(distinct.pop(), self.assignments[next(iter(calls))].label)
        return ray.put(packed) if len(packed) > _INLINE_BYTES else packed

    def _task(self, worker: Worker, call: Pending, index: int) -> Task:
        label = self.assignments[index].label
        packed = pack(call.calls[index], label) if call.shared is None else None
        return Task(index, label, packed, None if index in worker.built else self._rebuild(index))

    def _rebuild(self, index: int) -> Rebuild:
        assignment = self.assignments[index]
        description = self.descriptions[index] if self.descriptions else None
        fingerprints = (description.fingerprint, description.log_densities) if description else None
        return Rebuild(pack(assignment, assignment.label), fingerprints, pack(self.replay(index), assignment.label))

    def _kill_all(self) -> None:
        if ray.is_initialized():  # or ray.kill would start a cluster
            for worker in self._workers:
                _kill(worker)


def _actor_of(worker: Worker) -> Any:
    if worker.actor is None:
        slot, (node, may_reserve) = worker.slot, ray_internals.pinned_to(worker.slot.node)
        options = _RemoteHost.options(num_cpus=slot.threads * slot.reserved * may_reserve, scheduling_strategy=node)
        worker.actor = options.remote(slot.threads)
    return worker.actor


def _kill(worker: Worker) -> None:
    if worker.actor is not None:
        ray.kill(worker.actor)
    worker.actor, worker.started, worker.built = None, False, set()


def _death(error: RayError, label: str) -> Failure:
    cause = "It may crash or exit the process, or need more memory than its node has."
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        cause = "Its node ran out of memory. Use fewer workers, or nodes with more memory."
    return Failure(RunError, f"{label} lost its actor {TRIES} times in a row. {cause}", str(error), lasting=False)
