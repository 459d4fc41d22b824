"""Finding the Ray cluster of a run. Importing this does not import Ray."""

import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

from raybary.errors import InputError
from raybary.owners import ray_internals
from raybary.owners.embedded import embedded_ray, environment
from raybary.storage.filesystem import redact

CONNECT_SECONDS = 5
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HTTP2_SETTINGS = b"\x04"  # the type of the frame with which a gRPC server, such as Ray's head, answers that
_CONNECTION = threading.RLock()  # a process has one connection to Ray, so runs that make their own take turns


def cluster_available(address: str | None) -> bool:
    """Whether there is a cluster to use without starting one. A Ray job has RAY_ADDRESS set."""
    ray = sys.modules.get("ray")
    return bool(address or os.environ.get("RAY_ADDRESS") or (ray and ray.is_initialized()))


@contextmanager
def connected(address: str | None, workers: int | None) -> Iterator[bool]:
    """Use the caller's `ray.init`, or the cluster at the address, or an embedded one. Yields whether it is embedded."""
    import ray

    with _CONNECTION:
        if not ray.is_initialized():
            address = address or os.environ.get("RAY_ADDRESS") or "local"
            with _without_side_effects(), embedded_ray(workers) if address == "local" else _joined(address):
                yield address == "local"
            return
    yield False


@contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    if address != "auto":
        _check_reachable(address)
    try:
        with ray_internals.single_attempt():
            ray.init(address, logging_level=logging.CRITICAL, log_to_driver=False)
    except ray_internals.token_errors():
        raise InputError(
            f"The Ray cluster at {address} did not accept this token. Set RAY_AUTH_TOKEN to the cluster's, "
            "or RAY_AUTH_MODE=disabled if it has none."
        ) from None
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Could not join the Ray cluster at {address}: {str(error.__cause__ or error).strip().rstrip('.')}. "
            "Run this on one of its nodes, with the same Ray and Python. From elsewhere, use `raybary submit`."
        ) from None
    else:
        yield
    finally:
        ray.shutdown()


def _check_reachable(address: str) -> None:
    """Check that a Ray head answers at the address. This takes seconds, whereas Ray takes minutes to give up."""
    if address.startswith(("http://", "https://")):
        raise InputError(
            f"{redact(address)} is the address of Ray's dashboard. Send the run there with `raybary submit`, "
            "give the head's own address (HEAD:6379), or choose the backend 'threads'."
        )
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f"{redact(address)!r} is not the address of a Ray cluster. Give HEAD:6379, or 'auto'.")
    try:
        with socket.create_connection((host, port), timeout=CONNECT_SECONDS) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                connection.sendall(_HTTP2_PREFACE)
                if connection.recv(4)[3:] != _HTTP2_SETTINGS:
                    raise ConnectionError("something else listens there")
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {redact(address)} ({error.strerror or error}). Check that it is up, "
            "and the address, which may come from RAY_ADDRESS. The head's port is usually 6379."
        ) from None


@contextmanager
def _without_side_effects() -> Iterator[None]:
    """Keep Ray from printing, and undo what `ray.init` does to the process."""
    with ExitStack() as stack:
        logger = logging.getLogger("ray")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        stack.enter_context(ray_internals.quiet())
        stack.enter_context(environment(PYTHONBREAKPOINT=os.environ.get("PYTHONBREAKPOINT")))
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
        yield
