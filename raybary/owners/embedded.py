"""A Ray that lives for one run. It listens on loopback, asks nothing of the network and leaves nothing behind."""

import os
import secrets
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_LONGEST_TEMPORARY_FOLDER = 20  # Ray adds some 80 characters for its sockets, whose paths may have 103


@contextmanager
def embedded_ray(workers: int | None) -> Iterator[None]:
    """Start Ray's processes, and end them on the way out. If the driver is killed, the kernel or Ray's reaper does."""
    import ray
    from ray._private import node, ray_constants, utils
    from ray._raylet import AuthenticationTokenLoader
    from ray.job_config import JobConfig

    cpus = max(1, int(utils.get_num_cpus()))
    if hasattr(os, "sched_getaffinity"):
        cpus = min(cpus, len(os.sched_getaffinity(0)))
    short = len(tempfile.gettempdir()) <= _LONGEST_TEMPORARY_FOLDER or os.name == "nt"
    forget_token = AuthenticationTokenLoader.instance().reset_cache

    with ExitStack() as stack:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="ray", dir=None if short else "/tmp", ignore_cleanup_errors=True)
        )
        stack.enter_context(
            environment(
                RAY_AUTH_TOKEN=secrets.token_hex(32),  # or Ray would write one to ~/.ray
                RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # on every system, this means loopback only
                RAY_USAGE_STATS_ENABLED="0",
            )
        )
        stack.enter_context(replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))  # was read at import
        stack.enter_context(replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        # Even with no dashboard, the API server starts, only to ask cloud metadata addresses which cloud this is.
        # The two monitors would only slow the start: nothing here scales, and no log is shown.
        for service in ("start_api_server", "start_monitor", "start_log_monitor"):
            stack.enter_context(replaced(node.Node, service, lambda *_, **__: None))
        forget_token()
        stack.callback(forget_token)
        stack.callback(_stop)
        with _interrupts_deferred():  # Ray cannot shut down what it has half started
            ray.init(
                "local",
                num_cpus=min(workers or cpus, cpus),
                include_dashboard=False,
                job_config=JobConfig(_py_driver_sys_path=[os.path.abspath(path) for path in sys.path]),
                logging_level="CRITICAL",
                log_to_driver=False,
                _temp_dir=folder,
            )
        yield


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


def _stop() -> None:
    import psutil  # Ray brings its own
    import ray

    with _interrupts_deferred():
        # Ray ends the processes that it started, and leaves theirs to notice some seconds later.
        node = ray._private.worker._global_node
        started = [info.process.pid for infos in node.all_processes.values() for info in infos] if node else []
        children = [child for child in psutil.Process().children() if child.pid in started]
        descendants = [descendant for child in children for descendant in child.children(recursive=True)]
        ray.shutdown(wait_for_processes=True)
        for descendant in descendants:
            with suppress(psutil.NoSuchProcess):
                descendant.kill()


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
