"""Ray's own autoscaler, on a cluster whose head has no CPU. Its local provider starts each node as a process."""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

import raybary
from raybary.owners.embedded import environment
from raybary.owners.ray_internals import forget_token
from tests.cluster.servers import RAY, ROOT, Server, free_port, quiet_home, wait_until

pytestmark = [pytest.mark.by_hand, pytest.mark.timeout(900)]
WORKER = {
    "resources": {"CPU": 1, "object_store_memory": 100_000_000},
    "node_config": {},
    "min_workers": 0,
    "max_workers": 3,
}


def configuration():
    import ray
    import yaml

    example = yaml.safe_load(
        (Path(ray.__file__).parent / "autoscaler/_private/fake_multi_node/example.yaml").read_text()
    )
    head = {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0}
    return example | {"available_node_types": {"ray.head.default": head, "worker": WORKER}, "idle_timeout_minutes": 0.1}


@pytest.mark.parametrize("version", [1, 2])
def test_a_cluster_scales_from_zero_and_back(subsets, kernels, version):
    import ray

    with tempfile.TemporaryDirectory(dir="/tmp") as name, environment(RAY_AUTH_MODE="disabled"):
        folder, port = Path(name), free_port()
        (folder / "cluster.yaml").write_text(json.dumps(configuration()))
        variables = {**os.environ, **quiet_home(folder), **kernels, "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
        variables |= {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_TMPDIR": name}
        variables |= {"RAY_enable_autoscaler_v2": str(version - 1), "RAY_CLOUD_INSTANCE_ID": "f" * 51 + "00000"}
        variables |= {"RAY_OVERRIDE_NODE_ID_FOR_TESTING": "f" * 51 + "00000"}
        flags = [
            "--head",
            "--block",
            "--num-cpus=0",
            "--port=6379",
            f"--dashboard-port={port}",
            "--autoscaling-config=cluster.yaml",
        ]
        head = Server([sys.executable, "-c", RAY, "start", *flags], variables, folder)
        try:
            head.wait_for("Ray runtime started")
            forget_token()
            ray.init("127.0.0.1:6379")

            def busy():
                return ray.cluster_resources().get("CPU", 0) - ray.available_resources().get("CPU", 0)

            def linger(record):  # until the run has taken in the two nodes that it can use
                most.append(busy())
                time.sleep(0 if max(most) == 2 else 3)

            most, settings = [], {"size": 60, "iterations": 20, "tolerance": 0}
            result = raybary.barycenter(subsets, **settings, workers=2, callback=linger)
            assert max(most) == ray.cluster_resources()["CPU"] == 2
            assert np.array_equal(result.points, raybary.barycenter(subsets, **settings, backend="threads").points)
            wait_until(lambda: not ray.cluster_resources().get("CPU"))  # only if the request was withdrawn
        finally:
            ray.shutdown()
            head.kill()
