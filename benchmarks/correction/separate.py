"""Print the table of separate runs in docs/correction.md: python -m benchmarks.correction.separate [MODEL...]

Each of the ten models gets a prior that matters. A pilot run gives each parameter's mean and sd, and the prior is three
times as wide, and centred one of its own scales lower. It is Gaussian for the first six, and Student-t(3) for the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas

import raybary
from benchmarks.correction.__main__ import score
from benchmarks.correction.models import CASES, FOUR, Theta
from benchmarks.correction.sampling import DRAWS, full_run, rows_of, sampler
from benchmarks.fitting.full import kept
from benchmarks.measuring import model_arguments, print_table
from raybary.common.arrays import Floats

_WIDTH = 3


def log_prior(centres: Theta, scales: Theta, heavy: bool, library: Any, theta: Theta) -> Any:
    squares = [(((theta[name] - centres[name]) / scales[name]) ** 2).reshape(len(theta[name]), -1) for name in centres]
    return -sum((2 * library.log1p(one / 3) if heavy else one / 2).sum(axis=1) for one in squares)


def sampled(name: str, seed: int) -> tuple[Any, list[Floats], list[pandas.DataFrame], pandas.DataFrame]:
    """The log prior, the parts' rows, their runs with `lp__` and `lprior` as brms stores them, and a full run."""
    case = CASES[name]
    rows = rows_of(case, rng := np.random.default_rng(seed))

    def theta_of(draws: pandas.DataFrame) -> dict[str, Floats]:
        columns = {one: [column for column in draws if column.split("[")[0] == one] for one in case.shapes}
        return {one: draws[columns[one]].to_numpy().reshape(-1, *shape) for one, shape in case.shapes.items()}

    pilot = theta_of(sampler(case)(rows, 1.0, 1.0, DRAWS, seed))
    scales = {one: _WIDTH * draws.std(axis=0) for one, draws in pilot.items()}
    prior = partial(log_prior, {one: pilot[one].mean(axis=0) - scales[one] for one in pilot}, scales, name in FOUR)
    parts, nuts = np.split(rows, case.subsets), sampler(case := replace(case, log_prior=prior))
    runs = [nuts(part, 1.0, 1.0, DRAWS, rng.integers(2**31)) for part in parts]
    return prior.args, parts, [run.assign(lprior=prior(np, theta_of(run))) for run in runs], full_run(case, rows, seed)


def models(names: Sequence[str], seeds: Sequence[int], folder: Path) -> Iterator[list[object]]:
    for name, seed in ((name, seed) for seed in seeds for name in names):
        prior, parts, runs, full = kept(folder / f"{name}-{seed}-separate.pickle", partial(sampled, name, seed))
        model = raybary.Model(partial(log_prior, *prior, np), partial(CASES[name].log_likelihood, np))
        combine = partial(raybary.combine, runs, likelihood="separate", reference=full)
        cells = [score(combine(likelihood="plain"), "stored"), score(combine(correction="none"))]
        yield [name, len(runs), *cells, score(combine(), "stored"), score(combine(model=model, data=parts), "model")]


if __name__ == "__main__":
    given = model_arguments(__doc__)
    chosen = [name for name in CASES if name.startswith(tuple(given.models or [""]))]
    header = ["Model", "Runs", "Taken as plain", "Draws alone", "Stored", "The model"]
    print_table(header, models(chosen, given.seeds, given.draws))
