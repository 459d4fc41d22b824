"""A file or a folder on some storage."""

import errno
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from raybary.errors import InputError, missing_extra
from raybary.storage.filesystem.failures import retried
from raybary.storage.filesystem.uris import inside, is_local, links_of, options_for, protocol_of, redact

T = TypeVar("T")
_EXTRAS = {"s3": ("s3fs", "s3"), "s3a": ("s3fs", "s3"), "gs": ("gcsfs", "gcs"), "gcs": ("gcsfs", "gcs")}
_WITH_FOLDERS = {"sftp", "ssh", "ftp", "smb", "hdfs", "webhdfs"}  # object storage has none to make
_WITH_RENAME = {"sftp", "ssh"}  # where a write is not one step, and a rename is


@dataclass(frozen=True)
class Location:
    """A file or folder, present or not. A missing or forbidden one raises the usual OSError."""

    filesystem: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    label: str
    """As the user wrote it, less any credentials."""
    protocol: str = "file"
    """That of the storage, which is the last link of a chain."""

    @classmethod
    def of(cls, uri: str | os.PathLike[str], storage_options: dict[str, Any] | None = None) -> Self:
        uri = os.fspath(uri)
        if is_local(uri):
            return cls(LocalFileSystem(), LocalFileSystem._strip_protocol(uri), uri)
        label, protocol = redact(uri if uri.endswith("://") else uri.rstrip("/")), protocol_of(links_of(uri)[-1])
        options = storage_options or {}
        try:  # some file systems connect at once, and an archive is opened
            filesystem, path = retried("reach", label, lambda: fsspec.url_to_fs(uri, **options_for(uri, options)))
        except ImportError as error:
            if protocol in _EXTRAS:
                module, extra = _EXTRAS[protocol]
                raise missing_extra(module, extra=extra, purpose=f"{protocol}://") from error
            raise InputError(f"{label}: {error}") from error
        except OSError as error:
            reason = "it does not exist" if isinstance(error, FileNotFoundError) else error.strerror or error
            raise InputError(
                redact(f"{label} cannot be opened: {reason}. Check the URI and the credentials.")
            ) from None
        return cls(filesystem, path.rstrip("/") or path, label, protocol)

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=inside(self.path, name), label=inside(self.label, name))

    @property
    def name(self) -> str:
        return (self.label if self.protocol.startswith("http") else self.path).rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> Self:
        before, name, after = self.label.partition(f"/{self.name}::")
        label = f"{before}::{after}" if name else os.path.dirname(self.label.rstrip("/")) or "."
        return replace(self, path=self.path.rpartition("/")[0], label=label)

    @property
    def local(self) -> bool:
        return isinstance(self.filesystem, LocalFileSystem)

    def info(self) -> dict[str, Any]:
        """fsspec's record of it, with `type` ("file" or "directory") and `size`."""
        try:
            return self._retry("reach", lambda: self.filesystem.info(self.path))
        except OSError as error:
            if not self.local and error.errno in (errno.EINVAL, errno.EACCES):
                with suppress(FileNotFoundError):
                    self.read(1)  # the answer to a HEAD request has no body, so only a GET says why it was refused
            raise

    def exists(self) -> bool:
        # fsspec's own `exists` takes any failure for absence.
        try:
            self.info()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def files(self) -> list[Self]:
        """The files directly inside this folder, by name."""
        return [self / name for name, is_folder in self.entries() if not is_folder]

    def tree(self, enters: Callable[[str], bool], inside: str = "") -> dict[str, Self]:
        """The files under this folder by their paths from it, in the folders whose paths `enters` accepts."""
        files = {}
        for name, is_folder in self.entries():
            if not is_folder:
                files[inside + name] = self / name
            elif enters(inside + name):
                files |= (self / name).tree(enters, f"{inside}{name}/")
        return files

    def entries(self) -> list[tuple[str, bool]]:
        """The names directly inside this folder, each with whether it is a folder."""
        entries = self._retry("list", lambda: self.filesystem.ls(self.path, detail=True))
        if [(entry["name"], entry["type"]) for entry in entries] == [(self.path, "file")]:
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), self.label)
        return sorted(
            (name.rpartition("/")[2], entry["type"] == "directory" or (self.local and os.path.isdir(name)))
            for entry in entries
            if (name := entry["name"].rstrip("/")) != self.path.rstrip("/")  # not the marker that some tools leave
        )

    def read(self, most: int | None = None) -> bytes:
        part = {} if most is None else {"start": 0, "end": most}
        return self._retry("read", lambda: self.filesystem.cat_file(self.path, **part))

    def write(self, content: bytes) -> None:
        """Replace the file in one step, so that a reader sees the old content or the new."""
        if not self.local:
            self._retry("write", lambda: self._send(content))
            return
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        draft = self._draft()
        try:
            with open(draft, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self.path)
        finally:
            if os.path.exists(draft):
                os.remove(draft)

    def remove(self) -> None:
        """Delete the file, if it is there."""
        with suppress(FileNotFoundError, NotADirectoryError):
            self._retry("delete", lambda: self.filesystem.rm_file(self.path))

    def _send(self, content: bytes) -> None:
        if self.protocol in _WITH_FOLDERS:
            self.filesystem.makedirs(self.parent.path, exist_ok=True)
        if self.protocol not in _WITH_RENAME:
            self.filesystem.pipe_file(self.path, content)  # one PUT is atomic
            return
        self.filesystem.pipe_file(draft := self._draft(), content)
        self.filesystem.mv(draft, self.path)

    def _draft(self) -> str:
        return f"{self.parent.path}/.{uuid.uuid4().hex}.part"

    def _retry(self, verb: str, action: Callable[[], T]) -> T:
        return action() if self.local else retried(verb, self.label, action)
