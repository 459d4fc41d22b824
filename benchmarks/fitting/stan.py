"""Print the table of docs/stan.md: python -m benchmarks.fitting.stan [CASE...]

Each program is fitted on threads and on an embedded Ray. The data and two of the judges are in $RAYBARY_TEST_DATA.
Radon's judge is NumPyro's NUTS, which runs once and is then kept under --draws.
"""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas

import raybary
from benchmarks.fitting.hierarchical import peer_usage
from benchmarks.fitting.hierarchical_models import radon_data
from benchmarks.measuring import model_arguments, print_table
from raybary.inference.statistics.summary import accuracy

PROGRAMS, DATA = Path(__file__).with_name("programs"), Path(os.environ["RAYBARY_TEST_DATA"])


class Case(NamedTuple):
    program: Path
    data: dict[str, Any]
    judge: pandas.DataFrame


def wells(folder: Path) -> Case:
    table, predictors = pandas.read_csv(DATA / "brms/data.csv"), ["dist", "arsenic", "educ", "assoc"]
    design = np.column_stack((np.ones(len(table)), table[predictors]))
    data = {"N": len(table), "Y": table["switched"], "K": 5, "Kc": 4, "X": design, "prior_only": 0}
    names = {f"b_{name}": f"b[{index}]" for index, name in enumerate(predictors, 1)}
    return Case(DATA / "brms/model.stan", data, pandas.read_parquet(DATA / "brms/full.parquet").rename(columns=names))


def diamonds(folder: Path) -> Case:
    table, judge = (pandas.read_parquet(DATA / f"posteriordb/diamonds{name}.parquet") for name in ("", "_reference"))
    data = {"N": len(table), "K": 24, "X": table.drop(columns="y"), "y": table["y"]}
    return Case(PROGRAMS / "diamonds.stan", data, judge)


def radon(folder: Path) -> Case:
    table, judge = radon_data(386), raybary.read_draws(peer_usage("radon-386-numpyro", folder).result.draws)
    uranium = table.groupby("county")["log_uranium"].mean()
    rows = {"county": table["county"] + 1, "storey": table["floor"], "y": table["log_radon"]}
    from_one = [re.sub(r"(?<=\[)\d+", lambda index: str(int(index[0]) + 1), name) for name in judge.names]
    data = {"N": len(table), "J": len(uranium), "uranium": uranium, **rows}
    return Case(PROGRAMS / "radon.stan", data, pandas.DataFrame(judge.points, columns=from_one))


CASES = {"wells": wells, "diamonds": diamonds, "radon": radon}


def row(name: str, seed: int, folder: Path) -> list[str]:
    case = CASES[name](folder)
    fit = partial(raybary.fit, case.program, case.data, parts=4, seed=seed)
    result, on_ray = fit(backend="threads"), fit(backend="ray")
    scores = accuracy(result.to_pandas()[list(case.judge)].to_numpy(), case.judge.to_numpy(np.float64))
    return [
        name,
        f"{len(scores):,}",
        f"{scores.mean():.3f}, {scores.min():.2f}{' !' * bool(result.warnings)}",
        "the same bits" if np.array_equal(result.draws, on_ray.draws) else "OTHER DRAWS",
    ]


if __name__ == "__main__":
    given = model_arguments(__doc__)
    chosen = [name for name in CASES if name.startswith(tuple(given.models or [""]))]
    header = ["Program", "Parameters", "Accuracy", "On Ray"]
    print_table(header, (row(name, seed, given.draws) for seed in given.seeds for name in chosen))
