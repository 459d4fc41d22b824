"""What the benchmarks share: the clock, the judge and the tables."""

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from raybary import RaybaryWarning
from raybary.common.arrays import Floats

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median wall time, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return median(seconds), result


def judged(points: Floats, clouds: Sequence[Floats], masses: Sequence[Floats] | None = None) -> float:
    """The objective by POT's exact solver, less the spread of the clouds' means, which no method can lower."""
    import ot

    pairs = list(zip(clouds, masses or [ot.unif(len(cloud)) for cloud in clouds], strict=True))
    means = np.array([own @ cloud for cloud, own in pairs])
    costs = [ot.emd2([], own, cdist(points, cloud, "sqeuclidean"), numItermax=10**8) for cloud, own in pairs]
    return float(np.mean(costs) - means.var(axis=0).sum())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def hardware() -> str:
    cpus = Path("/proc/cpuinfo")
    lines = cpus.read_text().splitlines() if cpus.exists() else []
    model = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "POT"))
    return f"{os.cpu_count()} cores of {model}; Python {platform.python_version()}, {packages}"


def model_arguments(description: str | None) -> argparse.Namespace:
    """Start a benchmark of models: read its command line, and name the hardware. Its tables mark the warnings."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("models", nargs="*", help="the starts of their names; by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--draws", type=Path, default=Path("results/sampled"), help="where the NUTS draws are kept")
    given = parser.parse_args()
    warnings.simplefilter("ignore", RaybaryWarning)
    print(hardware(), end="\n\n")
    return given
