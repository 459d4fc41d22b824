"""Every private name of Ray's that raybary uses, each for want of a public option.

Any of them may be missing from some release. Then its caller does without, unless that would be unsafe.
"""

import importlib
import json
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import reduce
from typing import Any

from raybary.errors import RunError

_CONSTANTS, _NODE = "ray._private.ray_constants", "ray._private.node"


def find(module: str, name: str) -> Any:
    """None if this Ray lacks it. `name` may have dots."""
    try:
        return reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


@contextmanager
def replaced(module: str, name: str, value: object) -> Iterator[bool]:
    """Set an attribute for a while, and say whether there was one."""
    if (original := find(module, name)) is None:
        yield False
        return
    path, _, last = name.rpartition(".")
    holder = find(module, path) if path else importlib.import_module(module)
    setattr(holder, last, value)
    try:
        yield True
    finally:
        setattr(holder, last, original)


@contextmanager
def on_loopback() -> Iterator[None]:
    """While a Ray starts in this process, keep it to this machine."""
    with ExitStack() as stack:
        # This process read the variable for loopback when it imported Ray.
        local = stack.enter_context(replaced(_CONSTANTS, "ENABLE_RAY_CLUSTER", False))
        # Even with no dashboard, the API server starts, only to ask cloud metadata addresses which cloud this is.
        if not (stack.enter_context(replaced(_NODE, "Node.start_api_server", _nothing)) and local):
            raise RunError(
                f"raybary cannot keep Ray {find('ray', '__version__')} to this machine, so it does not start one. Call "
                "ray.init() yourself first, give a cluster's address, or choose the backend 'threads'."
            )
        stack.enter_context(replaced(_CONSTANTS, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        for service in ("start_monitor", "start_log_monitor"):  # nothing here scales, and no log is shown
            stack.enter_context(replaced(_NODE, f"Node.{service}", _nothing))
        forget_token()
        stack.callback(forget_token)
        yield


@contextmanager
def quiet() -> Iterator[None]:
    with (
        replaced("ray._private.worker", "print_to_stdstream", _nothing),  # news of a lost actor ignores the log level
        replaced("ray._private.utils", "get_entrypoint_name", lambda: "raybary"),  # a command line may hold a secret
    ):
        yield


def single_attempt() -> AbstractContextManager[bool]:
    """Try only once to join a cluster: Ray's twenty tries take minutes."""
    return replaced(_CONSTANTS, "NUM_REDIS_GET_RETRIES", 1)


def forget_token() -> None:
    """Have Ray read RAY_AUTH_TOKEN again. Before 2.52 it has no tokens."""
    if loader := find("ray._raylet", "AuthenticationTokenLoader"):
        loader.instance().reset_cache()


def token_errors() -> tuple[type[Exception], ...]:
    return (error,) if (error := find("ray.exceptions", "AuthenticationError")) else ()


def container_cpus() -> int | None:
    count = find("ray._private.utils", "get_num_cpus")
    return max(1, int(count())) if count else None


def setup_hook_variable() -> str:
    return str(find(_CONSTANTS, "WORKER_PROCESS_SETUP_HOOK_ENV_VAR") or "__RAY_WORKER_PROCESS_SETUP_HOOK_ENV_VAR")


def pinned_to(node: str) -> tuple[Any, bool]:
    """A strategy for an actor on this node, and whether it fails when others have taken the CPUs, rather than wait."""
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    try:
        return NodeAffinitySchedulingStrategy(node, soft=False, _fail_on_unavailable=True), True
    except TypeError:
        return NodeAffinitySchedulingStrategy(node, soft=False), False


def start_options(folder: str) -> dict[str, Any]:
    """For `ray.init`: the folder of its files, and this process's `sys.path` for its actors."""
    from ray.job_config import JobConfig

    options: dict[str, Any] = {"_temp_dir": folder}
    with suppress(TypeError):
        options["job_config"] = JobConfig(_py_driver_sys_path=[os.path.abspath(path) for path in sys.path])
    return options


def node_states() -> tuple[dict[str, dict[str, float]] | None, set[str]]:
    """Each node's free resources if they can be seen, and the nodes that are draining."""
    available = find("ray._private.state", "available_resources_per_node")
    draining = find("ray._private.state", "state.get_draining_nodes")
    return available() if available else None, set(draining()) if draining else set()


def forget_autoscaler() -> None:
    """Ray remembers which autoscaler this process's first cluster had, and would send requests to that kind."""
    with suppress(Exception):
        find("ray.autoscaler.v2.utils", "is_autoscaler_v2")(fetch_from_server=True)


def nodes_are_coming() -> bool | None:
    """Whether an autoscaler is starting nodes, or None if that cannot be told."""
    with suppress(Exception):  # its reports change their form from release to release
        if find("ray.autoscaler.v2.utils", "is_autoscaler_v2")():
            address = find("ray", "get_runtime_context")().gcs_address
            status = find("ray.autoscaler.v2.sdk", "get_cluster_status")(address)
            return bool(status.pending_nodes or status.pending_launches)
        status = find("ray.experimental.internal_kv", "_internal_kv_get")("__autoscaling_status")
        report = json.loads(status or "{}").get("autoscaler_report") or {}
        return bool(report.get("pending_nodes") or report.get("pending_launches"))
    return None


def _nothing(*_: object, **__: object) -> None:
    pass
