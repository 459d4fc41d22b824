"""What a round costs on Ray, and what Ray and checkpoints add to a run. Prints the figures of docs/cluster.md.

    python -m benchmarks.cluster

It starts an S3 server and two Ray nodes of one CPU each on loopback, as the tests do, so it needs the `test` extra.
"""

import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median
from typing import Any
from unittest import mock

import numpy as np

import raybary
from benchmarks.workloads import clouds
from raybary.optimal_transport import ascent
from raybary.optimal_transport.ascent.compiling.compiler import cache_folder
from raybary.owners.calls import bind
from raybary.owners.host import pack
from raybary.owners.owner import Owner
from raybary.owners.pool import Owners
from raybary.owners.protocol import Assignment
from raybary.storage.runs import Destination
from tests.cluster.servers import Cluster, ObjectStore

ACTORS = 2
DIMENSION = 10
SHAPES = [(2, 10_000, 1000), (16, 10_000, 1000), (4, 100_000, 1000), (200, 1000, 100)]  # measures, draws, points
LINK_BYTES_PER_SECOND = 1.25e9  # 10 Gbit/s, assumed for the prediction
LEAST_SECONDS = 10
REPEATS = 3


@dataclass(frozen=True)
class Timing:
    started: float
    seconds: float
    arguments: tuple[Any, ...]
    result: Any


@dataclass(frozen=True)
class RoundCost:
    """Of a round at full size, on average."""

    seconds: float
    ascent_seconds: float
    request_bytes: int
    answer_bytes: int


@dataclass(frozen=True)
class Gather:
    """Seconds that the driver waits, when the owners have nothing to compute."""

    per_actor: float
    per_measure: float
    per_byte: float

    def seconds(self, actors: int, measures: int, points: int) -> float:
        return actors * self.per_actor + measures * (self.per_measure + message_bytes(points) * self.per_byte)


def message_bytes(points: int) -> int:
    return 8 * points * (DIMENSION + 2)


