"""`fit` on Ray: the bits of one thread, with no row in the driver and no part sampled twice."""

import os
import time

import numpy as np
import pytest

import raybary
from raybary.interface.api.run import Run
from tests.cluster.servers import ROOT
from tests.cluster.test_submit import submit
from tests.fitting import models

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
QUICK = {"size": 100, "iterations": 1}


@pytest.fixture(scope="module")
def parts_on_s3(s3):
    folder = s3.uri()
    for index in range(4):
        models.counts()[index::4].to_parquet(f"{folder}/part_{index}.parquet", storage_options=s3.options)
    return f"{folder}/part_*.parquet"


def test_lost_actors_sample_no_finished_part_again(cluster, s3, parts_on_s3, tmp_path, monkeypatch):
    model = models.hand_model(lambda part: (tmp_path / f"{part['y'].sum()}-{os.getpid()}-{time.time()}").touch())
    options = {"storage_options": s3.options, **QUICK}
    expected = raybary.fit(models.hand_model(), parts_on_s3, backend="threads", **options)
    journal, deaths = Run.journal, []

    def with_deaths(*given):
        if not deaths:
            deaths.extend(actor.kill() for actor in cluster.actors())
        return journal(*given)

    monkeypatch.setattr(Run, "journal", with_deaths)
    monkeypatch.setattr("raybary.inference.models.data.read_data", pytest.fail)  # in the driver only
    result = raybary.fit(model, parts_on_s3, address=cluster.address, out=s3.uri(), **options)
    assert len(deaths) == 2 and len(list(tmp_path.iterdir())) == 4
    assert np.array_equal(result.draws, expected.draws)


def test_chains_outlast_a_killed_actor_with_the_bits_of_threads(cluster, monkeypatch):
    model, table, remember, deaths = models.many_rates("numpyro", 120), models.many_counts(120), Run.remember, []
    expected = raybary.fit(model, table, parts=2, size=100, backend="threads")

    def with_a_death(run, name, state):
        if state.sampled == 20:
            deaths.append(cluster.actors()[0].kill())
        remember(run, name, state)

    monkeypatch.setattr(Run, "remember", with_a_death)
    result = raybary.fit(model, table, parts=2, size=100, address=cluster.address)
    assert len(deaths) == 1 and np.array_equal(result.draws, expected.draws)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_a_library_gives_the_conjugate_answer_and_the_bits_of_threads(cluster, library, monkeypatch):
    table, store_part, deaths = models.counts(), Run.store_part, []
    expected = raybary.fit(models.rates_model(library), table, parts=8, start="parts", backend="threads")

    def with_a_death(*given):
        deaths.append(len(deaths) == 2 and cluster.actors()[0].kill())
        store_part(*given)

    monkeypatch.setattr(Run, "store_part", with_a_death)
    result = raybary.fit(models.rates_model(library), table, parts=8, start="parts", address=cluster.address)
    assert result.correction == "model" and models.score(result, models.true_rates(table)) >= 0.95
    assert len(deaths) == 8 and np.array_equal(result.draws, expected.draws)


@pytest.mark.slow
def test_a_job_ships_the_models_file(cluster, s3):
    out, files = s3.uri(), ["examples/randhie/numpyro_model.py", "examples/randhie/data/*.parquet"]
    done = submit(cluster.dashboard, "fit", *files, "--out", out, cwd=ROOT)
    assert done.returncode == 0 and "Correction: model" in done.stdout, done.stdout + done.stderr
    full = raybary.read_draws(ROOT / "examples/randhie/full.parquet")
    assert models.score(raybary.load(out, storage_options=s3.options), full.points) >= 0.95
