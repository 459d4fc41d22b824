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

_LONGEST_TEMPORARY_FOLDER = 20  # Ray adds some 80 characters for its sockets, whose paths may have 103


@contextmanager
def embedded_ray(workers: int | None) -> Iterator[None]:
    import ray
    from ray.job_config import JobConfig

    short = len(tempfile.gettempdir()) <= _LONGEST_TEMPORARY_FOLDER or os.name == "nt"
    folder = tempfile.mkdtemp(prefix="ray", dir=None if short else "/tmp")
    with _private(), _janitor(folder) as janitor:
        try:
            with _interrupts_deferred():  # Ray cannot shut down what it has half started
                ray.init(
                    "local",
                    num_cpus=_cpus(workers),
                    include_dashboard=False,
                    job_config=JobConfig(_py_driver_sys_path=[os.path.abspath(path) for path in sys.path]),
                    logging_level=logging.CRITICAL,
                    log_to_driver=False,
                    _temp_dir=folder,
                )
                _report_processes(janitor)
            yield
        finally:
            with _interrupts_deferred():
                _report_processes(janitor)
                ray.shutdown(wait_for_processes=True)


@contextmanager
def replaced(holder: object, name: str, value: object) -> Iterator[None]:
    """Set an attribute for a while. Ray has no option for some of what a library needs from it."""
    original = getattr(holder, name)
    setattr(holder, name, value)
    try:
        yield
    finally:
        setattr(holder, name, original)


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


@contextmanager
def _private() -> Iterator[None]:
    """The settings that keep Ray to this machine and out of the user's home."""
    from ray._private import node, ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    with ExitStack() as stack:
        token = secrets.token_hex(32)  # or Ray would write one to ~/.ray
        stack.enter_context(environment(RAY_AUTH_TOKEN=token, RAY_USAGE_STATS_ENABLED="0"))
        # On every system, this variable means loopback only. This process has read it already, when it imported Ray.
        stack.enter_context(environment(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"))
        stack.enter_context(replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))
        stack.enter_context(replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        # Even with no dashboard, the API server starts, only to ask cloud metadata addresses which cloud this is.
        # The two monitors would only slow the start: nothing here scales, and no log is shown.
        for service in ("start_api_server", "start_monitor", "start_log_monitor"):
            stack.enter_context(replaced(node.Node, service, lambda *_, **__: None))
        AuthenticationTokenLoader.instance().reset_cache()
        stack.callback(AuthenticationTokenLoader.instance().reset_cache)
        yield


def _cpus(workers: int | None) -> int:
    from ray._private.utils import get_num_cpus

    from raybary.owners.threads import available_cores

    quota = max(1, int(get_num_cpus()))  # Ray sees a container's quota, but not the process's affinity
    return min(quota, available_cores(), workers or quota)


def _janitor(folder: str) -> subprocess.Popen[bytes]:
    import psutil  # Ray brings its own, in a folder that it puts on the path

    return subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("janitor.py")), folder],
        stdin=subprocess.PIPE,
        bufsize=0,
        env={**os.environ, "PYTHONPATH": str(Path(psutil.__file__).parents[1])},
        start_new_session=True,  # out of reach of the terminal's signals
    )


def _report_processes(janitor: subprocess.Popen[bytes]) -> None:
    """Ray ends only the processes that it started itself, and leaves theirs to notice."""
    import psutil
    from ray._private import worker

    if worker._global_node is None:
        return
    for started in (info.process for group in worker._global_node.all_processes.values() for info in group):
        with suppress(psutil.NoSuchProcess, BrokenPipeError):
            for process in psutil.Process(started.pid).children(recursive=True):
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