def seconds_of(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


@contextmanager
def timed(kind: type, method: str) -> Iterator[list[Timing]]:
    original, timings = getattr(kind, method), []

    def wrapper(self: object, *arguments: Any) -> Any:
        started = time.perf_counter()
        result = original(self, *arguments)
        timings.append(Timing(started, time.perf_counter() - started, arguments, result))
        return result

    with mock.patch.object(kind, method, wrapper):
        yield timings


def round_cost(shape: tuple[int, int, int], **run: Any) -> RoundCost:
    measures, draws, points = shape
    with timed(Owners, "ascend") as timings:
        raybary.barycenter(clouds("skewed", DIMENSION, measures, draws), points, iterations=8, tolerance=0, **run)
    *rounds, last = (timing for timing in timings if timing.arguments[0].stage == "full")
    return RoundCost(
        seconds=(last.started - rounds[0].started) / len(rounds),
        ascent_seconds=fmean(timing.seconds for timing in rounds),
        request_bytes=len(pack(last.arguments, "a request")),
        answer_bytes=len(pack(last.result[0], "an answer")),
    )


def measure_gather(address: str) -> Gather:
    from raybary.owners.actors import Actors
    from raybary.storage.formats import AsPoints

    def calls(measures: int, *lengths: int) -> list[float]:
        assignments = [Assignment(np.eye(2), "", index, 0, 0, AsPoints(), None) for index in range(measures)]
        with closing(Actors(assignments, address=address, workers=ACTORS)) as owners:
            owners.load()
            asks = [bind(Owner.inspect, lambda _, length=length: bytes(length)) for length in lengths]
            return [median(seconds_of(lambda ask=ask: owners.call_all(ask)) for _ in range(20)) for ask in asks]

    many, length = 200, message_bytes(1000)
    (bare,), (empty, full) = calls(ACTORS, 0), calls(many, 0, length)
    return Gather(bare / ACTORS, (empty - bare) / (many - ACTORS), (full - empty) / (many * length))


def print_model(address: str) -> None:
    gather = measure_gather(address)
    print(f"Here g = {gather.per_actor * 1e3:.2f} ms, u = {gather.per_measure * 1e3:.2f} ms", end=" ")
    print(f"and v = {gather.per_byte * 1e9:.1f} ns. A round at D = {DIMENSION} on {ACTORS} actors:\n")
    print("| N | n | m | c, ms | s, ms | Bytes, model | Bytes, measured | Model, ms | Measured, ms |")
    print("| --: " * 9 + "|")
    costs = {}
    for shape in SHAPES:
        measures, draws, points = shape
        alone, on_ray = round_cost(shape, backend="threads", workers=1), round_cost(shape, address=address)
        compute, snap = costs[shape] = (
            alone.ascent_seconds / measures,
            (alone.seconds - alone.ascent_seconds) / measures,
        )
        model = math.ceil(measures / ACTORS) * compute + gather.seconds(ACTORS, measures, points) + measures * snap
        traffic = ACTORS * on_ray.request_bytes + measures * on_ray.answer_bytes
        print(
            f"| {measures} | {draws:,} | {points:,} | {compute * 1e3:.1f} | {snap * 1e3:.2f} "
            f"| {(ACTORS + measures) * message_bytes(points):,} | {traffic:,} "
            f"| {model * 1e3:.0f} | {on_ray.seconds * 1e3:.0f} |"
        )
    print_prediction(gather, {shape[1:]: costs[shape] for shape in SHAPES[1:3]})


def print_prediction(gather: Gather, costs: dict[tuple[int, int], tuple[float, float]]) -> None:
    measures = 1000
    print(f"\n**A prediction, not a measurement:** a round of {measures:,} measures on 100 nodes of 10 such CPUs, with")
    print("10 Gbit/s to the driver. Times are in seconds.\n")
    print("| n | m | Actors | Compute | Network | Gather and snap | Round | On one core |")
    print("| --: " * 8 + "|")
    for (draws, points), (compute, snap) in costs.items():
        for actors in (100, 1000):
            parts = (
                math.ceil(measures / actors) * compute,
                (actors + measures) * message_bytes(points) / LINK_BYTES_PER_SECOND,
                gather.seconds(actors, measures, points) + measures * snap,
            )
            times = " | ".join(f"{seconds:.2f}" for seconds in (*parts, sum(parts)))
            print(f"| {draws:,} | {points:,} | {actors:,} | {times} | {measures * (compute + snap):.0f} |")


def print_long_run(address: str, store: ObjectStore, folder: Path) -> None:
    """Time whole commands, so that importing Ray, joining it and starting the actors all count."""

    def command(*flags: str) -> float:
        words = [sys.executable, "-m", "raybary", "barycenter", f"{folder}/*.npy", *flags]
        return seconds_of(lambda: subprocess.run(words, check=True, capture_output=True))

    measures, draws = 4, 50_000
    while True:
        for index, cloud in enumerate(clouds("skewed", DIMENSION, measures, draws)):
            np.save(folder / f"{index:04}.npy", cloud)
        if (seconds := command("--backend=threads")) >= LEAST_SECONDS:
            break
        measures = ACTORS * math.ceil(measures * 1.2 * LEAST_SECONDS / seconds / ACTORS)
    pairs = [(command("--backend=threads"), command(f"--address={address}")) for _ in range(REPEATS)]
    on_threads, on_ray = map(median, zip(*pairs, strict=True))
    with timed(Destination, "write_checkpoint") as checkpoints:
        settings: dict[str, Any] = {"backend": "threads", "out": store.uri(), "storage_options": store.options}
        whole = seconds_of(lambda: raybary.barycenter(f"{folder}/*.npy", **settings))
    share = sum(checkpoint.seconds for checkpoint in checkpoints) / whole

    print(f"\nA whole `raybary barycenter` command on {measures} files of {draws:,} draws, with 1,000 points:\n")
    print("| | Measured | Target |\n| --- | --- | --- |")
    print(
        f"| On the running cluster against threads, median of {REPEATS} "
        f"| {on_ray:.1f} s against {on_threads:.1f} s: {on_ray / on_threads:.2f} times | At most 1.3 times |"
    )
    print(f"| Writing its {len(checkpoints)} checkpoints to S3 | {share:.1%} of the run | Under 5% |")


def processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    return next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.machine())


def main() -> None:
    os.environ |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "AWS_EC2_METADATA_DISABLED": "true"}  # stay on loopback
    ascent.compile_kernels()
    os.environ["RAYBARY_CACHE_DIR"] = str(cache_folder().parent)
    with tempfile.TemporaryDirectory() as folder, Cluster(cpus=1) as cluster:
        os.environ["RAY_AUTH_TOKEN"] = cluster.token
        cluster.add_node(cpus=1)
        print(f"Measured on {os.cpu_count()} cores ({processor()}), which both Ray nodes and the S3 server share.\n")
        print_model(cluster.address)
        store = ObjectStore(Path(folder))
        store.start()
        try:
            print_long_run(cluster.address, store, Path(folder))
        finally:
            store.stop()


if __name__ == "__main__":
    main()
