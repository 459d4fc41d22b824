import json
import shutil
from itertools import count

import numpy as np
import pyarrow.parquet
import pytest

import raybary
from raybary import InputError, RunError
from raybary.storage.filesystem import Location

CLOUDS = [np.random.default_rng(seed).gamma(3.0, size=(1100, 4)) for seed in range(3)]


def square(rng, count):
    return rng.random((count, 4))


def interrupt_after(rounds):
    seen = count(1)

    def callback(record):
        if next(seen) == rounds:
            raise KeyboardInterrupt

    return callback


def test_the_layout(tmp_path):
    result = raybary.barycenter(CLOUDS, 10, out=tmp_path, storage_options={"secret": "hunter2"})
    files = ["centroids.parquet", "covariances.npz", "points.parquet", "report.html", "run.json"]
    assert sorted(file.name for file in tmp_path.iterdir()) == files
    table = pyarrow.parquet.read_table(tmp_path / "points.parquet")
    assert table.column_names == result.names and {str(kind) for kind in table.schema.types} == {"double"}
    text = (tmp_path / "run.json").read_text()
    assert json.loads(text)["format_version"] == 1 and "hunter2" not in text


def test_the_same_run_returns_the_stored_result(tmp_path):
    first, rounds = raybary.barycenter(CLOUDS, 10, out=tmp_path), []
    again = raybary.barycenter(CLOUDS, 10, out=tmp_path, workers=1, callback=rounds.append)
    assert rounds == [] and again.history == first.history
    np.testing.assert_array_equal(again.points, first.points)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 11}, "size=10, not 11"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"measures": [CLOUDS[0] + 1e-9, square]}, "number 1 of 2 differs"),
        ({"measures": [CLOUDS[0], lambda rng, count: 2 * square(rng, count)]}, "number 2 of 2 differs"),
    ],
)
def test_another_run_needs_overwrite(tmp_path, change, message):
    arguments = {"measures": [CLOUDS[0], square], "size": 10, "iterations": 2, "batch": 500, "out": tmp_path}
    first = raybary.barycenter(**arguments)
    with pytest.raises(InputError, match=f"{message}.*overwrite"):
        raybary.barycenter(**{**arguments, **change})
    np.testing.assert_array_equal(raybary.load(tmp_path).points, first.points)
    second = raybary.barycenter(**{**arguments, **change}, overwrite=True)
    np.testing.assert_array_equal(raybary.load(tmp_path).points, second.points)
    assert not np.array_equal(first.points, second.points)


@pytest.mark.parametrize("measures", [CLOUDS, [CLOUDS[0], square]], ids=["files", "samplers"])
@pytest.mark.parametrize("rounds", [1, 6, 17, 19])
def test_a_resumed_run_has_the_same_bits(tmp_path, measures, rounds):
    whole, seen = raybary.barycenter(measures, 100, iterations=6), []
    with pytest.raises(KeyboardInterrupt):
        raybary.barycenter(measures, 100, iterations=6, out=tmp_path, callback=interrupt_after(rounds))
    with pytest.raises(InputError, match="unfinished"):
        raybary.load(tmp_path)
    with pytest.raises(InputError, match="an unfinished run with size=100"):
        raybary.barycenter(measures, 99, iterations=6, out=tmp_path)
    resumed = raybary.barycenter(measures, 100, iterations=6, out=tmp_path, callback=seen.append)
    assert resumed.points.tobytes() == whole.points.tobytes() and resumed.objective == whole.objective
    assert len(seen) == len(whole.history) - rounds
    assert not (tmp_path / "checkpoints").exists()


@pytest.mark.parametrize("damage", [lambda old: old[: len(old) // 2], lambda old: old[:-900] + bytes(400) + old[-500:]])
def test_a_damaged_checkpoint_is_never_used(tmp_path, damage):
    with pytest.raises(KeyboardInterrupt):
        raybary.barycenter(CLOUDS, 50, out=tmp_path, callback=interrupt_after(15))
    file, seen = tmp_path / "checkpoints/round.npz", []
    file.write_bytes(damage(file.read_bytes()))
    result = raybary.barycenter(CLOUDS, 50, out=tmp_path, callback=seen.append)
    assert seen == result.history
    np.testing.assert_array_equal(result.points, raybary.barycenter(CLOUDS, 50).points)


def test_a_write_that_fails_at_any_step_leaves_the_earlier_result(tmp_path, monkeypatch):
    old, new, write = raybary.barycenter(CLOUDS, 5), raybary.barycenter(CLOUDS, 6), Location.write
    old.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    for failing in count(1):  # each try starts from the wreck of the one before
        calls = count(0)  # the first write only finds out whether the folder is writable

        def full_disk(self, content, calls=calls, failing=failing):
            if next(calls) >= failing:
                raise OSError(28, "No space left on device")
            write(self, content)

        monkeypatch.setattr(Location, "write", full_disk)
        try:
            new.save(tmp_path, overwrite=True)
        except RunError:
            loaded = raybary.load(tmp_path)
            np.testing.assert_array_equal(loaded.points, old.points)
            assert loaded._origin.page == page
        else:
            break
    assert failing > 5
    np.testing.assert_array_equal(raybary.load(tmp_path).points, new.points)
    assert not (tmp_path / "checkpoints").exists()


def test_files_that_are_not_ours_are_left_alone(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints/model.pt").write_text("mine")
    with pytest.raises(InputError, match="no part of a result"):
        raybary.barycenter(CLOUDS, 5, out=tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"
    raybary.barycenter(CLOUDS, 5, out=tmp_path, overwrite=True)
    assert (tmp_path / "checkpoints/model.pt").read_text() == "mine"


def test_changed_points_are_refused(tmp_path):
    raybary.barycenter(CLOUDS, 5, out=tmp_path / "a")
    raybary.barycenter(CLOUDS, 5, out=tmp_path / "b", weights=[1, 2, 3])
    shutil.copy(tmp_path / "b/points.parquet", tmp_path / "a")
    with pytest.raises(InputError, match=r"not the file that run\.json describes"):
        raybary.load(tmp_path / "a")


def test_a_newer_format_is_refused_and_never_overwritten(tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 3}')
    with pytest.raises(InputError, match=r"format version 3.*Upgrade"):
        raybary.load(tmp_path)
    with pytest.raises(InputError, match="format version 3"):
        raybary.barycenter(CLOUDS, 5, out=tmp_path, overwrite=True)
