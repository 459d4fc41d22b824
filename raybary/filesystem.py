"""Bytes in and out of any fsspec file system, with passing errors retried and credentials kept out of messages."""

import errno
import os
import re
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from raybary.errors import InputError, RunError, missing_extra

T = TypeVar("T")
PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0)  # seconds between tries
_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError)
_EXTRAS = {"s3": ("s3fs", "s3"), "s3a": ("s3fs", "s3"), "gs": ("gcsfs", "gcs"), "gcs": ("gcsfs", "gcs")}
_BAD_REQUESTS = ("TypeError", "ValueError", "ParamValidationError", "InvalidURL")  # by name: clients are optional


def redact(text: str) -> str:
    """The text without the passwords and signed queries that its URIs may carry."""
    text = re.sub(r"(?<=://)[^/\s:]*:(?!\d*/)\S*@", "", text)  # a secret key may hold a slash; a port is no secret
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(https?://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def is_local(uri: str) -> bool:
    return fsspec.core.split_protocol(uri)[0] in (None, "file", "local")


@dataclass(frozen=True)
class Location:
    """A file or folder, present or not. A missing or forbidden one raises the usual OSError."""

    filesystem: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    label: str
    """As the user wrote it, less any credentials."""
    prefix: str = field(default="", repr=False)
    """What a URI has before `path`: the protocol, and with some protocols a host."""

    @classmethod
    def of(cls, uri: str | os.PathLike[str], storage_options: dict[str, Any] | None = None) -> Self:
        uri = os.fspath(uri)
        if is_local(uri):
            return cls(LocalFileSystem(), LocalFileSystem._strip_protocol(uri), uri)
        protocol = fsspec.core.split_protocol(uri)[0]
        try:
            filesystem, path = fsspec.url_to_fs(uri, **_with_defaults(protocol, storage_options or {}))
        except ImportError as error:
            if protocol in _EXTRAS:
                module, extra = _EXTRAS[protocol]
                raise missing_extra(module, extra=extra, purpose=f"{protocol}://") from error
            raise InputError(f"{redact(uri)}: {error}") from error
        except (ValueError, TypeError) as error:
            raise InputError(redact(f"{uri}: {error}. Check the URI and the storage options.")) from None
        uri, path = uri.rstrip("/"), path.rstrip("/")
        return cls(filesystem, path, redact(uri), uri.removesuffix(path) if uri.endswith(path) else f"{protocol}://")

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=f"{self.path}/{name}", label=f"{self.label.rstrip('/')}/{name}")

    @property
    def name(self) -> str:
        return self.label.replace(os.sep, "/").rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> Self:
        return replace(self, path=self.path.rpartition("/")[0], label=os.path.dirname(self.label.rstrip("/")) or ".")

    @property
    def local(self) -> bool:
        return isinstance(self.filesystem, LocalFileSystem)

    def info(self) -> dict[str, Any]:
        """fsspec's record of it, with `type` ("file" or "directory") and `size`."""
        return self._retry("reach", lambda: self.filesystem.info(self.path))

    def exists(self) -> bool:
        # fsspec's own `exists` takes any failure for absence.
        try:
            self.info()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def files(self) -> list[Self]:
        """The files directly inside this folder, by name."""
        return [self / name for name, is_folder in self._entries() if not is_folder]

    def tree(self, enters: Callable[[str], bool], inside: str = "") -> dict[str, Self]:
        """The files under this folder by their paths from it, in the folders whose paths `enters` accepts."""
        found = {}
        for name, is_folder in self._entries():
            if not is_folder:
                found[inside + name] = self / name
            elif enters(inside + name):
                found |= (self / name).tree(enters, f"{inside}{name}/")
        return found

    def _entries(self) -> list[tuple[str, bool]]:
        entries = self._retry("list", lambda: self.filesystem.ls(self.path, detail=True))
        if [(entry["name"], entry["type"]) for entry in entries] == [(self.path, "file")]:
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), self.label)
        found = [(entry["name"].rpartition("/")[2], entry["type"] == "directory") for entry in entries]
        return sorted(entry for entry in found if entry[0])

    def matches(self) -> list[str]:
        """The URIs that this pattern matches, by name."""
        return [self.prefix + path for path in sorted(self._retry("list", lambda: self.filesystem.glob(self.path)))]

    def read(self, most: int | None = None) -> bytes:
        return self._retry("read", lambda: self.filesystem.cat_file(self.path, end=most))

    def write(self, content: bytes) -> None:
        """Replace the file in one step, so that a reader sees the old content or the new."""
        if not self.local:
            self._retry("write", lambda: self.filesystem.pipe_file(self.path, content))  # one PUT is atomic
            return
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        draft = f"{self.parent.path}/.{uuid.uuid4().hex}.part"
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

    def _retry(self, verb: str, action: Callable[[], T]) -> T:
        if self.local:
            return action()
        pauses = iter(PAUSES)
        while True:
            try:
                return action()
            except _LASTING:
                raise
            except Exception as error:  # each client has its own family of errors
                kind, reason = type(error).__name__, redact(" ".join(str(error).split())).rstrip(".")
                if kind in ("NoCredentialsError", "PartialCredentialsError", "DefaultCredentialsError"):
                    raise PermissionError(f"no credentials were found ({reason})") from None
                if kind in _BAD_REQUESTS:
                    raise InputError(f"{self.label}: {reason}. Check the URI and the storage options.") from None
                if (pause := next(pauses, None)) is None:
                    raise RunError(
                        f"Could not {verb} {self.label} in {len(PAUSES) + 1} tries: {reason}. "
                        "Check that the storage is up, then run the same command again."
                    ) from None
                time.sleep(pause)


def _with_defaults(protocol: str, storage_options: dict[str, Any]) -> dict[str, Any]:
    options = {"use_listings_cache": False, **storage_options}  # cached listings would hide other processes' writes
    if protocol in ("s3", "s3a"):
        # botocore's retries inside ours would take over a minute to say that the storage is down.
        configured = options.get("config_kwargs") or fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        options["config_kwargs"] = {"retries": {"total_max_attempts": 1}, **configured}
    return options
