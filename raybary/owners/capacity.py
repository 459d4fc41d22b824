"""What a Ray cluster has to offer, and asking its autoscaler for more."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import ray

from raybary.errors import RunError
from raybary.owners import ray_internals
from raybary.owners.placement import Node

T = TypeVar("T")
WAIT_FOR_CPUS_SECONDS = 30
WAIT_FOR_AUTOSCALER_SECONDS = 1800
_WAIT_IF_UNKNOWN_SECONDS = 300
_REPORT_LAG_SECONDS = 0.3  # nodes report their free CPUs ten times a second


class Capacity:
    def __init__(self, wanted: int, say: Callable[[str], None]) -> None:
        """`wanted` is how many CPUs the run can use. A cluster that cannot scale is never asked for any."""
        self._wanted, self._say, self._requested, self.home = wanted, say, 0, _driver_node()

    def survey(self, held: int = 0) -> list[Node]:
        """The live nodes that have CPUs, once there is one. The run has reserved `held` of them."""
        started = coming = time.monotonic()
        if not (nodes := self.nodes(held)):
            self._say("Waiting for a node with CPUs")
        while not (nodes := nodes or self.nodes(held)):
            pending = _on_the_cluster(ray_internals.nodes_are_coming)
            if pending or (pending is None and time.monotonic() < started + _WAIT_IF_UNKNOWN_SECONDS):
                coming = time.monotonic()
            if time.monotonic() > min(coming + WAIT_FOR_CPUS_SECONDS, started + WAIT_FOR_AUTOSCALER_SECONDS):
                raise RunError(
                    f"No node of the Ray cluster has had a CPU for {time.monotonic() - started:,.0f} s. "
                    "Start a worker node, or check the autoscaler, and then run the same command again."
                )
            time.sleep(_REPORT_LAG_SECONDS)
        if all(node.free == node.cpus for node in nodes):
            return nodes
        time.sleep(_REPORT_LAG_SECONDS)  # the CPUs of actors that have just ended still show as taken
        return self.nodes(held) or nodes

    def nodes(self, held: int) -> list[Node]:
        """The live nodes that have CPUs now. If too few CPUs are free, the autoscaler is asked for more."""
        nodes = _nodes()
        if not self._requested and sum(node.free for node in nodes) + held < self._wanted:
            # A request is for the cluster's total, and so must cover the CPUs that others use.
            self._request(self._wanted + max(sum(node.cpus - node.free for node in nodes) - held, 0))
        return nodes

    def close(self) -> None:
        if self._requested and ray.is_initialized():
            self._request(0)

    def _request(self, cpus: int) -> None:
        self._requested = cpus
        with suppress(Exception):  # without an autoscaler, the run makes do with what there is
            _on_the_cluster(_request_cpus, cpus)


def _driver_node() -> str | None:
    return None if ray.util.client.ray.is_connected() else ray.get_runtime_context().get_node_id()


def _nodes() -> list[Node]:
    """A draining node still looks alive and free, but starts no actor."""
    available, draining = _on_the_cluster(ray_internals.node_states)
    members, home = ray.nodes(), _driver_node()
    if any(node["NodeID"] == home and not node["Alive"] for node in members):  # Ray would wait for ever
        raise RunError("The Ray node that this run was started on is gone. Run the same command again on the head.")
    live = (node for node in members if node["Alive"] and node["NodeID"] not in draining)
    cpus = {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in live}
    available = available or {}  # if it is unknown, actors reserve nothing, and so never wait
    return [Node(name, count, int(available.get(name, {}).get("CPU", 0))) for name, count in cpus.items() if count]


def _request_cpus(cpus: int) -> None:
    from ray.autoscaler.sdk import request_resources

    ray_internals.forget_autoscaler()
    request_resources(num_cpus=cpus)


def _on_the_cluster(function: Callable[..., T], *arguments: int) -> T:
    """With ray://, only the cluster's side can see its state."""
    if not ray.util.client.ray.is_connected():
        return function(*arguments)
    return ray.get(ray.remote(num_cpus=0)(lambda: function(*arguments)).remote())
