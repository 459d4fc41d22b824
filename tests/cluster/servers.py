"""Real servers for the tests, on loopback: SeaweedFS for S3, and Ray from `ray start`."""

import itertools
import os
import random
import secrets
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import s3fs

from raybary.owners.ray_internals import token_errors

ROOT = Path(__file__).parents[2]
SCRIPTS = Path(sysconfig.get_path("scripts"))
# `ray start` lets a second node join only if it listens on every interface. This is `ray start`, kept on loopback.
RAY = """
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ray_constants.ENABLE_RAY_CLUSTER = True
services.get_node_ip_address = lambda *_: "127.0.0.1"
main()
"""
needs_tokens = pytest.mark.skipif(not token_errors(), reason="this Ray has no tokens")
_candidate_ports = itertools.count(random.randrange(11_000, 20_000))  # below those that the system hands out


def free_port():
    """A port that is free, as is the one 10,000 above it, where SeaweedFS puts gRPC."""
    for port in _candidate_ports:
        with suppress(OSError):
            socket.create_server(("127.0.0.1", port)).close()
            socket.create_server(("127.0.0.1", port + 10_000)).close()
            return port


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def quiet_home(folder):
    """The environment in which a Ray head asks no cloud metadata address and posts no report."""
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    return {"HOME": str(folder), "RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "disabled"}


class Server:
    """A process and its descendants, which end together, as on a machine that loses power."""

    def __init__(self, command, environment, folder):
        self.log = folder / f"{secrets.token_hex(4)}.log"
        with self.log.open("w") as log:
            self.process = psutil.Popen(
                list(map(str, command)), env=environment, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def wait_for(self, text):
        wait_until(lambda: text in self.log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log.read_text()
        return self

    def family(self):
        return [self.process, *self.process.children(recursive=True)] if self.process.poll() is None else []

    def kill(self):
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()


class ObjectStore:
    """SeaweedFS with one bucket. It keeps its data and its ports when it is stopped and started again."""

    bucket = "bucket"

    def __init__(self, folder):
        self.folder = folder
        self.ports = {f"-{service}.port": free_port() for service in ("s3", "master", "volume", "filer", "admin")}
        self.key, self.secret = secrets.token_hex(8), secrets.token_hex(16)
        self.endpoint = f"http://127.0.0.1:{self.ports['-s3.port']}"
        self.options = {"key": self.key, "secret": self.secret, "endpoint_url": self.endpoint}
        self.environment = {
            "AWS_ACCESS_KEY_ID": self.key,
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_ENDPOINT_URL": self.endpoint,
        }

    def start(self):
        command = [SCRIPTS / "weed", "mini", f"-dir={self.folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
        command += ["-master.telemetry=false", "-webdav=false", "-admin.ui=false"]
        command += ["-s3.port.iceberg=0", "-s3.port.lance=0", *(f"{flag}={port}" for flag, port in self.ports.items())]
        environment = {**os.environ, **self.environment, "S3_BUCKET": self.bucket, "HOME": str(self.folder)}
        self.server = Server(command, environment, self.folder).wait_for("All enabled components are running")
        wait_until(self._serves)

    def _serves(self):
        """SeaweedFS may say that it is ready some seconds before it finds its own data, and fail reads until then."""
        files, marker = s3fs.S3FileSystem(**self.options, skip_instance_cache=True), f"{self.bucket}/marker"
        with suppress(OSError):
            if not files.exists(marker):
                files.pipe(marker, secrets.token_bytes(8192))
            return bool(files.cat_file(marker))
        return False

    def stop(self):
        self.server.kill()

    @contextmanager
    def down(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def uri(self):
        """A folder that no other test uses."""
        return f"s3://{self.bucket}/{secrets.token_hex(4)}"


class Cluster:
    """A head with a token, and the worker nodes that are added to it. Nodes share no working folder with the tests."""

    def __init__(self, *, cpus, python=sys.executable, variables=None):
        self.scratch = tempfile.TemporaryDirectory(prefix="ray", dir="/tmp")  # sockets need a short path
        self.folder = Path(self.scratch.name)
        self.python, self.token, self.nodes = python, secrets.token_hex(16), []
        port, dashboard_port, client_port = free_port(), free_port(), free_port()
        self.address, self.dashboard = f"127.0.0.1:{port}", f"http://127.0.0.1:{dashboard_port}"
        self.environment = {**os.environ, **quiet_home(self.folder), "RAY_AUTH_TOKEN": self.token, **(variables or {})}
        self.environment |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "PYTHONUNBUFFERED": "1"}
        self.client_address = f"ray://127.0.0.1:{client_port}"
        # By default Ray takes 20 s to give up on a node.
        impatient = '{"health_check_initial_delay_ms": 0, "health_check_period_ms": 500}'
        ports = [f"--port={port}", f"--dashboard-port={dashboard_port}", f"--ray-client-server-port={client_port}"]
        self._start(cpus, "--head", *ports, f"--temp-dir={self.folder}", f"--system-config={impatient}")

    def add_node(self, *, cpus):
        if token_errors():
            return self._start(cpus, f"--address={self.address}")
        # Early releases of Ray attach a driver to any node that has the address in this file, even one to be killed.
        node = self._start(cpus, f"--address={self.address}", "--node-ip-address=127.0.0.2")
        (self.folder / "session_latest/node_ip_address.json").write_text('{"node_ip_address": "127.0.0.1"}')
        return node

    def actors(self, node=None):
        """The processes of raybary's actors."""
        found = []
        for process in (process for one in ([node] if node else self.nodes) for process in one.family()):
            with suppress(psutil.NoSuchProcess):
                found += [process] if "".join(process.cmdline()).startswith("ray::Host") else []
        return found

    def _start(self, cpus, *flags):
        command = [self.python, "-c", RAY, "start", "--block", f"--num-cpus={cpus}", *flags]
        command += ["--object-store-memory=200000000", "--min-worker-port=0", "--max-worker-port=0"]
        command += [f"--dashboard-agent-listen-port={free_port()}"]
        self.nodes.append(Server(command, self.environment, self.folder))
        return self.nodes[-1].wait_for("Ray runtime started")

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for node in reversed(self.nodes):
            node.kill()
        self.scratch.cleanup()
