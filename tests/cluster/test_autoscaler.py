"""Ray's own autoscaler, on a cluster whose head has no CPU. Its local provider starts each node as a process."""

import json
import os
import secrets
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


HEAD_ID = "f" * 51 + "00000"  # as the provider expects it
HEAD = {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0}
# Under its own type, the provider wants a file of defaults that Ray's wheel lacks.
PROVIDER = {"type": "external", "module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"}
PROVIDER |= {"use_node_id_as_ip": True, "disable_node_updaters": True}
PROVIDER |= {"disable_launch_config_check": True, "launch_multiple": True, "head_node_id": HEAD_ID}
CONFIGURATION = {
    "cluster_name": "local",
    "provider": PROVIDER,
    "available_node_types": {"ray.head.default": HEAD, "worker": WORKER},
    "head_node_type": "ray.head.default",
    "max_workers": 3,
    "idle_timeout_minutes": 0.1,
    "upscaling_speed": 1.0,
    "file_mounts_sync_continuously": False,
    **{name: {} for name in ("auth", "docker", "file_mounts")},
    **{f"{name}_commands": [] for name in ("initialization", "setup", "head_setup", "worker_setup")},
    **{name: [] for name in ("head_start_ray_commands", "worker_start_ray_commands", "cluster_synced_files")},
}


@pytest.mark.parametrize("version", [1, 2])
def test_a_cluster_scales_from_zero_and_back(subsets, kernels, version):
    import ray

    with tempfile.TemporaryDirectory(dir="/tmp") as name, environment(RAY_AUTH_TOKEN=secrets.token_hex(16)):
        folder, port = Path(name), 6379  # where the provider's nodes look
        (folder / "cluster.yaml").write_text(json.dumps(CONFIGURATION))
        variables = {**os.environ, **quiet_home(folder), **kernels, "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
        variables |= {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_TMPDIR": name}
        variables |= {"RAY_enable_autoscaler_v2": str(version - 1), "RAY_CLOUD_INSTANCE_ID": HEAD_ID}
        variables |= {"RAY_OVERRIDE_NODE_ID_FOR_TESTING": HEAD_ID}
        flags = [
            "--head",
            "--block",
            "--num-cpus=0",
            f"--port={port}",
            f"--dashboard-port={free_port()}",
            "--autoscaling-config=cluster.yaml",
        ]
        flags += ["--min-worker-port=0", "--max-worker-port=0"]
        head = Server([sys.executable, "-c", RAY, "start", *flags], variables, folder)
        try:
            head.wait_for("Ray runtime started")
            forget_token()
            ray.init(f"127.0.0.1:{port}")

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
