"""Calls whose results a release stored. Each takes the run options, and must return that result in every later release.

To store some with a new release: python -m tests.release.calls tests/release/format-N NAME...
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import raybary
from tests.release import models

HERE = Path(os.path.relpath(Path(__file__).parent))  # so that stored labels name no machine's folders
INPUTS = HERE / "inputs"
CLOUDS = [INPUTS / "left.csv", INPUTS / "right.csv"]
GROUPS = INPUTS / "groups.csv"


def square(rng, count):
    return rng.random((count, 2))


def files(**run):
    return raybary.barycenter(CLOUDS, 12, weights=[1, 3], **run)


def sampler(**run):
    return raybary.supersample(square, 9, iterations=4, **run)


def stipple(**run):
    return raybary.stipple(np.tile(np.arange(16) / 16, (8, 1)), 20, iterations=4, **run)


def grown(**run):
    return raybary.grow(raybary.load(HERE / "format-1/files"), CLOUDS, 3, strategy="local", **run)


def log_densities(**run):
    """Subsets with Stan's `lp__`, which the first release read past."""
    return raybary.combine(INPUTS / "subset_*.csv", likelihood="plain", size=50, bounds={"sigma": (0, None)}, **run)


def masses(**run):
    return raybary.barycenter(CLOUDS, 6, masses=[1, 2, 3, 4, 5, 6], **run)


def free_masses(**run):
    return raybary.barycenter(CLOUDS, 5, masses="free", iterations=5, **run)


def grid(**run):
    ramp = np.add.outer(np.arange(6.0), np.arange(4.0))
    return raybary.barycenter([raybary.Grid(one, [(0, 3), (-1, 1)]) for one in (ramp, ramp[::-1])], 10, **run)


def maps(**run):
    return raybary.barycenter(CLOUDS, 10, **run)


def corrected(model=models.model, **run):
    parts = [pd.read_csv(GROUPS)[start::3] for start in range(3)]
    rng, sd = np.random.default_rng(0), len(parts[0]) ** -0.5
    subsets = [{"mu": rng.normal(part["y"].mean(), sd, 600)} for part in parts]
    return raybary.combine(subsets, likelihood="plain", size=50, model=model, data=parts, **run)


def fit_hand_written(model=models.model, **run):
    return raybary.fit(model, GROUPS, parts=3, size=50, **run)


def fit_numpyro(function=models.numpyro_normal, **run):
    return raybary.fit(raybary.Model.from_numpyro(function), GROUPS, parts=2, size=50, **run)


def fit_pymc(function=models.pymc_halves, **run):
    return raybary.fit(raybary.Model.from_pymc(function), GROUPS, parts=2, size=50, **run)


def fit_by_group(function=models.numpyro_groups, **run):
    return raybary.fit(raybary.Model.from_numpyro(function), GROUPS, parts=2, by="group", size=50, **run)


def _stop_at_full_size(record):
    if record.size == 12:
        raise KeyboardInterrupt


def unfinished(**run):
    with suppress(KeyboardInterrupt):
        files(callback=_stop_at_full_size, **run)


# By the folder that holds their results. Release 0.1 wrote format-1, and release 0.2 wrote format-2.
WITHOUT_MODEL = {f"format-1/{call.__name__}": call for call in (files, sampler, stipple, grown, log_densities)}
WITHOUT_MODEL |= {f"format-2/{call.__name__}": call for call in (masses, free_masses, grid, maps)}
WITH_MODEL = {
    f"format-2/{call.__name__}": call for call in (corrected, fit_hand_written, fit_numpyro, fit_pymc, fit_by_group)
}
CALLS = WITHOUT_MODEL | WITH_MODEL

if __name__ == "__main__":
    for name in sys.argv[2:]:
        globals()[name](out=Path(sys.argv[1], name))
