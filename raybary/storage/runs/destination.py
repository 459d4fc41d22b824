"""The folder that a run writes to: whether it may, what it finds there, and its checkpoints."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from raybary.errors import InputError, RunError, advice_on_rights, warn
from raybary.inference.fitting import Sampled
from raybary.storage.filesystem import Location
from raybary.storage.runs import checkpoint as encoding
from raybary.storage.runs.checkpoint import Checkpoint, Unusable
from raybary.storage.runs.identity import difference, identity_of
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
    def __init__(self, folder: Location, settings: dict[str, Any], *, overwrite: bool) -> None:
        """Refuse now what can be refused before any input is read."""
        self.folder, self.overwrite, self._claimed = folder, overwrite, False
        self._file = folder / CHECKPOINTS / "round.npz"
        record, content = self._earlier_record(), read_if_there(self._file)
        self._finished = record and identity_of(record["settings"], record["inputs"])
        self.earlier_inputs: list[dict[str, Any]] = record["inputs"] if record else []
        self._checkpoint = None if content is None else encoding.from_bytes(content)
        self._due = time.monotonic() + self._interval(0.0)
        self._refuse_others(identity_of(settings))
        if record is None or overwrite:
            self._probe()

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
        if self._checkpoint is None or self._checkpoint.identity in (identity, None):
            with suppress(OSError, RunError):
                tidy_up(self.folder)
        return stored

    def unfinished(self, identity: dict[str, Any]) -> Checkpoint | None:
        """Where this very run stopped, if it can go on from there."""
        if self._checkpoint is None or difference(self._checkpoint.identity or identity, identity):
            return None
        if isinstance(self._checkpoint, Unusable):
            warn(f"The checkpoint in {self.folder.label} {self._checkpoint.reason}, so the run starts again.")
            return None
        return self._checkpoint

    def part(self, index: int, identity: dict[str, Any]) -> Sampled | None:
        found = encoding.from_bytes(read_if_there(self._part_file(index)) or b"")
        return found.part if isinstance(found, Checkpoint) and found.identity == identity else None

    def write_part(self, index: int, part: Checkpoint, run: Checkpoint) -> None:
        """The run's own checkpoint goes first, since it tells another run that the folder is taken."""
        with suppress(OSError, RunError):  # as for any checkpoint
            if not self._claimed:
                self._file.write(encoding.to_bytes(run))
            self._claimed = True
            self._part_file(index).write(encoding.to_bytes(part))

    def checkpoint_due(self) -> bool:
        return time.monotonic() >= self._due

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Storage that is down is no reason to stop: the last checkpoint stays, and the final save will tell."""
        started = time.monotonic()
        try:
            self._file.write(encoding.to_bytes(checkpoint))
            self._due = time.monotonic() + self._interval(time.monotonic() - started)
        except (OSError, RunError):
            self._due = time.monotonic() + max(4 * (time.monotonic() - started), _LEAST_SECONDS)

    def save(self, stored: Stored) -> None:
        try:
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
        found = self._finished or (self._checkpoint and self._checkpoint.identity)
        if found and not self.overwrite and (differing := difference(found, wanted)):
            raise InputError(
                f"{self.folder.label} holds {'a result' if self._finished else 'an unfinished run'} with {differing}. "
                "Choose another folder, or set overwrite (--overwrite) to replace it."
            )

    def _probe(self) -> None:
        """Find out now whether the folder can be written, and leave it as it was."""
        probe = self.folder / CHECKPOINTS / "probe.part"
        made = [path for path in Path(probe.path).parents if self.folder.local and not os.path.lexists(path)]
        try:
            probe.write(b"probe\n")
            probe.remove()
        except (OSError, RunError) as error:
            reason = getattr(error, "strerror", None) or str(error).rstrip(".")
            raise InputError(
                f"Cannot write to {self.folder.label}: {reason}. Give an `out` (--out) that you may write to."
                + advice_on_rights() * self.folder.local
            ) from None
        finally:
            for path in made:
                with suppress(OSError):
                    path.rmdir()

    @staticmethod
    def _interval(writing_seconds: float) -> float:
        chosen = os.environ.get("RAYBARY_CHECKPOINT_SECONDS")
        try:
            return float(chosen) if chosen else max(_LEAST_SECONDS, _WORK_PER_CHECKPOINT * writing_seconds)
        except ValueError:
            raise InputError(f"RAYBARY_CHECKPOINT_SECONDS is {chosen!r}. Set it to a number, or unset it.") from None
