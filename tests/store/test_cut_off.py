"""A save is cut off at each of its steps, and then another command is. One whole result must always remain."""

import itertools
import shutil
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

import raybary
from raybary import InputError, RunError
from raybary.storage.filesystem import Location

POINTS = np.random.default_rng(0).normal(size=(30, 2))


def run(size, folder, **options):
    raybary.supersample(POINTS, size, out=folder, **options)


COMMANDS = {
    "the old one": partial(run, 1),
    "the old one, with overwrite": partial(run, 1, overwrite=True),
    "the new one": partial(run, 2),
    "the new one, with overwrite": partial(run, 2, overwrite=True),
    "a third": partial(run, 3, overwrite=True),
    "saving the old one": lambda folder: raybary.supersample(POINTS, 1).save(folder),
}


def cut_off(command, folder, step):
    """Fill the disk at this write or deletion. Returns whether the command got that far."""
    steps = itertools.count()

    def failing(change):
        def changed(*arguments):
            if next(steps) >= step:
                raise OSError(28, "No space left on device")
            return change(*arguments)

        return changed

    with pytest.MonkeyPatch.context() as patch, suppress(InputError, RunError):
        for name in ("write", "remove"):
            patch.setattr(Location, name, failing(getattr(Location, name)))
        command(folder)
    return next(steps) > step


@pytest.mark.parametrize("name", COMMANDS)
def test_one_whole_result_remains(tmp_path, monkeypatch, name):
    monkeypatch.setattr(
        "raybary.interface.report.barycenter_page", lambda solution, *_: f"{len(solution.points)} points"
    )
    whole = {size: raybary.supersample(POINTS, size).points for size in (1, 2, 3)}
    for first in itertools.count():
        run(1, start := tmp_path / str(first))
        reached = cut_off(COMMANDS["the new one, with overwrite"], start, first)
        for second in itertools.count():
            folder = shutil.copytree(start, tmp_path / f"{first}-{second}")
            again, found = cut_off(COMMANDS[name], folder, second), raybary.load(folder)
            assert np.array_equal(found.points, whole[size := len(found.points)])
            assert found._origin.page == f"{size} points"
            if not again:
                break
        if not reached:
            break
    assert first > 6
