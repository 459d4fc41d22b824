"""A folder of Parquet files that make one table. pandas and Arrow read it whole, in the order of the files' names."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from raybary import __version__
from raybary.common.arrays import Floats
from raybary.errors import InputError, RunError
from raybary.storage.filesystem import Location
from raybary.storage.formats import write_table
from raybary.storage.runs.identity import difference
from raybary.storage.runs.lease import Lease
from raybary.storage.runs.result import read_if_there

_RECORD, _LEASE, _ROWS = "_run.json", "_lease.json", "rows-"  # readers skip the first two
_UNFINISHED = "unfinished"  # and fail on this one


@dataclass(frozen=True)
class TableFolder:
    """It is opened wherever it is used, since owners write to it too."""

    uri: str
    storage_options: dict[str, Any] | None

    def lease(self) -> Lease:
        return Lease(self._folder, self._folder / _LEASE)

    def claim(self, identity: Mapping[str, Any], *, overwrite: bool) -> None:
        """Only this very run's files are replaced without `overwrite`, and only our own ever are."""
        folder, identity, files = self._folder, json.loads(json.dumps(identity)), list[Location]()
        try:
            with suppress(FileNotFoundError):
                files = folder.files()
            if strangers := [
                one.name for one in files if not one.name.startswith((_RECORD, _LEASE, _UNFINISHED, _ROWS, "."))
            ]:
                raise InputError(f"{folder.label} holds other files, such as {strangers[0]}. Choose a new folder.")
            if not overwrite and (differing := self._difference(identity)):
                raise InputError(
                    f"{folder.label} holds a table with {differing}. Choose another folder, or set overwrite "
                    "(--overwrite) to replace it."
                )
            (folder / _UNFINISHED).write(b"This table is not whole. Run the same command again.\n")
            self._record(identity, {})
            for file in (file for file in files if file.name.startswith(_ROWS)):
                file.remove()
        except OSError as error:
            raise InputError(f"Cannot write to {folder.label}: {error.strerror or error}. Give a new folder.") from None

    def write(self, source: int, number: int, values: Floats, names: Sequence[str]) -> None:
        file = self._folder / f"{_ROWS}{source:05}-{number:07}.parquet"
        try:
            file.write(write_table(values, names, ".parquet"))
        except OSError as error:
            raise RunError(f"Could not write {file.label}: {error.strerror or error}. Run it again.") from error

    def finish(self, identity: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
        self._record(identity, summary)
        (self._folder / _UNFINISHED).remove()

    @property
    def _folder(self) -> Location:
        return Location.of(self.uri, self.storage_options)

    def _difference(self, identity: dict[str, Any]) -> str | None:
        if (content := read_if_there(self._folder / _RECORD)) is None:
            return None
        try:
            return difference(json.loads(content)["identity"], identity)
        except (ValueError, KeyError, TypeError):
            return f"a damaged {_RECORD}"

    def _record(self, identity: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
        record = {"format_version": 1, "raybary_version": __version__, "identity": identity, **summary}
        (self._folder / _RECORD).write(json.dumps(record, indent=1).encode())
