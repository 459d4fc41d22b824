"""`fit` on Ray: the bits of one thread, with no row in the driver and no part sampled twice."""

import json
import os
import time

import fsspec
import numpy as np
import pytest

import raybary
from raybary.interface.api.run import Run
from tests.cluster.servers import ROOT
from tests.cluster.test_submit import submit
from tests.fitting import models, test_stan

pytestmark = pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
QUICK = {"size": 100, "iterations": 1}


@pytest.fixture(scope="module")
def parts_on_s3(s3):
    folder = s3.uri()
    for index in range(4):
        models.counts()[index::4].to_parquet(f"{folder}/part_{index}.parquet", storage_options=s3.options)
    return f"{folder}/part_*.parquet"


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("source", "levels"),
    [("file", 120), *(pytest.param(one, 320, marks=pytest.mark.slow) for one in ("file", "memory"))],
)
def test_chains_outlast_killed_actors_with_the_bits_of_threads(cluster, s3, source, levels, monkeypatch):
    """A file's pieces are lost with the actor that read it. With 320 levels, each owner has only its own."""
    table, remember, deaths = models.many_counts(levels), Run.remember, []
    model, options = models.many_rates("numpyro", levels), {"parts": 3, "size": 100, "storage_options": s3.options}
    expected = raybary.fit(model, table, backend="threads", **options)
    table.to_parquet(file := f"{s3.uri()}/table.parquet", storage_options=s3.options)

    def with_deaths(run, name, state):
        if state.sampled == 20:
            deaths.extend(actor.kill() for actor in cluster.actors())
        remember(run, name, state)

    monkeypatch.setattr(Run, "remember", with_deaths)
    if source == "file":
        monkeypatch.setattr("raybary.inference.models.data.read_data", pytest.fail)  # in the driver only
    result = raybary.fit(model, file if source == "file" else table, address=cluster.address, **options)
    assert len(deaths) == 2 and np.array_equal(result.draws, expected.draws)


@pytest.mark.slow
@pytest.mark.parametrize("loop", [False, True])
def test_a_file_is_read_once_unless_its_pieces_cannot_travel(cluster, loop, tmp_path):
    def read():
        (tmp_path / f"{os.getpid()}-{time.time()}").touch()
        return models.counts(200)

    def model(table):
        import jax
        import numpyro

        steps = numpyro.sample("steps", numpyro.distributions.Normal().expand([4]))
        levels = jax.lax.scan(lambda x, step: (x / 2 + step,) * 2, 0.0, steps)[1] if loop else steps
        numpyro.sample("y", numpyro.distributions.Normal(levels[table["level"].to_numpy()]), obs=table["y"].to_numpy())

    model = raybary.Model.from_numpyro(model)
    result = raybary.fit(model, raybary.Deferred(read), parts=6, size=100, address=cluster.address)
    assert len(list(tmp_path.iterdir())) == 1 + 2 * loop  # once more in each actor
    assert np.array_equal(
        result.draws, raybary.fit(model, models.counts(200), parts=6, size=100, backend="threads").draws
    )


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


def test_a_stan_programs_file_is_read_by_an_owner(cluster, s3, monkeypatch):
    model, data, file = raybary.Model.from_stan(test_stan.CENTRED), test_stan.line(), f"{s3.uri()}/data.json"
    expected = raybary.fit(model, data, parts=3, size=100, backend="threads")
    with fsspec.open(file, "w", **s3.options) as stream:
        json.dump({name: np.array(value).tolist() for name, value in data.items()}, stream)
    monkeypatch.setattr("raybary.inference.models.data.read_data", pytest.fail)  # in the driver only
    result = raybary.fit(model, file, parts=3, size=100, address=cluster.address, storage_options=s3.options)
    assert np.array_equal(result.draws, expected.draws)


@pytest.mark.slow
def test_a_job_ships_a_stan_program_with_its_includes(cluster, s3, tmp_path):
    data, out = {name: np.array(value).tolist() for name, value in test_stan.line().items()}, s3.uri()
    (tmp_path / "data.json").write_text(json.dumps(data))
    (tmp_path / "data.stan").write_text(test_stan.DATA)
    (tmp_path / "line.stan").write_text(test_stan.LINE.replace(test_stan.DATA, '#include "data.stan"\n'))
    done = submit(cluster.dashboard, "fit", "line.stan", "data.json", "--parts", "2", "--out", out, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    expected = raybary.fit(tmp_path / "line.stan", data, parts=2, backend="threads")
    assert np.array_equal(raybary.load(out, storage_options=s3.options).draws, expected.draws)
