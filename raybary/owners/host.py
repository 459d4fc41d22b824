"""What runs inside an actor: several owners, and the tasks that the driver sends them.

Arguments and answers travel as pickles of our own making. So arrays arrive writable, as they are on threads, and what
cannot travel is one measure's error rather than the actor's.
"""

import importlib
import os
import pickle
import traceback
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from raybary import __version__
from raybary.errors import InputError, RunError
from raybary.owners import sums
from raybary.owners.owner import Owner
from raybary.storage.filesystem import redact


@dataclass(frozen=True)
class Rebuild:
    """How to make an owner and bring it to where the run stands."""

    assignment: bytes
    fingerprints: tuple[str, str | None] | None
    """What the measure and its log densities were when first loaded. None if it has not been."""
    calls: bytes
    """Those to repeat after loading."""


@dataclass(frozen=True)
class Task:
    index: int
    label: str
    call: bytes | None
    """None stands for the call that all owners share."""
    rebuild: Rebuild | None


@dataclass(frozen=True)
class Failure:
    kind: type[Exception]
    message: str
    trace: str
    lasting: bool
    """Whether another try is pointless."""


class Host:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        # Libraries that a model loads later would each take every core of the node. The first is JAX's.
        os.environ.update(dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)))
        self.owners: dict[int, Owner] = {}

    def version(self) -> str:
        return __version__

    def preload(self, module: str) -> None:
        with suppress(Exception):  # the call that needs it will say why
            importlib.import_module(module)

    def run(self, shared: bytes | None, tasks: Sequence[Task]) -> dict[int, bytes | Failure]:
        """Make each task's call, in order, up to the first that fails."""
        outcomes: dict[int, bytes | Failure] = {}
        common: Any = None
        for task in tasks:
            try:
                if task.rebuild:
                    self.owners[task.index] = self._rebuilt(task.rebuild, task.label)
                if task.call is None:
                    common = common or unpack(shared, task.label)
                call = common if task.call is None else unpack(task.call, task.label)
                outcomes[task.index] = pack(call(self.owners[task.index]), task.label)
            except Exception as error:
                outcomes[task.index] = _failure(error, task.label)
                break
        return outcomes

    def lead(self, members: Sequence[Any]) -> None:
        """These actors get their part of a relayed call from this one."""
        self._members = members

    def relay(self, shared: bytes | None, calls: Sequence[Any], summed: bool) -> bytes | None:
        """Its own answers and its members', as `answer` gives them. None if any failed."""
        import ray

        awaited = [one.answer.remote(shared, own, summed) for one, own in zip(self._members, calls[1:], strict=True)]
        try:
            packed = [self.answer(shared, calls[0], summed), *ray.get(awaited)]
        except Exception:  # the driver then asks each actor itself, and finds the cause
            ray.wait(awaited, num_returns=len(awaited))
            return None
        answers = {key: value for one in packed for key, value in pickle.loads(one).items()}
        return pickle.dumps(sums.merged(answers) if summed else answers, 5)

    def answer(self, shared: bytes | None, calls: Any, summed: bool) -> bytes:
        """`calls` are the owners' indices if they have a `shared` call, and otherwise their own calls, packed."""
        by_owner = dict.fromkeys(calls, pickle.loads(shared)) if shared else pickle.loads(calls)
        answers = {index: call(self.owners[index]) for index, call in by_owner.items()}
        return pickle.dumps(sums.merged(sums.leaves(answers)) if summed else answers, 5)

    def _rebuilt(self, rebuild: Rebuild, label: str) -> Owner:
        owner = Owner(unpack(rebuild.assignment, label), self.threads)
        if rebuild.fingerprints is not None:
            _load_again(owner, rebuild.fingerprints, label)
        for call in unpack(rebuild.calls, label):
            call(owner)
        return owner


def _load_again(owner: Owner, fingerprints: tuple[str, str | None], label: str) -> None:
    try:
        loaded = owner.load()
    except InputError as error:  # it was good when the run began
        raise RunError(f"{label} could not be loaded again after a failure: {error}") from error
    if (loaded.fingerprint, loaded.log_densities) != fingerprints:
        raise RunError(
            f"{label} was loaded again after a failure, and is no longer what the run began with. "
            "Leave files as they are during a run, and have a Deferred seed itself."
        )


def pack(value: object, label: str) -> bytes:
    from ray import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception as error:  # an object's own __reduce__ may raise anything
        raise InputError(
            f"{label} cannot be sent to a Ray actor: {error}. Make what cannot be pickled inside a Deferred, "
            "or choose the backend 'threads'."
        ) from None


def unpack(packed: Any, label: str) -> Any:
    try:
        return pickle.loads(packed)
    except Exception as error:
        raise InputError(
            f"{label} cannot be unpickled on the Ray cluster: {error}. Install what it needs on every node, "
            "or ship it with ray.init(runtime_env=...)."
        ) from None


def _failure(error: Exception, label: str) -> Failure:
    """Ray would wrap the exception itself in one of its own, and a user's may not survive pickling."""
    trace = redact("".join(traceback.format_exception(error)))
    if isinstance(error, InputError):
        return Failure(InputError, str(error), trace, lasting=True)
    if isinstance(error, RunError):  # one with a cause comes from the user's code; storage has had its retries
        return Failure(RunError, str(error), trace, lasting=error.__cause__ is None)
    return Failure(RunError, redact(f"{label} failed with {type(error).__name__}: {error}"), trace, lasting=False)
