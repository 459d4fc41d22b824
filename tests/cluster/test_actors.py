"""Runs on a two-node Ray that the user has joined, judged by the same runs on one thread."""

import os
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
import ray
from scipy import stats

import raybary
from raybary import Deferred, InputError, RunError
from raybary.owners import actors
from tests.cluster.servers import wait_until

CLOUD = np.random.default_rng(0).normal(size=(200, 2))


@pytest.fixture(scope="module", autouse=True)
def joined(cluster):
    ray.init(cluster.address, log_to_driver=False)
    yield
    ray.shutdown()


def test_every_kind_of_measure_gives_the_bits_of_one_thread(subsets, cluster):
    measures = [
        subsets[0],
        raybary.Empirical(np.random.default_rng(1).random((300, 3)), weights=np.arange(300.0)),
        lambda rng, count: rng.exponential(size=(count, 3)),
        stats.multivariate_normal(np.zeros(3)),
        Deferred(np.linspace, [0, 0, 0], [1, 2, 3], 100),
    ]
    busy = []

    def count_actors(record):
        busy.append([len(cluster.actors(node)) for node in cluster.nodes if node.family()])

    on_ray = raybary.barycenter(measures, 37, iterations=4, callback=count_actors)
    on_threads = raybary.barycenter(measures, 37, iterations=4, backend="threads", workers=1)
    assert busy[-1] == [1, 1]
    assert np.array_equal(on_ray.points, on_threads.points)
    assert (on_ray.objective, on_ray.objective_error) == (on_threads.objective, on_threads.objective_error)
    assert ray.is_initialized()
    wait_until(lambda: not cluster.actors())


def test_combine_from_a_pattern_on_s3_gives_the_bits_of_a_local_run(s3, subsets, subsets_on_s3):
    settings = {"likelihood": "powered", "size": 200, "bounds": {"sigma": (0, None)}}
    out = s3.uri()
    raybary.combine(subsets_on_s3, **settings, out=out, storage_options=s3.options)
    local = raybary.combine(subsets, **settings, backend="threads", workers=1)
    assert np.array_equal(raybary.load(out, storage_options=s3.options).draws, local.draws)


@pytest.mark.slow
def test_a_thousand_measures_share_two_cpus():
    measures = list(np.random.default_rng(0).normal(size=(1000, 20, 2)))
    on_ray = raybary.barycenter(measures, 4, iterations=2)
    assert np.array_equal(on_ray.points, raybary.barycenter(measures, 4, iterations=2, backend="threads").points)


def test_a_run_does_not_wait_for_cpus_that_others_hold():
    group = ray.util.placement_group([{"CPU": 1}] * 2)
    assert group.wait(60)
    try:
        assert raybary.barycenter([CLOUD], 1, workers=50).points[0] == pytest.approx(CLOUD.mean(axis=0))
    finally:
        ray.util.remove_placement_group(group)


def test_traffic_and_the_drivers_memory_do_not_grow_with_the_draws(tmp_path, monkeypatch):
    pack, get, traffic = actors.pack, ray.get, []

    def counted(value):
        traffic.append(len(pickle.dumps(value)))
        return value

    monkeypatch.setattr(actors, "pack", lambda *arguments: counted(pack(*arguments)))
    monkeypatch.setattr(ray, "get", lambda *arguments: counted(get(*arguments)))

    def measure(draws):
        np.save(tmp_path / "draws.npy", np.random.default_rng(0).normal(size=(draws, 4)))
        traffic.clear()
        tracemalloc.start()
        raybary.barycenter([tmp_path / "draws.npy"], init=np.eye(4), iterations=2, tolerance=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return sum(traffic), peak

    measure(1000)  # a first run also imports
    (few_bytes, few_peak), (many_bytes, many_peak) = measure(1000), measure(250_000)
    assert many_bytes == pytest.approx(few_bytes, rel=0.01)
    assert many_peak - few_peak < 250_000  # a byte for each draw, which has 32


def test_bad_input_gets_the_message_that_threads_give():
    measures = [CLOUD, CLOUD * [1, np.nan], CLOUD * np.inf, CLOUD]
    with pytest.raises(InputError) as on_threads:
        raybary.barycenter(measures, 5, backend="threads")
    with pytest.raises(InputError) as on_ray:
        raybary.barycenter(measures, 5)
    assert type(on_ray.value) is InputError
    assert str(on_ray.value) == str(on_threads.value)
    assert "measures[1]" in str(on_ray.value)


def test_what_cannot_travel_is_named():
    lock = threading.Lock()
    with pytest.raises(InputError, match=r"measures\[0\] cannot be sent.*lock"):
        raybary.barycenter([lambda rng, count: lock and rng.random((count, 2))], 5)

    class Stranger:
        def __reduce__(self):
            return __import__, ("a_module_of_the_drivers_alone",)

    with pytest.raises(InputError, match=r"measures\[0\].*No module named 'a_module_of_the_drivers_alone'"):
        raybary.barycenter([Deferred(np.asarray, Stranger())], 5)


def test_a_measure_that_fails_once_is_tried_again(tmp_path):
    def flaky():
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            raise ConnectionError("the database hung up")
        return CLOUD

    assert raybary.barycenter([Deferred(flaky)], 1).points[0] == pytest.approx(CLOUD.mean(axis=0))


def test_a_measure_that_always_fails_ends_the_run_and_the_checkpoint_stays(tmp_path):
    broken, out = tmp_path / "broken", tmp_path / "out"

    def fragile(rng, count):
        if broken.exists():
            raise ZeroDivisionError("the chain diverged")
        return rng.normal(size=(count, 2))

    with pytest.raises(RunError, match=r"measures\[1\] \(fragile\).*ZeroDivisionError: the chain diverged"):
        raybary.barycenter([CLOUD, fragile], 20, out=out, workers=1, callback=lambda _: broken.touch())
    assert list((out / "checkpoints").iterdir())


def test_a_measure_that_kills_its_actor_is_told_from_its_neighbours():
    with pytest.raises(RunError, match=r"^measures\[1\] \(_exit\) lost its actor 3 times"):
        raybary.barycenter([CLOUD, Deferred(os._exit, 1), CLOUD], 5, workers=1)


@pytest.mark.filterwarnings("ignore::raybary.RaybaryWarning")
def test_grids_free_masses_and_a_panel_give_the_bits_of_threads(cluster):
    measures, subsets = [raybary.Grid(np.tri(9)), CLOUD[:, :2]], list(np.random.default_rng(0).normal(size=(34, 60, 2)))
    places = ({"address": cluster.address}, {"backend": "threads", "workers": 1})
    first, second = (raybary.barycenter(measures, 9, masses="free", iterations=8, **place) for place in places)
    assert np.array_equal(first.masses, second.masses) and np.array_equal(
        first.map(CLOUD[:, :2], 0), second.map(CLOUD[:, :2], 0)
    )
    assert np.array_equal(*(raybary.combine(subsets, likelihood="powered", size=20, **place).draws for place in places))


@pytest.mark.slow
def test_the_bound_periodic_columns_and_maps_have_the_bits_of_threads():
    clouds = [np.random.default_rng(j).normal(180, 3, (90 + 7 * j, 2)) % 360 - 360 * (j % 2) for j in range(4)]
    answers = []
    for where in ({"backend": "threads"}, {"backend": "ray", "workers": 2}):
        result = raybary.barycenter(clouds, 20, periodic={"x1": (-180, 180)}, **where)
        answers.append(
            [raybary.lower_bound(clouds, periodic={"x1": (-180, 180)}, **where), *result.map(clouds[1], 1).ravel()]
        )
    assert answers[0] == answers[1]
