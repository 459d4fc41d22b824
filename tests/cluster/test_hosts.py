"""A head, two workers and S3 as separate hosts: each has its own network and /tmp, and nothing leads outside."""

import hashlib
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
DELAY_SECONDS = 0.002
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
FIT = """
import numpy as np, numpyro, pandas, raybary
from numpyro import distributions as dist

def schools(data):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(2))
    z = numpyro.sample("z", dist.Normal().expand([data["school"].nunique()]))
    numpyro.sample("y", dist.Normal(mu + tau * z[data["school"].to_numpy()]), obs=data["y"].to_numpy())

rng, school = np.random.default_rng(0), np.arange(2000) % 400
table = pandas.DataFrame({"school": school, "y": rng.normal(rng.normal(1, 0.7, 400)[school])})
fit = lambda data, **run: raybary.fit(raybary.Model.from_numpyro(schools), data, parts=4, **run).draws
"""
FITTING_DRIVER = f"""{FIT}
import hashlib, sys
from raybary.interface.api.run import Run

def pausing(run, name, chains, remember=Run.remember):
    if chains.rounds > 300:
        Run.remember = remember
        print("ready", flush=True)
        sys.stdin.readline()
    remember(run, name, chains)

Run.remember = pausing
table.to_parquet("s3://bucket/schools.parquet")
print(hashlib.sha256(fit("s3://bucket/schools.parquet", address="{HEAD}:6379", out="s3://bucket/run")).hexdigest())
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


def with_a_host_cut_off(script, tmp_path, kernels):
    """What the driver's script prints after it has said that it is ready."""
    environment = {**os.environ, **kernels, **KEYS, "HOME": "/tmp", "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
    environment |= {"RAY_AUTH_TOKEN": secrets.token_hex(16), "AWS_ENDPOINT_URL": f"http://{STORAGE}:8333"}
    environment |= {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled",
    }
    with ExitStack() as stack:
        switch, hosts = Host(stack, tmp_path, environment), {}
        for address in (HEAD, FIRST, SECOND, STORAGE):
            host = hosts[address] = Host(stack, tmp_path, environment)
            switch.ip(f"link add port{address[-1]} up type veth peer name eth0 netns {host.pid}")
            host.ip(f"address add {address}/24 dev eth0")
            host.ip("link set eth0 up")
        ports = [f"port{address[-1]}" for address in hosts]
        switch.serve(sys.executable, ROOT / "tests/cluster/slow_switch.py", DELAY_SECONDS, *ports, until="switching")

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
        driver = subprocess.Popen(hosts[HEAD].inside(sys.executable, "-c", script), env=environment, **pipes)
        stack.callback(driver.kill)
        assert driver.stdout.readline() == "ready\n"
        wait_until(lambda: any("".join(one.cmdline()).startswith("ray::Host") for one in nodes[SECOND].family()), 5)
        switch.ip(f"link set port{SECOND[-1]} down")
        return driver.communicate("go\n")[0]


def test_a_host_that_is_cut_off_in_mid_run_is_done_without(tmp_path, kernels):
    printed = with_a_host_cut_off(DRIVER, tmp_path, kernels)
    measures = [np.random.default_rng(index).gamma(5, size=(500, 2)) for index in range(4)]
    assert printed.strip() == raybary.barycenter(measures, **SETTINGS, backend="threads").points.tobytes().hex()


def test_a_hierarchical_fit_outlasts_it_too(tmp_path, kernels):
    printed = with_a_host_cut_off(FITTING_DRIVER, tmp_path, kernels)
    exec(FIT, names := {})
    assert printed.strip() == hashlib.sha256(names["fit"](names["table"], backend="threads")).hexdigest()
