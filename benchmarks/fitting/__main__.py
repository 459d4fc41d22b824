"""Print the accuracy table of docs/fit.md: python -m benchmarks.fitting [--seeds 0 1] [MODEL...]

The first run samples all the data for about ten minutes. $RAYBARY_TEST_DATA names the folder of public data.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import raybary
from benchmarks.correction.models import SIX as CASES
from benchmarks.correction.sampling import full_run, rows_of
from benchmarks.fitting.full import how, kept, nuts, score
from benchmarks.fitting.models import SIX, patients, random_intercepts
from benchmarks.measuring import model_arguments, print_table, timed

HIERARCHICAL = {"Random intercepts, normal": False, "Random intercepts, binary": True}


def problem(name: str, seed: int) -> tuple[Any, Any, dict[str, Any], Any]:
    """The model, its data, the options of `fit`, and what samples all the data."""
    if name in SIX:
        rows = rows_of(CASES[name], np.random.default_rng(seed))
        return SIX[name], rows, {"parts": CASES[name].subsets}, partial(full_run, CASES[name], rows, seed)
    model, table = partial(random_intercepts, binary=HIERARCHICAL[name]), patients(seed, HIERARCHICAL[name])
    return model, table, {"parts": 8, "by": "patient"}, partial(nuts, model, table, 20_000, seed)


def rows(names: list[str], seeds: list[int], folder: Path) -> Iterator[list[object]]:
    for name, seed in ((name, seed) for seed in seeds for name in names):
        model, data, options, sample = problem(name, seed)
        full = kept(folder / f"{name}-{seed}-full.pickle", sample)
        seconds, result = timed(partial(raybary.fit, raybary.Model.from_numpyro(model), data, seed=seed, **options))
        yield [name, f"{len(data):,}", options["parts"], score(result, full), how(result), f"{seconds:.0f} s"]


if __name__ == "__main__":
    given = model_arguments(__doc__)
    chosen = [name for name in (*SIX, *HIERARCHICAL) if name.startswith(tuple(given.models or [""]))]
    print_table(
        ["Model", "Rows", "Parts", "Accuracy", "Start and sampler", "Time"], rows(chosen, given.seeds, given.draws)
    )
