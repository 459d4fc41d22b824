"""One writer for a folder at a time, on any storage, with no lock that a killed run could leave behind.

The holder rewrites a small file every second or so. Another run watches it: if it changes, the holder is alive. No
clocks are compared. A holder checks that the file is still its own before it stores anything, so of two runs that start
together, one fails.
"""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from raybary.errors import InputError, RunError, advice_on_rights
from raybary.storage.filesystem import Location
from raybary.storage.runs.result import read_if_there

_BEAT_SECONDS = 1.0
SILENCE_SECONDS = 15.0  # after which a holder on another machine counts as dead
_held: set[str] = set()  # this process's tokens


class Lease:
    def __init__(self, folder: Location, file: Location) -> None:
        self._folder, self._file, self._token = folder, file, uuid.uuid4().hex
        self._ended, self._made = threading.Event(), list[Path]()

    def __enter__(self) -> Self:
        """This also shows at once whether the folder can be written."""
        self._made = [path for path in Path(self._file.path).parents if self._file.local and not os.path.lexists(path)]
        self._wait_for_holder()
        _held.add(self._token)
        try:
            self._write()
        except (OSError, RunError) as error:
            self._clear()
            reason = getattr(error, "strerror", None) or str(error).rstrip(".")
            raise InputError(
                f"Cannot write to {self._folder.label}: {reason}. Give an `out` (--out) that you may write to."
                + advice_on_rights() * self._folder.local
            ) from None
        self._beating = threading.Thread(target=self._beat, name="raybary-lease", daemon=True)
        self._beating.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        self._beating.join(_BEAT_SECONDS)
        with suppress(OSError, RunError, InputError):  # what stays behind is soon silent
            if not self._beating.is_alive() and not self._is_lost():
                self._file.remove()
        self._clear()

    def confirm(self) -> None:
        if self._is_lost():
            raise self._refusal(self._read() or {})

    def may_be_held(self) -> bool:
        """By any run. It does not wait to find out."""
        return (holder := self._read()) is not None and not _is_dead(holder)

    def _wait_for_holder(self) -> None:
        deadline, first = time.monotonic() + SILENCE_SECONDS, (holder := self._read())
        while holder is not None and not _is_dead(holder) and time.monotonic() < deadline:
            if holder != first or holder.get("token") in _held:
                raise self._refusal(holder)
            time.sleep(_BEAT_SECONDS / 4)
            holder = self._read()
        if holder is None and first is not None:  # it ended just now, and its result is not for this run to replace
            raise self._refusal(first)

    def _beat(self) -> None:
        while not self._ended.wait(_BEAT_SECONDS):
            with suppress(OSError, RunError, InputError):  # storage may be down for a while
                if self._is_lost() or self._ended.is_set():
                    return
                self._write()

    def _is_lost(self) -> bool:
        """A run that has taken over may have finished, and removed the file."""
        return (self._read() or {}).get("token") != self._token

    def _read(self) -> dict[str, Any] | None:
        if (content := read_if_there(self._file)) is None:
            return None
        with suppress(ValueError, TypeError):
            return dict(json.loads(content))
        return {}

    def _write(self) -> None:
        holder = {"token": self._token, "host": socket.gethostname(), "machine": _machine(), "process": os.getpid()}
        self._file.write(json.dumps(holder | {"beat": time.monotonic()}).encode())

    def _clear(self) -> None:
        """Leave no empty folder that was made for the lease."""
        _held.discard(self._token)
        for path in dict.fromkeys([Path(self._file.path).parent, *self._made] if self._file.local else ()):
            with suppress(OSError):
                if path in self._made or path != Path(self._folder.path):
                    path.rmdir()

    def _refusal(self, holder: dict[str, Any]) -> InputError:
        who = f" (process {holder['process']} on {holder['host']})" if {"process", "host"} <= holder.keys() else ""
        return InputError(
            f"Another run{who} is writing to {self._folder.label}, or has just done so. Wait for it to end, or choose "
            "another folder."
        )


def _is_dead(holder: dict[str, Any]) -> bool:
    """Whether that is certain, as it can be on the holder's own machine."""
    if holder.get("machine") != _machine():
        return False
    if holder["process"] == os.getpid():
        return holder["token"] not in _held
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(holder["process"]).status() == psutil.STATUS_ZOMBIE
    return True


def _machine() -> str:
    """Where process ids mean the same. Containers may share a host's name, but not their namespace of ids."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return f"{socket.gethostname()} {uuid.getnode()}"
