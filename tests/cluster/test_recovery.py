"""Things die in mid-run, and the points are those of an undisturbed run on one thread."""

import pickle
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import ray

import raybary
from raybary import RunError
from raybary.owners import actors, ray_internals
from raybary.storage.filesystem import Location, failures
from tests.cluster.servers import SCRIPTS, wait_until

SETTINGS = {"size": 60, "iterations": 6, "tolerance": 0}


@pytest.fixture(scope="module", params=["files", pytest.param("samplers", marks=pytest.mark.slow)])
def measures(request, subsets):
    if request.param == "files":
        return subsets
    return [lambda rng, count, shape=shape: rng.gamma(shape, size=(count, 2)) for shape in (1, 2, 3)]


@pytest.fixture(scope="module")
def undisturbed(measures):
    return raybary.barycenter(measures, **SETTINGS, backend="threads", workers=1)


class Accidents:
    """A callback that runs each action after the round of that number."""

    def __init__(self, actions):
        self.actions, self.rounds = actions, 0

    def __call__(self, record):
        self.rounds += 1
        if action := self.actions.pop(self.rounds, None):
            action()


def test_killed_actors_are_replaced(cluster, measures, undisturbed, capfd):
    def kill_one():
        cluster.actors()[0].kill()

    accidents = Accidents({2: kill_one, len(undisturbed.history) - 2: kill_one})  # while growing, and at full size
    result = raybary.barycenter(measures, **SETTINGS, address=cluster.address, callback=accidents)
    assert not accidents.actions
    assert np.array_equal(result.points, undisturbed.points)
    assert result.objective == undisturbed.objective
    assert capfd.readouterr() == ("", "")
    assert not ray.is_initialized()


@pytest.mark.slow
def test_a_killed_node_is_done_without(cluster, measures, undisturbed):
    node = cluster.nodes[-1]
    wait_until(lambda: not cluster.actors())  # so that both nodes have a CPU free

    def kill_node():
        assert cluster.actors(node)
        node.kill()

    accidents = Accidents({len(undisturbed.history) - 3: kill_node})
    try:
        result = raybary.barycenter(measures, **SETTINGS, address=cluster.address, callback=accidents)
    finally:
        node.kill()
        cluster.add_node(cpus=1)
    assert not accidents.actions
    assert np.array_equal(result.points, undisturbed.points)


def drain(cluster, node):
    """As a spot machine's notice does. The node stays up, and looks free."""
    raylet = next(one for one in node.family() if one.name() == "raylet")
    name = next(word for word in raylet.cmdline() if word.startswith("--node_id=")).partition("=")[2]
    flags = [f"--node-id={name}", "--reason=DRAIN_NODE_REASON_PREEMPTION", "--reason-message=spot"]
    command = [
        SCRIPTS / "ray",
        "drain-node",
        f"--address={cluster.address}",
        *flags,
        "--deadline-remaining-seconds=600",
    ]
    subprocess.run(command, env=cluster.environment, check=True, capture_output=True)


@pytest.mark.slow
@pytest.mark.parametrize("seen", [True, False], ids=["seen", "unseen"])
def test_a_draining_nodes_measures_move(cluster, subsets, monkeypatch, seen):
    """If this Ray does not show that a node is draining, its refusal to start an actor does."""
    if not seen:
        states = ray_internals.node_states
        monkeypatch.setattr(ray_internals, "node_states", lambda: (states()[0], set()))
    monkeypatch.setattr(actors, "LOOK_SECONDS", 0)
    node = cluster.nodes[-1]
    wait_until(lambda: not cluster.actors())

    def notice():
        (actor,) = cluster.actors(node)
        drain(cluster, node)
        if not seen:
            actor.kill()

    accidents = Accidents({3: notice, 6: lambda: wait_until(lambda: not cluster.actors(node), 10)})
    try:
        result = raybary.barycenter(subsets, **SETTINGS, address=cluster.address, callback=accidents)
    finally:
        node.kill()
        cluster.add_node(cpus=1)
    assert not accidents.actions
    assert np.array_equal(result.points, raybary.barycenter(subsets, **SETTINGS, backend="threads").points)


@pytest.mark.slow
def test_a_node_that_joins_is_taken_in(cluster, subsets, monkeypatch):
    monkeypatch.setattr(actors, "LOOK_SECONDS", 0)
    wait_until(lambda: not cluster.actors())
    used = []
    accidents = Accidents(
        {2: lambda: cluster.add_node(cpus=1), 8: lambda: used.extend(cluster.actors(cluster.nodes[-1]))}
    )
    try:
        result = raybary.barycenter(subsets, **SETTINGS, address=cluster.address, callback=accidents)
    finally:
        cluster.nodes[-2].kill()
    assert used and np.array_equal(result.points, raybary.barycenter(subsets, **SETTINGS, backend="threads").points)


