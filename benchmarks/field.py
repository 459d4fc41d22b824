"""raybary beside the other peers: python -m benchmarks.field. It needs the `benchmarks` extra."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import skimage.data
from PIL import Image

import raybary
from benchmarks import peers
from benchmarks.measuring import judged, print_table, timed
from benchmarks.workloads import clouds
from raybary.measures.grid import Image as ImageSampler

COUNT, SIZE, DOTS = 2048, 512, 10_000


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


def stipples() -> Iterator[list[object]]:
    """POT's solver cannot hold this problem, so raybary's judges both, on the same unseen draws of the image."""
    tones = np.asarray(Image.fromarray(skimage.data.camera()).resize((300, 300), Image.Resampling.LANCZOS)) / 255
    unseen = ImageSampler(1 - tones, "image")(np.random.default_rng(1), 64 * DOTS)
    contenders = {
        "raybary, default": lambda: raybary.stipple(tones, DOTS).points,
        "pysdot, 15 rounds": partial(peers.pysdot_stipple, 1 - tones, DOTS, 15),
    }
    for name, work in contenders.items():
        seconds, points = timed(work)
        yield [name, f"{seconds:.1f} s", f"{raybary.transport(points, unseen).cost:.4f}"]


if __name__ == "__main__":
    print_table(["D", "Contender", "Time", "Objective"], barycenters())
    print_table(["Contender", "Time", "W2², in pixels²"], stipples())
