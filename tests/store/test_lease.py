"""Two runs on one `out`: the second is refused while the first is alive, and a dead one blocks nothing."""

import json
import subprocess
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import raybary
from raybary import InputError
from raybary.storage.filesystem import Location

CLOUD = np.random.default_rng(0).normal(size=(100, 2))
PAUSED = """
import json, sys, numpy, raybary
pause = lambda record: (print("running", flush=True), sys.stdin.readline())
cloud = numpy.random.default_rng(0).normal(size=(100, 2))
raybary.supersample(cloud, 5, out=sys.argv[1], storage_options=json.loads(sys.argv[2]), callback=pause)
"""


@pytest.fixture(params=["disk", "s3"])
def where(request, tmp_path):
    if request.param == "disk":
        return {"out": str(tmp_path / "out"), "storage_options": None}
    return {"out": (s3 := request.getfixturevalue("s3")).uri(), "storage_options": s3.options}


def test_a_live_run_keeps_others_out_and_a_killed_one_does_not(where):
    command = [sys.executable, "-c", PAUSED, where["out"], json.dumps(where["storage_options"])]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline() == b"running\n"
        with pytest.raises(InputError, match=f"Another run .process {first.pid} "):
            raybary.supersample(CLOUD, 6, overwrite=True, **where)
        first.kill()
    assert np.array_equal(raybary.supersample(CLOUD, 5, **where).points, raybary.supersample(CLOUD, 5).points)
    assert not (Location.of(*where.values()) / "checkpoints/lease.json").exists()


def test_a_silent_run_elsewhere_is_taken_for_dead(tmp_path, monkeypatch):
    monkeypatch.setattr("raybary.storage.runs.lease.SILENCE_SECONDS", 0.3)
    Location.of(tmp_path / "checkpoints/lease.json").write(b'{"token": "a", "machine": "b", "process": 1, "host": "c"}')
    raybary.supersample(CLOUD, 5, out=tmp_path)
    assert not (tmp_path / "checkpoints").exists()


def test_a_run_that_was_taken_for_dead_stores_nothing(tmp_path):
    def take_over(record):
        (tmp_path / "checkpoints/lease.json").write_text('{"token": "another"}')

    with pytest.raises(InputError, match="Another run"):
        raybary.supersample(CLOUD, 5, out=tmp_path, callback=take_over)
    assert not (tmp_path / "run.json").exists()


def test_overlapping_calls_in_one_process(tmp_path):
    """The first call in is the first out, and BLAS must get its threads back all the same."""
    second_began, first_ended = threading.Event(), threading.Event()
    wait = {"callback": lambda _: (second_began.set(), first_ended.wait(60))}
    second = threading.Thread(target=raybary.supersample, args=(CLOUD, 2), kwargs=wait)

    def overlap(record):
        if not second_began.is_set():
            with pytest.raises(InputError, match="Another run"):
                raybary.supersample(CLOUD, 2, out=tmp_path)
            second.start()
            assert second_began.wait(60)

    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        raybary.supersample(CLOUD, 2, out=tmp_path, callback=overlap)
        first_ended.set()
        second.join()
        assert threadpool_info()[: len(before)] == before