DOOMED_DRIVER = """
import os, pickle, signal, sys, raybary
measures, settings, rounds = pickle.load(sys.stdin.buffer)
deaths = iter([False] * (rounds - 1) + [True])
raybary.barycenter(measures, **settings, callback=lambda _: next(deaths) and os.kill(os.getpid(), signal.SIGKILL))
"""


def test_a_killed_driver_resumes_from_s3(cluster, s3, measures, undisturbed, monkeypatch):
    monkeypatch.setenv("RAYBARY_CHECKPOINT_SECONDS", "0")
    settings = {**SETTINGS, "address": cluster.address, "out": s3.uri(), "storage_options": s3.options}
    order = ray.cloudpickle.dumps((measures, settings, len(undisturbed.history) - 3), pickle.HIGHEST_PROTOCOL)
    assert subprocess.run([sys.executable, "-c", DOOMED_DRIVER], input=order).returncode == -signal.SIGKILL
    rounds = []
    result = raybary.barycenter(measures, **settings, callback=rounds.append)
    assert len(rounds) == 3
    assert np.array_equal(result.points, undisturbed.points)


def test_a_file_that_changed_before_it_was_loaded_again_ends_the_run(cluster, tmp_path):
    file, rng = tmp_path / "draws.npy", np.random.default_rng(0)
    np.save(file, rng.random((200, 2)))

    def change_and_kill():
        np.save(file, rng.random((200, 2)))
        for actor in cluster.actors():
            actor.kill()

    with pytest.raises(RunError, match=r"draws\.npy .* no longer what the run began with"):
        raybary.barycenter([file], **SETTINGS, address=cluster.address, callback=Accidents({2: change_and_kill}))


@pytest.mark.slow
def test_a_run_outlasts_storage_that_is_down_for_a_while(cluster, s3, subsets, subsets_on_s3, monkeypatch):
    monkeypatch.setenv("RAYBARY_CHECKPOINT_SECONDS", "0")
    restart = threading.Timer(3, s3.start)

    def outage():  # the replacement must read its inputs, and the driver must write its checkpoint
        s3.stop()
        restart.start()
        cluster.actors()[0].kill()

    settings = {**SETTINGS, "address": cluster.address, "out": s3.uri(), "storage_options": s3.options}
    try:
        raybary.barycenter(subsets_on_s3, **settings, callback=Accidents({3: outage}))
    finally:
        restart.join()
    stored = raybary.load(settings["out"], storage_options=s3.options)
    assert np.array_equal(stored.points, raybary.barycenter(subsets, **SETTINGS, backend="threads").points)


def test_storage_that_stays_down_stops_the_run_until_it_is_back(s3, measures, undisturbed, monkeypatch):
    monkeypatch.setenv("RAYBARY_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr(failures, "PAUSES", (0.01,))
    settings = {**SETTINGS, "backend": "threads", "out": s3.uri(), "storage_options": s3.options}
    try:
        with pytest.raises(RunError, match="Check that the storage is up"):
            raybary.barycenter(measures, **settings, callback=Accidents({len(undisturbed.history) - 3: s3.stop}))
    finally:
        s3.stop()
        s3.start()
    rounds = []
    result = raybary.barycenter(measures, **settings, callback=rounds.append)
    assert len(rounds) == 3
    assert np.array_equal(result.points, undisturbed.points)


def test_a_save_that_fails_at_any_step_leaves_a_whole_result_on_s3(s3, monkeypatch):
    old, new = (raybary.barycenter([np.arange(10.0) * scale], 5, backend="threads") for scale in (1, 2))
    retry, steps = Location._retry, 0

    def fail_in_time(location, verb, action):
        if verb in ("write", "delete") and next(fuse, None) is None:
            raise RunError("the storage went away")
        return retry(location, verb, action)

    while True:
        out, fuse = s3.uri(), iter(range(steps))
        old.save(out, storage_options=s3.options)
        with monkeypatch.context() as patch:
            patch.setattr(Location, "_retry", fail_in_time)
            try:
                new.save(out, storage_options=s3.options, overwrite=True)
                break
            except (RunError, raybary.InputError):
                steps += 1
        found = raybary.load(out, storage_options=s3.options)
        assert any(np.array_equal(found.points, one.points) and found.objective == one.objective for one in (old, new))
    assert steps >= 3  # the points, the report and the record
    assert np.array_equal(raybary.load(out, storage_options=s3.options).points, new.points)
