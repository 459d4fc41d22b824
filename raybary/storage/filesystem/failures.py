"""Which storage failures are permanent, and which are transient. Each client reports them in its own way."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from raybary.errors import InputError, RunError
from raybary.storage.filesystem.uris import redact

T = TypeVar("T")
PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0)  # seconds between tries
_PERMANENT = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError)
_TRANSIENT_STATUSES = (408, 409, 425, 429)
# S3 sends these as 400.
_TRANSIENT_CODES = ("RequestTimeout", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch")
# By name, since the clients are optional.
_BAD_REQUESTS = ("TypeError", "ValueError", "ParamValidationError", "InvalidURL", "BadZipFile", "NotImplementedError")
_NO_CREDENTIALS = ("NoCredentialsError", "PartialCredentialsError", "DefaultCredentialsError")
_REFUSED = ("AuthenticationException", "BadHostKeyException", "RefreshError", "ClientAuthenticationError")
_REFUSED += ("UnauthorizedSSOTokenError", "TokenRetrievalError", "SSOTokenLoadError", "ProfileNotFound")  # type: ignore[assignment]
_NO_CONNECTION = ("ClientConnectionError", "ConnectionError", "TimeoutError")


def retried(verb: str, label: str, action: Callable[[], T]) -> T:
    """A permanent failure raises an OSError or InputError at once. Others are retried, and then raise a RunError."""
    pauses = iter(PAUSES)
    while True:
        try:
            return action()
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            if (permanent := _permanent(error, label)) is not None:
                raise permanent from None
            if (pause := next(pauses, None)) is None:
                raise RunError(
                    f"Could not {verb} {label} in {len(PAUSES) + 1} tries: {_reason(error)}. "
                    "Check that the storage is up, then run the same command again."
                ) from None
            time.sleep(pause)


def _permanent(error: Exception, label: str) -> Exception | None:
    """The server's status comes first: fsspec's HTTP client reports every failure as a missing file."""
    chain: list[BaseException] = [error]
    while chain[-1].__cause__ is not None:
        chain.append(chain[-1].__cause__)
    kinds, reason = {kind.__name__ for cause in chain for kind in type(cause).__mro__}, _reason(error)
    status = next(filter(None, map(_status, chain)), 403 if reason.startswith("Forbidden") else None)  # as gcsfs has it
    if status is not None and status not in (404, 410):
        if status >= 500 or status in _TRANSIENT_STATUSES or any(code in str(chain[-1]) for code in _TRANSIENT_CODES):
            return None
        if status in (401, 403) or isinstance(error, PermissionError):
            return PermissionError(errno.EACCES, reason)
        return OSError(errno.EINVAL, f"the storage refused the request ({reason})")
    if kinds.intersection(_NO_CREDENTIALS):
        return PermissionError(errno.EACCES, f"no credentials were found ({reason})")
    if kinds.intersection(_REFUSED):
        return PermissionError(errno.EACCES, reason)
    if isinstance(error, _PERMANENT):
        return None if isinstance(error, FileNotFoundError) and kinds.intersection(_NO_CONNECTION) else error
    if type(error).__name__ in _BAD_REQUESTS:
        return InputError(f"{label}: {reason}. Check the URI and the storage options.")
    return None


def _status(error: BaseException) -> int | None:
    """As botocore, aiohttp, Azure's client and gcsfs give it."""
    response = getattr(error, "response", None)
    statuses = [response.get("ResponseMetadata", {}).get("HTTPStatusCode")] if isinstance(response, dict) else []
    statuses += [getattr(error, name, None) for name in ("status", "status_code")]
    statuses += [getattr(error, "code", None)] if type(error).__name__ == "HttpError" else []
    return next((int(status) for status in statuses if isinstance(status, int) and 300 <= status < 600), None)


def _reason(error: Exception) -> str:
    origin = error.__cause__ if isinstance(error, FileNotFoundError) and error.__cause__ else error
    message = str(getattr(origin, "strerror", None) or origin)
    return redact(" ".join(message.split())).rstrip(".") or type(origin).__name__
