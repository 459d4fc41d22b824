"""raybary beside the other peers: python -m benchmarks.field. It needs the `benchmarks` extra."""

from collections.abc import Iterator
from functools import partial

import raybary
from benchmarks import peers
from benchmarks.measuring import judged, print_table, timed
from benchmarks.workloads import clouds

COUNT, SIZE = 2048, 512


def barycenters() -> Iterator[list[object]]:
    for dimension in (2, 10):
        measures = clouds("skewed", dimension, count=COUNT)
        raybary.barycenter(measures, SIZE, iterations=1)  # loads the kernels
        contenders = {
            "raybary, `iterations=2`": lambda measures=measures: (
                raybary.barycenter(measures, SIZE, iterations=2).points
            ),
            "raybary, default": lambda measures=measures: raybary.barycenter(measures, SIZE).points,
            "POT `free_support_barycenter`, from noise": partial(peers.pot_from_noise, measures, SIZE),
            "The same, centred and well started": partial(peers.pot_well_started, measures, SIZE),
            "POT `solve_bary_sample`, likewise": partial(peers.pot_solve_bary_sample, measures, SIZE),
            "OTT-JAX, likewise, compiled": peers.ott_free_support(measures, SIZE),
        }
        for name, work in contenders.items():
            seconds, points = timed(work)
            yield [dimension, name, f"{seconds:.2f} s", f"{judged(points, measures):.5g}"]


if __name__ == "__main__":
    print_table(["D", "Contender", "Time", "Objective"], barycenters())
