"""A Ray that lives for one run. It listens on loopback, asks nothing of the network and leaves nothing behind."""

import logging
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, cast

from raybary.errors import RunError
from raybary.owners import ray_internals

START_TRIES = 3
_LONGEST_TEMPORARY_FOLDER = 20  # Ray adds some 80 characters for its sockets, whose paths may have 103


@contextmanager
def embedded_ray(workers: int | None) -> Iterator[None]:
    token = secrets.token_hex(32)  # or Ray would write one to ~/.ray
    # On every system, the last variable means loopback only.
    private = environment(RAY_AUTH_TOKEN=token, RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    with private, ray_internals.on_loopback(), ExitStack() as stack:
        for tries in range(1, START_TRIES + 1):
            try:
                stack.enter_context(_started(workers))
                break
            except Exception as error:  # when its processes are slow to start, Ray raises a bare Exception
                if tries == START_TRIES:
                    reason = str(error).strip().partition("\n")[0].rstrip(".")
                    raise RunError(
                        f"Ray did not start in {tries} tries: {reason}. The machine may be too busy or short of "
                        "memory. Try again later, or choose the backend 'threads'."
                    ) from None
        yield


@contextmanager
def _started(workers: int | None) -> Iterator[None]:
    import ray

    from raybary.owners.threads import available_cores

    quota = ray_internals.container_cpus() or available_cores()  # Ray sees a container's, but not the affinity
    with _janitor(folder := _scratch_folder()) as janitor:
        try:
            with _interrupts_deferred():  # Ray cannot shut down what it has half started
                ray.init(
                    "local",
                    num_cpus=min(quota, available_cores(), workers or quota),
                    include_dashboard=False,
                    logging_level=logging.CRITICAL,
                    log_to_driver=False,
                    **ray_internals.start_options(folder),
                )
                _report_processes(janitor, folder)
            yield
        finally:
            with _interrupts_deferred():
                _report_processes(janitor, folder)
                ray.shutdown()


@contextmanager
def environment(**variables: str | None) -> Iterator[None]:
    """Set environment variables for a while. None unsets one."""

    def update(values: dict[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    original = {name: os.environ.get(name) for name in variables}
    update(variables)
    try:
        yield
    finally:
        update(original)


def _scratch_folder() -> str:
    """A container with a read-only root may have only its shared memory to write to."""
    bases = ["/tmp", "/dev/shm"]
    with suppress(OSError):
        if len(usual := tempfile.gettempdir()) <= _LONGEST_TEMPORARY_FOLDER or os.name == "nt":
            bases.insert(0, usual)
    for base in bases:
        with suppress(OSError):
            return tempfile.mkdtemp(prefix="ray", dir=base)
    raise OSError("there is no temporary folder that it may write to. Set TMPDIR to one with a short path")


def _janitor(folder: str) -> subprocess.Popen[bytes]:
    import psutil  # Ray brings its own, in a folder that it puts on the path

    return subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("janitor.py")), folder],
        stdin=subprocess.PIPE,
        bufsize=0,
        env={**os.environ, "PYTHONPATH": str(Path(psutil.__file__).parents[1])},
        start_new_session=True,  # out of reach of the terminal's signals
    )


def _report_processes(janitor: subprocess.Popen[bytes], folder: str) -> None:
    """Ray leaves its processes' children to notice its end, and forgets those of a start that failed."""
    import psutil

    for child in psutil.Process().children():
        with suppress(psutil.Error, BrokenPipeError):
            if child.pid != janitor.pid and any(folder in word for word in child.cmdline()):
                for process in (child, *child.children(recursive=True)):
                    cast(IO[bytes], janitor.stdin).write(b"%d\n" % process.pid)


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupts: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupts:
            signal.raise_signal(signal.SIGINT)
