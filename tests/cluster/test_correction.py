"""The correction on Ray: the bits of one thread, whatever dies on the way."""

import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import ray

import raybary
from raybary.inference.correction import stored_density as stored
from raybary.interface.api.run import Run
from tests.cluster.servers import ROOT
from tests.cluster.test_submit import submit
from tests.correction import exact
from tests.correction.test_runs import MODEL_FILE

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
SETTINGS = {"size": 200, "iterations": 2}


@pytest.fixture(scope="module", params=["model", pytest.param("stored", marks=pytest.mark.slow)])
def arguments(request):
    if request.param == "model":
        problem = exact.ridge("plain")
        return {"subsets": problem.subsets, "likelihood": "plain", "model": problem.model, "data": problem.data}
    files = sorted((ROOT / "examples/randhie/subsets").iterdir())[:3]  # these need the shared ridges
    return {"subsets": files, "likelihood": "powered", "correction": "stored"}


@pytest.fixture(scope="module")
def undisturbed(arguments):
    return raybary.combine(**arguments, **SETTINGS, backend="threads", workers=1)


def test_actors_that_die_in_mid_correction_are_replaced(cluster, arguments, undisturbed, monkeypatch):
    deaths = []

    def with_a_death(function, when):
        calls = iter(range(10**6))

        def call(*given):
            if next(calls) == when:
                deaths.append(cluster.actors()[0].kill())
            return function(*given)

        return call

    monkeypatch.setattr(Run, "journal", with_a_death(Run.journal, 1))
    monkeypatch.setattr(stored, "_ask", with_a_death(stored._ask, 9))
    result = raybary.combine(**arguments, **SETTINGS, address=cluster.address)
    assert len(deaths) == (1 if "model" in arguments else 2)
    assert result.correction != "none" and np.array_equal(result.draws, undisturbed.draws)


DOOMED_DRIVER = """
import os, pickle, signal, sys, raybary
from raybary.interface.api.run import Run
journal = Run.journal
Run.journal = lambda *given: (journal(*given), os.kill(os.getpid(), signal.SIGKILL))
raybary.combine(**pickle.load(sys.stdin.buffer))
"""


@pytest.mark.slow
def test_a_driver_that_dies_in_mid_correction_resumes(cluster, s3, arguments, undisturbed, monkeypatch):
    monkeypatch.setenv("RAYBARY_CHECKPOINT_SECONDS", "0")
    settings = {**arguments, **SETTINGS, "address": cluster.address, "out": s3.uri(), "storage_options": s3.options}
    order = ray.cloudpickle.dumps(settings, pickle.HIGHEST_PROTOCOL)
    assert subprocess.run([sys.executable, "-c", DOOMED_DRIVER], input=order, cwd=ROOT).returncode == -signal.SIGKILL
    said = []
    monkeypatch.setattr("raybary.interface.api.progress.Progress.update", lambda self, text, **_: said.append(text))
    result = raybary.combine(**settings, callback=pytest.fail)
    assert said[0].startswith("Correcting: round 2") and np.array_equal(result.draws, undisturbed.draws)


def test_data_that_changed_before_they_were_loaded_again_end_the_run(cluster, tmp_path):
    problem = exact.normal("plain", subsets=2)
    np.save(tmp_path / "y.npy", problem.data)

    def change_and_kill(record):
        if record.size == 1 and not os.path.exists(tmp_path / "done"):
            np.save(tmp_path / "y.npy", np.array(problem.data) + 1)
            (tmp_path / "done").touch()
            cluster.actors()[0].kill()

    data = [raybary.Deferred(lambda index=index: np.load(tmp_path / "y.npy")[index]) for index in range(2)]
    options = {"model": problem.model, "data": data, "address": cluster.address, "callback": change_and_kill}
    with pytest.raises(raybary.RunError, match="no longer what the run began with"):
        raybary.combine(problem.subsets, likelihood="plain", **options)


@pytest.mark.slow
def test_a_job_ships_the_model_and_reads_local_and_remote_data(cluster, s3, tmp_path):
    problem, out, remote = exact.normal("plain", subsets=3), s3.uri(), f"{s3.uri()}/part_2.parquet"
    (tmp_path / "my model.py").write_text(MODEL_FILE)
    frames = [pd.DataFrame({"y": y}) for y in problem.data]
    for index, draws in enumerate(problem.subsets):
        draws.to_parquet(tmp_path / f"subset_{index}.parquet")
    for index in range(2):
        frames[index].to_parquet(tmp_path / f"part_{index}.parquet")
    frames[2].to_parquet(remote, storage_options=s3.options)
    words = ["combine", "subset_*", "--likelihood", "plain", "--size", 200, "--iterations", 2, "--out", out]
    done = submit(
        cluster.dashboard, *words, "--model", "my model.py", "--data", "part_*", "--data", remote, cwd=tmp_path
    )
    assert done.returncode == 0 and "Correction: model" in done.stdout, done.stdout + done.stderr
    local = {"model": tmp_path / "my model.py", "data": frames, "backend": "threads"}
    expected = raybary.combine(problem.subsets, likelihood="plain", **SETTINGS, **local)
    assert np.array_equal(raybary.load(out, storage_options=s3.options).draws, expected.draws)
