"""A head, two workers and S3 as separate hosts: each has its own network and /tmp, and nothing leads outside."""

import os
import secrets
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest

import raybary
from tests.cluster.servers import ROOT, SCRIPTS, Server, wait_until

pytestmark = [pytest.mark.by_hand, pytest.mark.timeout(900)]
HEAD, FIRST, SECOND, STORAGE = (f"10.213.0.{number}" for number in (1, 2, 3, 4))
SETTINGS = {"size": 60, "iterations": 6, "tolerance": 0}
KEYS = {"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": secrets.token_hex(8), "S3_BUCKET": "bucket"}
DRIVER = f"""
import sys, numpy as np, raybary
from raybary.storage.filesystem import Location

for index in range(4):
    draws = np.random.default_rng(index).gamma(5, size=(500, 2))
    Location.of(f"s3://bucket/in/{{index}}.csv").write("\\n".join(f"{{x}},{{y}}" for x, y in draws).encode())

def pause(record, rounds=[]):
    rounds.append(record)
    if len(rounds) == 8:
        print("ready", flush=True)
        sys.stdin.readline()

raybary.barycenter("s3://bucket/in/*.csv", **{SETTINGS}, address="{HEAD}:6379", out="s3://bucket/run", callback=pause)
print(raybary.load("s3://bucket/run").points.tobytes().hex())
"""


class Host:
    """Namespaces that last as long as one idle process."""

    def __init__(self, stack, folder, environment):
        self.stack, self.folder, self.environment = stack, folder, environment
        script = "mount -t tmpfs none /tmp && mount -t tmpfs none /dev/shm && ip link set lo up"
        script += " && echo {} > /tmp/ray_bootstrap_config.yaml"
        self.idle = Server(
            ["unshare", "--net", "--mount", "sh", "-c", f"{script} && echo up && exec sleep 900"], environment, folder
        )
        stack.callback(self.idle.kill)
        self.pid = self.idle.wait_for("up").process.pid

    def inside(self, *command):
        return ["nsenter", f"--target={self.pid}", "--net", "--mount", "--wd=/", *map(str, command)]

    def ip(self, words):
        subprocess.run(self.inside("ip", *words.split()), check=True)

    def serve(self, *command, until):
        server = Server(self.inside(*command), self.environment, self.folder)
        self.stack.callback(server.kill)
        return server.wait_for(until)


def test_a_host_that_is_cut_off_in_mid_run_is_done_without(tmp_path, kernels):
    environment = {**os.environ, **kernels, **KEYS, "HOME": "/tmp", "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
    environment |= {"RAY_AUTH_TOKEN": secrets.token_hex(16), "AWS_ENDPOINT_URL": f"http://{STORAGE}:8333"}
    environment |= {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled",
    }
    with ExitStack() as stack:
        switch, hosts = Host(stack, tmp_path, environment), {}
        switch.ip("link add switch up type bridge")
        for address in (HEAD, FIRST, SECOND, STORAGE):
            host = hosts[address] = Host(stack, tmp_path, environment)
            switch.ip(f"link add port{address[-1]} up master switch type veth peer name eth0 netns {host.pid}")
            host.ip(f"address add {address}/24 dev eth0")
            host.ip("link set eth0 up")

        weed = [SCRIPTS / "weed", "mini", "-dir=/tmp", f"-ip={STORAGE}", "-master.telemetry=false", "-admin.ui=false"]
        hosts[STORAGE].serve(*weed, "-webdav=false", until="All enabled components are running")
        nodes = {}
        for address, role in (
            (HEAD, ["--head", "--num-cpus=0"]),
            *((one, [f"--address={HEAD}:6379", "--num-cpus=1"]) for one in (FIRST, SECOND)),
        ):
            start = [
                SCRIPTS / "ray",
                "start",
                "--block",
                f"--node-ip-address={address}",
                "--object-store-memory=200000000",
            ]
            nodes[address] = hosts[address].serve(*start, *role, until="Ray runtime started")
        time.sleep(2)  # for the head to hear of both workers' CPUs

        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        driver = subprocess.Popen(hosts[HEAD].inside(sys.executable, "-c", DRIVER), env=environment, **pipes)
        stack.callback(driver.kill)
        assert driver.stdout.readline() == "ready\n"
        wait_until(lambda: any("".join(one.cmdline()).startswith("ray::Host") for one in nodes[SECOND].family()), 5)
        switch.ip(f"link set port{SECOND[-1]} down")
        printed = driver.communicate("go\n")[0]

    measures = [np.random.default_rng(index).gamma(5, size=(500, 2)) for index in range(4)]
    assert printed.strip() == raybary.barycenter(measures, **SETTINGS, backend="threads").points.tobytes().hex()
