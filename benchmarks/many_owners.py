"""What a round of gradients costs the driver, and what Ray adds to a fit. Prints those figures of docs/cluster.md.

    python -m benchmarks.many_owners

It starts Ray on loopback as the tests do, so it needs the `test` and `benchmarks` extras, and 12 GiB for 64 actors.
"""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from statistics import median
from unittest import mock

import numpy as np

import raybary
from benchmarks.fitting.processes import watched
from benchmarks.measuring import hardware, print_table, timed
from raybary.common.arrays import Floats
from raybary.inference.models.joint import Joint
from raybary.owners.actors import Actors
from raybary.owners.protocol import Assignment
from raybary.owners.ray_internals import forget_token
from raybary.storage.formats import AsPoints
from tests.cluster.servers import ROOT, Cluster

CHAINS, SHARED, EFFECTS, ROUNDS = 20, 22, 3200, 100
ROWS, DELAY = 100_000_000, 0.002  # of the prediction


class Idle:
    """A part that computes nothing, and answers as much as a real one."""

    def summand(self, points: Floats, parts: int) -> Floats:
        return np.ones((len(points), 1 + points.shape[1]))


@contextmanager
def nodes(*cpus: int) -> Iterator[str]:
    with Cluster(cpus=cpus[0], variables={"PYTHONPATH": str(ROOT)}) as cluster:
        os.environ["RAY_AUTH_TOKEN"] = cluster.token
        forget_token()
        for count in cpus[1:]:
            cluster.add_node(cpus=count)
        yield cluster.address


def driver_milliseconds(work: Callable[[], object]) -> float:
    """The CPU time of all this process's threads, for one of many calls."""
    work()
    started = time.process_time()
    for _ in range(ROUNDS):
        work()
    return 1000 * (time.process_time() - started) / ROUNDS


def round_costs(address: str, count: int) -> list[float]:
    """With all the parameters for every owner, and with each one's own group effects."""
    assignments = [Assignment(None, "", index, 0, 0, AsPoints(), None) for index in range(count)]
    uses = [np.append(range(SHARED), SHARED + effects) for effects in np.split(np.arange(EFFECTS), count)]
    with closing(Actors(assignments, address=address, workers=count)) as owners:
        parts, shapes = owners.hold([Idle] * count), ((SHARED, None), (SHARED + EFFECTS, uses))
        rounds = [partial(Joint(parts, width, used), np.zeros((CHAINS, width))) for width, used in shapes]
        return [median(driver_milliseconds(one) for _ in range(3)) for one in rounds]


def flights_seconds(address: str | None) -> float:
    """In a new process, which has compiled nothing. It has joined Ray before the clock starts."""
    import ray

    from benchmarks.fitting import models

    model, data = raybary.Model.from_numpyro(models.late_arrivals), models.flights()
    if address:
        ray.init(address, logging_level="ERROR", log_to_driver=False)
    return timed(partial(raybary.fit, model, data, parts=32, backend="ray" if address else "threads"))[0]


def row_seconds() -> float:
    """One row's share of one chain's gradient, in the flights' fit on one core."""
    from benchmarks.fitting import models

    data, times, call = models.flights(), [], Joint.__call__

    def clocked(joint: Joint, points: Floats) -> Floats:
        seconds, answer = timed(partial(call, joint, points))
        times.append(seconds / len(points))
        return answer

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with mock.patch.object(Joint, "__call__", clocked):
        raybary.fit(raybary.Model.from_numpyro(models.late_arrivals), data, parts=4, workers=1)
    return median(times) / len(data)


def predictions(per_row: float, per_call: float) -> Iterator[list[str]]:
    for actors in (100, 800):
        group = 2 ** math.ceil(math.log2(actors) / 2)
        compute, calls = CHAINS * ROWS * per_row / actors, (math.ceil(actors / group) + group - 1) * per_call
        seconds = compute, calls, 4 * DELAY, compute + calls + 4 * DELAY, compute * actors
        yield [f"{actors:,}", *(f"{one:.3g}" for one in seconds)]


if __name__ == "__main__":
    os.environ |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # stay on loopback
    print(hardware(), end="\n\n")
    with nodes(64) as address:
        pairs = list(zip(round_costs(address, 4), round_costs(address, 64), strict=True))
    titles = (f"{SHARED} shared parameters", f"Those, and {EFFECTS:,} group effects")
    rows = (
        [title, f"{few:.1f} ms", f"{many:.1f} ms", f"{many / few:.1f}"]
        for title, (few, many) in zip(titles, pairs, strict=True)
    )
    print_table(["The driver's CPU time for a round", "4 actors", "64 actors", "Ratio"], rows)
    per_row, per_call = watched(row_seconds).result, pairs[0][1] / 8 / 1000  # 64 actors have 8 leaders
    print(f"r = {1e9 * per_row:.0f} ns, h = {1000 * per_call:.2f} ms", end="\n\n")
    print_table(["Actors", "Compute", "Calls", "Network", "Round", "On one core"], predictions(per_row, per_call))
    with nodes(1, 1) as address:
        times = [[watched(flights_seconds, where).result for where in (address, None)] for _ in range(3)]
    on_ray, on_threads = np.median(times, axis=0)
    print(
        f"The flights on two nodes against threads: {on_ray:.1f} s, {on_threads:.1f} s, {on_ray / on_threads:.2f} times"
    )
