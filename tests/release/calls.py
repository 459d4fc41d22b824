"""Calls whose results a release stored. Each takes the run options, and must return that result in every later release.

To store them with a new release: python -m tests.release.calls tests/release/format-N
"""

import os
import sys
from pathlib import Path

import numpy as np

import raybary

HERE = Path(os.path.relpath(Path(__file__).parent))  # so that stored labels name no machine's folders
INPUTS = HERE / "inputs"
CLOUDS = [INPUTS / "left.csv", INPUTS / "right.csv"]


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
    """Stored in format 2, so it is not among the first release's calls."""
    return raybary.barycenter(CLOUDS, 6, masses=[1, 2, 3, 4, 5, 6], **run)


CALLS = {call.__name__: call for call in (files, sampler, stipple, grown, log_densities)}


def _stop_at_full_size(record):
    if record.size == 12:
        raise KeyboardInterrupt


if __name__ == "__main__":
    for name, call in CALLS.items():
        call(out=Path(sys.argv[1], name))
    try:
        files(out=Path(sys.argv[1], "unfinished"), callback=_stop_at_full_size)
    except KeyboardInterrupt:
        print("Stored", ", ".join(CALLS), "and an unfinished run.")
