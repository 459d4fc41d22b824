"""The embedded Ray, as a user who has set nothing up meets it."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

import raybary
from tests.cluster.servers import ROOT, alive, wait_until

# Every Python process notes where it connects to, and is stopped if that is not this machine.
WATCHMAN = """
import os, sys

def watch(event, arguments):
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if host not in ("127.0.0.1", "::1", "localhost", None):
        note(f"outside {host}")
        raise OSError("no way out")

def note(line):
    with open(os.environ["WATCH_LOG"], "a") as log:
        print(line, file=log)

note("watching")
sys.addaudithook(watch)
"""

SCRIPT = """
import json, os, pathlib, signal, sys
import numpy as np, psutil, raybary, shapes

def ring(rng, count):
    angles = rng.uniform(0, 2 * np.pi, count)
    return np.c_[np.cos(angles), np.sin(angles)]

def with_credentials():
    assert pathlib.Path("~/.aws/credentials").expanduser().exists() and os.environ["AWS_PROFILE"] == "mine"
    print("a sampler's chatter")
    return np.eye(2)

def look_around(record):
    family = psutil.Process().children(recursive=True)
    seen["processes"] = [process.pid for process in family]
    sockets = [one for process in [psutil.Process(), *family] for one in process.net_connections()]
    seen["hosts"] = sorted({end.ip for one in sockets for end in (one.laddr, one.raddr) if end})

measures = [ring, shapes.square, lambda rng, count: rng.normal(size=(count, 2))]
assert raybary.barycenter([np.eye(2)], 1) and "ray" not in sys.modules
import ray  # which sets a variable of its own
seen, environment = {}, dict(os.environ)
on_ray = raybary.barycenter([*measures, raybary.Deferred(with_credentials)], 9, backend="ray", callback=look_around)
on_threads = raybary.barycenter([*measures, np.eye(2)], 9)
seen["same bits"] = np.array_equal(on_ray.points, on_threads.points)
seen["changed"] = sorted({name for name, _ in environment.items() ^ os.environ.items()})
seen["handlers"] = list(map(signal.getsignal, [signal.SIGTERM, signal.SIGINT])) == [0, signal.default_int_handler]
pathlib.Path("seen.json").write_text(json.dumps(seen))
"""

ENDLESS = """
import pathlib, time, raybary

def endless():
    pathlib.Path("working").touch()
    time.sleep(3600)

try:
    raybary.barycenter([raybary.Deferred(endless)], 1, backend="ray")
except KeyboardInterrupt:  # as in a notebook, the process goes on
    pathlib.Path("interrupted").touch()
    time.sleep(3600)
"""


@pytest.fixture
def user(tmp_path, kernels):
    """The environment of someone with cloud credentials in their home, and no setting of Ray's."""
    for name, text in {"home/.aws/credentials": "", "site/sitecustomize.py": WATCHMAN}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    plain = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    own = {"HOME": tmp_path / "home", "PYTHONPATH": tmp_path / "site", "WATCH_LOG": tmp_path / "watch.log"}
    return {**plain, **kernels, **{name: str(path) for name, path in own.items()}, "AWS_PROFILE": "mine"}


def running(pids):
    found = []
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            found += [pid] if alive(psutil.Process(pid)) else []
    return found


def test_it_runs_the_users_code_and_leaves_no_trace(tmp_path, user):
    (tmp_path / "project").mkdir()
    (tmp_path / "project/shapes.py").write_text("def square(rng, count):\n    return rng.random((count, 2))\n")
    (tmp_path / "project/script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "project/script.py"], cwd=tmp_path, env=user, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")

    seen = json.loads((tmp_path / "seen.json").read_text())
    assert seen["same bits"]
    assert seen["changed"] == []
    assert seen["handlers"]
    assert seen["hosts"] and set(seen["hosts"]) <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
    assert seen["processes"] and not running(seen["processes"])
    notes = (tmp_path / "watch.log").read_text().splitlines()
    assert len(notes) > 2 and set(notes) == {"watching"}
    assert [path.name for path in (tmp_path / "home").rglob("*")] == [".aws", "credentials"]


@pytest.mark.parametrize(
    ("blow", "moment"),
    [
        pytest.param(signal.SIGINT, "starting", marks=pytest.mark.slow),
        (signal.SIGINT, "working"),
        (signal.SIGKILL, "working"),
    ],
)
def test_no_process_outlives_an_interrupted_run(tmp_path, user, blow, moment):
    driver, family = psutil.Popen([sys.executable, "-c", ENDLESS], cwd=tmp_path, env=user), []
    try:
        if moment == "working":
            wait_until((tmp_path / "working").exists)
        else:
            wait_until(lambda: len(driver.children()) > 1)
        family = driver.children(recursive=True)
        driver.send_signal(blow)
        if blow == signal.SIGINT:
            wait_until((tmp_path / "interrupted").exists)
            assert not any(map(alive, driver.children()))
        wait_until(lambda: not any(map(alive, family)), seconds=30)
    finally:
        for process in filter(alive, [driver, *family]):
            process.kill()
        driver.wait()


SLOW_START = """
import psutil, ray, raybary, sys

def start(*arguments, tries=[], start=ray.init, **options):
    start(*arguments, **options)
    tries.append(options)
    if len(tries) == 1:
        raise Exception("The current node timed out during startup.")

ray.init = start
print(raybary.barycenter([[1.0], [3.0]], 1, backend="ray", workers=1).points.item())

def never(*arguments, **options):
    raise Exception("The current node timed out during startup.")

ray.init = never
try:
    raybary.barycenter([[1.0]], 1, backend="ray")
except raybary.RunError as error:
    print(error)
print([child.name() for child in psutil.Process().children(recursive=True) if child.status() != "zombie"])
"""


@pytest.mark.slow
def test_a_start_that_times_out_is_tried_again(tmp_path, user):
    done = subprocess.run([sys.executable, "-c", SLOW_START], cwd=tmp_path, env=user, capture_output=True, text=True)
    mean, error, left = done.stdout.splitlines()
    assert (mean, left) == ("2.0", "[]") and "3 tries" in error and "backend 'threads'" in error


def test_a_ray_that_cannot_be_kept_to_this_machine_is_not_started(monkeypatch):
    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    monkeypatch.setattr("ray.init", lambda *_, **__: pytest.fail("it was started"))
    with pytest.raises(raybary.RunError, match="cannot keep Ray"):
        raybary.barycenter([[1.0]], 1, backend="ray")


def test_private_names_are_in_one_module():
    sources = [
        path for path in (ROOT / "raybary").rglob("*.py") if re.search(r"\bray(\.\w+)*\._[a-z]", path.read_text())
    ]
    assert [path.name for path in sources] == ["ray_internals.py"]
