"""The folder that a run writes to: whether it may, what it finds there, and its checkpoints."""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext, suppress
from typing import Any, Self

from raybary.errors import InputError, RunError, warn
from raybary.storage.filesystem import Location
from raybary.storage.runs.checkpoint import from_bytes, to_bytes
from raybary.storage.runs.identity import difference, identity_of
from raybary.storage.runs.lease import Lease
from raybary.storage.runs.result import (
    CHECKPOINTS,
    FILES,
    PART,
    SAVING,
    DamagedRecord,
    Stored,
    read_if_there,
    read_record,
    read_result,
    tidy_up,
    write_result,
)

_LEAST_SECONDS = 2.0  # between checkpoints
_WORK_PER_CHECKPOINT = 40  # times what the last one took to write, which keeps them under 2.5% of a run


class Destination:
    """Use it in a `with` statement, which keeps other runs out of the folder if this one may write there."""

    def __init__(
        self, folder: Location, settings: dict[str, Any], *, overwrite: bool, classes: Sequence[type] = ()
    ) -> None:
        """A checkpoint may hold the `classes`."""
        self.folder, self.overwrite, self._classes, self._claimed = folder, overwrite, classes, False
        self._file, self._settings = folder / CHECKPOINTS / "round.npz", settings
        self._lease = Lease(folder, folder / CHECKPOINTS / "lease.json")

    def __enter__(self) -> Self:
        """Refuse now what can be refused before any input is read."""
        with ExitStack() as stack:
            self._writes = self.overwrite or read_record(self.folder) is None
            if self._writes:
                stack.enter_context(self._lease)
            record, content = self._earlier_record(), read_if_there(self._file)
            self._finished = record and identity_of(record["settings"], record["inputs"])
            self._checkpoint = None if content is None else from_bytes(content, self._classes)
            self._due = time.monotonic() + self._interval(0.0)
            self._refuse_others(identity_of(self._settings))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def finished(self, identity: dict[str, Any]) -> Stored | None:
        """The result of this very run, if it is there already."""
        self._refuse_others(identity)
        if not self._finished or difference(self._finished, identity):
            return None
        try:
            stored = read_result(self.folder)
        except InputError:
            if self.overwrite:
                return None
            raise
        return stored

    def keep_finished(self, identity: dict[str, Any]) -> None:
        """Clear away what a later try at the same run has left."""
        untidy = self._writes or ((self.folder / CHECKPOINTS).exists() and not self._lease.may_be_held())
        if untidy and (self._checkpoint is None or self._checkpoint.identity in (identity, None)):
            with suppress(OSError, RunError, InputError), nullcontext() if self._writes else self._lease:
                tidy_up(self.folder)

    def unfinished(self, identity: dict[str, Any]) -> Any:
        """Where this very run stopped, if it can go on from there."""
        if self._checkpoint is None or difference(self._checkpoint.identity or identity, identity):
            return None
        if self._checkpoint.problem:
            warn(f"The checkpoint in {self.folder.label} {self._checkpoint.problem}, so the run starts again.")
        return self._checkpoint.contents

    def part(self, index: int, identity: dict[str, Any]) -> Any:
        checkpoint = from_bytes(read_if_there(self._part_file(index)) or b"", self._classes)
        return checkpoint.contents if checkpoint.identity == identity else None

    def write_part(self, index: int, identity: dict[str, Any], contents: Any, run: tuple[dict[str, Any], Any]) -> None:
        """The `run`'s own checkpoint goes first, since it tells another run that the folder is taken."""
        with suppress(OSError, RunError):  # as for any checkpoint
            self._lease.confirm()
            if not self._claimed:
                self._file.write(to_bytes(*run))
            self._claimed = True
            self._part_file(index).write(to_bytes(identity, contents))

    def refuse(self, difference: str) -> None:
        if not self.overwrite:
            raise InputError(
                f"{self.folder.label} holds {'a result' if self._finished else 'an unfinished run'} with {difference}. "
                "Choose another folder, or set overwrite (--overwrite) to replace it."
            )

    def checkpoint_due(self) -> bool:
        return time.monotonic() >= self._due

    def write_checkpoint(self, identity: dict[str, Any], contents: Any) -> None:
        """Storage that is down is no reason to stop: the last checkpoint stays, and the final save will tell."""
        started = time.monotonic()
        try:
            self._lease.confirm()
            self._file.write(to_bytes(identity, contents))
            self._due = time.monotonic() + self._interval(time.monotonic() - started)
        except (OSError, RunError):
            self._due = time.monotonic() + max(4 * (time.monotonic() - started), _LEAST_SECONDS)

    def save(self, stored: Stored) -> None:
        try:
            self._lease.confirm()
            write_result(self.folder, stored)
        except OSError as error:
            raise RunError(
                f"Could not store the result in {self.folder.label}: {error.strerror or error}. "
                "Any earlier result there is whole. Fix the cause, then run the same command again."
            ) from error

    def _part_file(self, index: int) -> Location:
        return self.folder / CHECKPOINTS / f"{PART}{index + 1}.npz"

    def _earlier_record(self) -> dict[str, Any] | None:
        try:
            record = read_record(self.folder)
        except DamagedRecord:
            if self.overwrite:
                return None
            raise
        if record is None and not self.overwrite:
            strangers = [name for name in FILES if (self.folder / name).exists()]
            if strangers and not (self.folder / CHECKPOINTS / SAVING).exists():
                raise InputError(
                    f"{self.folder.label} already has a {strangers[0]} that is no part of a result. "
                    "Choose another folder, or set overwrite (--overwrite) to replace it."
                )
        return record

    def _refuse_others(self, wanted: dict[str, Any]) -> None:
        earlier = self._finished or (self._checkpoint and self._checkpoint.identity)
        if earlier and (differing := difference(earlier, wanted)):
            self.refuse(differing)

    @staticmethod
    def _interval(writing_seconds: float) -> float:
        chosen = os.environ.get("RAYBARY_CHECKPOINT_SECONDS")
        try:
            return float(chosen) if chosen else max(_LEAST_SECONDS, _WORK_PER_CHECKPOINT * writing_seconds)
        except ValueError:
            raise InputError(f"RAYBARY_CHECKPOINT_SECONDS is {chosen!r}. Set it to a number, or unset it.") from None
