"""Score every method of `combine` against the full posterior, and print the tables of docs/posteriors.md.

    python -m benchmarks.posteriors

The real subsets are those of examples/randhie, and those in $RAYBARY_TEST_DATA/subsets if that is set.
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import raybary
from benchmarks.posterior_models import MODELS, Model
from raybary.common.arrays import Floats
from raybary.inference.statistics.summary import accuracy

SUBSETS, DRAWS, SPLITS = 8, 2000, 5
METHODS = {
    "Default": {},
    '`moments="barycenter"`': {"moments": "barycenter"},
    **{f"`{method}`": {"method": method} for method in ("consensus", "swiss", "pie", "pooled")},
}


def simulate(model: Model, likelihood: str, seed: int) -> tuple[list[list[float]], bool]:
    """One data set, split at random: the accuracy of true draws and of each method, and whether the default warns.

    The first row of accuracies is for the parameters, and the others are for the model's details.
    """
    rng = np.random.default_rng(seed)
    rows = model.data(rng)
    truth = model.posterior(rng, rows, 1, 1, 20_000)
    prior, power = (1, SUBSETS) if likelihood == "powered" else (1 / SUBSETS, 1)
    subsets = [model.posterior(rng, part, prior, power, DRAWS) for part in np.split(rng.permutation(rows), SUBSETS)]
    results = [raybary.combine(subsets, likelihood=likelihood, seed=seed, **options) for options in METHODS.values()]
    candidates = [model.posterior(rng, rows, 1, 1, 1000), *(result.draws for result in results)]
    views = [np.asarray, *model.details.values()]
    scores = [[accuracy(view(draws), view(truth)).mean() for draws in candidates] for view in views]
    return scores, bool(results[0].warnings)


def simulated_rows(likelihood: str) -> Iterator[list[str]]:
    for name, model in MODELS.items():
        scores, warned = zip(*(simulate(model, likelihood, seed) for seed in range(SPLITS)), strict=True)
        titles = [name, *(f"{name}: {detail}" for detail in model.details)]
        for title, means, least in zip(titles, np.mean(scores, axis=0), np.min(scores, axis=0), strict=True):
            default, *others = best_in_bold(means[1:])
            yield [title, f"{means[0]:.2f}", f"{default} ({least[1]:.2f})", *others, f"{sum(warned)} of {SPLITS}"]


def real_sets() -> Iterator[tuple[str, Path]]:
    yield "randhie/powered", Path(__file__).parent.parent / "examples/randhie/subsets"
    if root := os.environ.get("RAYBARY_TEST_DATA"):
        for name in ("wells/powered", "wells/plain", "wells/sorted", "bike/powered", "bike/plain"):
            yield name, Path(root, "subsets", name)


def real_rows() -> Iterator[list[str]]:
    for name, folder in real_sets():
        files, full = sorted(folder.glob("*.csv")), folder.parent / "full.parquet"
        likelihood = "plain" if name.endswith("plain") else "powered"
        results = [
            raybary.combine(files, likelihood=likelihood, correction="none", **options) for options in METHODS.values()
        ]
        truth: Floats = raybary.read_draws(full).points
        ratios = results[0].draws.std(axis=0) / truth.std(axis=0)
        cells = best_in_bold([accuracy(result.draws, truth).mean() for result in results], digits=3)
        yield [name, *cells, f"{ratios.min():.2f} to {ratios.max():.2f}", f"{results[0].disagreement:.1f}"]


def best_in_bold(scores: Sequence[float], digits: int = 2) -> list[str]:
    cells = [f"{score:.{digits}f}" for score in scores]
    return [f"**{cell}**" if cell == max(cells) else cell for cell in cells]


def print_table(header: list[str], rows: Iterator[list[str]]) -> None:
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)
    print()


if __name__ == "__main__":
    warnings.simplefilter("ignore", raybary.RaybaryWarning)
    for convention in ("powered", "plain"):
        print_table([convention.capitalize(), "True draws", *METHODS, "Default warned"], simulated_rows(convention))
    print_table(["Subsets", *METHODS, "Default's sd ÷ true sd", "Disagreement"], real_rows())
