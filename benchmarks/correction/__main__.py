"""Print the tables of docs/correction.md: python -m benchmarks.correction [--seeds 0 1] [MODEL...]

The first run samples for about twenty minutes. $RAYBARY_TEST_DATA names the folder of public data.
"""

import os
import tracemalloc
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import raybary
from benchmarks.correction.models import CASES, Case
from benchmarks.correction.sampling import sampled
from benchmarks.measuring import model_arguments, print_table, timed


def counted_model(case: Case, points: Counter[int]) -> raybary.Model:
    def log_likelihood(theta: dict[str, Any], rows: Any) -> Any:
        points[id(rows)] += len(next(iter(theta.values())))
        return case.log_likelihood(np, theta, rows)

    return raybary.Model(partial(case.log_prior, np), log_likelihood)


def score(result: raybary.Posterior, asked: str = "none") -> str:
    """The mean accuracy and the worst. A ! marks a result with a warning."""
    accuracies = list(result.accuracy.values())
    marks = " (refused)" if result.correction != asked else ""
    return f"{np.mean(accuracies):.3f}, {min(accuracies):.2f}{' !' * bool(result.warnings)}{marks}"


def models(names: Sequence[str], seeds: Sequence[int], folder: Path) -> Iterator[list[object]]:
    for name, seed in ((name, seed) for seed in seeds for name in names):
        parts, subsets, full = sampled(name, seed, folder)
        for likelihood, draws in subsets.items():
            combine, points = partial(raybary.combine, draws, likelihood=likelihood, reference=full), Counter[int]()
            combine(correction="none", size=8)  # loads the kernels
            (bare_seconds, bare), (seconds, stored) = timed(partial(combine, correction="none")), timed(combine)
            exact = combine(model=counted_model(CASES[name], points), data=parts)
            cells = [score(bare), score(stored, "stored"), f"{seconds / bare_seconds:.1f}×", score(exact, "model")]
            yield [name, f"{len(draws)} {likelihood}", *cells, f"{max(points.values()):,}"]


def published(root: Path) -> Iterator[list[object]]:
    for name in ("logistic", "mixture"):
        folder = root / "merging" / name
        options = {"likelihood": "plain", "size": 10_000, "reference": folder / "full.parquet"}
        combine = partial(raybary.combine, folder / "plain/*.parquet", **options)
        (bare_seconds, bare), (seconds, stored) = timed(partial(combine, correction="none")), timed(combine)
        yield [name, score(bare), score(stored, "stored"), f"{seconds:.1f} s", f"{seconds / bare_seconds:.1f}×"]


def memory() -> Iterator[list[object]]:
    """Four plain subsets of five rates, whose posteriors are Gamma laws."""
    for count in (4000, 40_000, 400_000):
        subsets = []
        for shape in range(20, 24):
            rates = np.random.default_rng(shape).gamma(shape, size=(count, 5))
            subsets.append({"rate": rates, "lp__": np.sum(shape * np.log(rates) - rates, axis=1)})
        tracemalloc.start()
        raybary.combine(subsets, likelihood="plain", correction="stored", workers=1)
        yield [f"{count:,}", f"{tracemalloc.get_traced_memory()[1] / 2**20:,.0f} MiB"]
        tracemalloc.stop()


if __name__ == "__main__":
    given = model_arguments(__doc__)
    chosen = [name for name in CASES if name.startswith(tuple(given.models or [""]))]
    header = ["Model", "Subsets", "Draws alone", "Stored", "Its time", "The model", "Its points"]
    print_table(header, models(chosen, given.seeds, given.draws))
    if not given.models:
        header = ["Problem", "Draws alone", "Stored", "Time", "Against draws alone"]
        print_table(header, published(Path(os.environ["RAYBARY_TEST_DATA"])))
        print_table(["Draws in each subset", "Peak memory with stored values"], memory())
