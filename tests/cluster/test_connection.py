"""An address or a cluster that will not do gets a clear message, and never a wait without end."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import raybary
from raybary import InputError, RunError
from raybary.owners import capacity
from raybary.owners import cluster as connection
from tests.cluster.servers import free_port, needs_tokens

MEASURES = [np.eye(2)]


def test_an_address_where_nothing_listens(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match=r"No Ray cluster answers at 127\.0\.0\.1.*RAY_ADDRESS"):
        raybary.barycenter(MEASURES, 1)


def test_the_dashboards_port_in_place_of_the_heads(cluster):
    with pytest.raises(InputError, match="usually 6379"):
        raybary.barycenter(MEASURES, 1, address=cluster.dashboard.removeprefix("http://"))


def test_an_address_that_stays_silent(monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(InputError, match="timed out"):
        raybary.barycenter(MEASURES, 1, address=f"127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.parametrize(
    ("address", "message"), [("http://127.0.0.1:8265", "raybary submit"), ("127.0.0.1", "Give HEAD:6379")]
)
def test_an_address_of_the_wrong_kind(address, message):
    with pytest.raises(InputError, match=message):
        raybary.barycenter(MEASURES, 1, address=address)


@needs_tokens
def test_a_wrong_token(cluster, subsets):
    command = [sys.executable, "-m", "raybary", "supersample", subsets[0], "--size=1", f"--address={cluster.address}"]
    done = subprocess.run(command, env={**os.environ, "RAY_AUTH_TOKEN": "wrong"}, capture_output=True, text=True)
    assert done.returncode == 2
    assert "did not accept this token" in done.stderr.splitlines()[-1]


def test_a_cluster_with_no_cpus(cluster, monkeypatch):
    monkeypatch.setattr(capacity, "WAIT_FOR_CPUS_SECONDS", 0)
    monkeypatch.setattr(capacity, "_nodes", list)
    with pytest.raises(RunError, match="Start a worker node"):
        raybary.barycenter(MEASURES, 1, address=cluster.address)
