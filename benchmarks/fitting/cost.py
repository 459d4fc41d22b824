"""Print the cost table of docs/fit.md: python -m benchmarks.fitting.cost [flights] [logistic]

Cost is the CPU time of all processes for 1,000 effective draws of the worst parameter. A peer is stopped once it has
used a few times our CPU time, and its cost is then a lower bound, if it is credited with
one effective draw for each of its draws. The run takes about an hour.
"""

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from threadpoolctl import threadpool_limits

import raybary
from benchmarks.fitting.peers import effective_size
from benchmarks.fitting.processes import Usage, calls_to_owners, watched
from benchmarks.measuring import model_arguments, print_table

PATIENCE = {"flights": 25, "logistic": 4}  # times our CPU time
PARTS = {"flights": 32, "logistic": 4}
DRAWS = 1000  # of a peer's one chain


def models(name: str) -> tuple[Any, Any]:
    from benchmarks.fitting import models, wide_models

    pairs = {"flights": (models.late_arrivals, models.pymc_late_arrivals)}
    return pairs.get(name, (wide_models.logistic, wide_models.pymc_logistic))


def data_of(name: str, folder: Path) -> Any:
    return (
        pandas.read_parquet(folder / "flights.parquet") if name == "flights" else dict(np.load(folder / "logistic.npz"))
    )


def ours(name: str, folder: Path) -> dict[str, float]:
    warnings.simplefilter("ignore", raybary.RaybaryWarning)
    model, data = raybary.Model.from_numpyro(models(name)[0]), data_of(name, folder)
    with calls_to_owners() as totals:
        started, result = time.perf_counter(), raybary.fit(model, data, parts=PARTS[name], workers=1)
    seconds = time.perf_counter() - started
    replace(result, _origin=replace(result._origin, page=None)).save(folder / name, overwrite=True)
    return {**totals, "seconds": seconds}


def numpyro_nuts(name: str, folder: Path) -> dict[str, Any]:
    """On the flights, a dense mass matrix makes it faster than the default."""
    from benchmarks.fitting.full import nuts

    return nuts(models(name)[0], data_of(name, folder), DRAWS, 0, dense_mass=name == "flights")


def nutpie_low_rank(name: str, folder: Path) -> dict[str, Any]:
    import nutpie

    # With 1,000 coefficients, PyMC's gradient is not finite at a jittered start.
    compiled = nutpie.compile_pymc_model(models(name)[1](data_of(name, folder)), jitter_rvs=set())
    threadpool_limits(1)  # idle BLAS threads would add to its CPU time
    trace = nutpie.sample(
        compiled, draws=DRAWS, chains=1, seed=0, progress_bar=False, low_rank_modified_mass_matrix=True
    )
    return {variable: values.to_numpy()[0] for variable, values in trace.posterior.items()}


def peer_row(title: str, usage: Usage, our_cost: float, our_chain: float) -> list[str]:
    effective, bound = (DRAWS, "over ") if usage.result is None else (effective_size(usage.result), "")
    cost, chain = usage.cpu * 1000 / effective, min(usage.wall, usage.cpu)  # a busy machine adds to the wall time
    times = [
        f"{bound}{usage.cpu:.0f} s",
        f"{effective:,.0f}" if usage.result else "stopped",
        "",
        f"{bound}{chain:.0f} s",
    ]
    return [title, "", *times, f"{bound}{cost / our_cost:.1f}, {bound}{chain / our_chain:.1f}"]


def rows(name: str, folder: Path) -> Iterator[list[str]]:
    from benchmarks.fitting import full, models, wide_models

    folder.mkdir(parents=True, exist_ok=True)
    if name == "flights":
        models.flights().to_parquet(folder / "flights.parquet")
    else:
        np.savez(folder / "logistic.npz", **wide_models.logistic_data(0))
    # With one worker, the time of each call's slowest owner can be told apart.
    totals, result = (usage := watched(ours, name, folder)).result, raybary.load(folder / name)
    cost, chain = usage.cpu * 1000 / result.effective_size, totals["seconds"] - totals["saved"]
    peers = {"nutpie, low rank": nutpie_low_rank, "NumPyro's NUTS": numpyro_nuts}
    judge = full.kept(folder / f"{name}-judge.pickle", partial(full.whitened_nuts, *regression_of(name, folder)))
    measured = [f"{usage.cpu:.0f} s", f"{result.effective_size:,.0f}", f"{totals['rounds']:,.0f}", f"{chain:.1f} s"]
    yield [f"{name}: `fit`, {PARTS[name]} parts ({full.how(result)})", full.errors(result, judge), *measured, ""]
    for title, peer in peers.items():
        yield peer_row(
            f"{name}: {title}", watched(peer, name, folder, most_cpu=PATIENCE[name] * usage.cpu), cost, chain
        )


def regression_of(name: str, folder: Path) -> tuple[Any, Any, float, dict[str, int]]:
    """Both models are logistic regressions: the design, the outcomes, the priors' sd and the variables' lengths."""
    if name == "logistic":
        return *data_of(name, folder).values(), 1.0, {"beta": 1000}
    table = data_of(name, folder)
    levels = np.eye(16)[table["carrier"]], np.eye(3)[table["origin"], 1:]
    design = np.hstack((*levels, table[["distance", "hour", "winter", "holidays"]]))
    return design, table["late"].to_numpy(), 2.5, {"carrier": 16, "origin": 2, "beta": 4}


if __name__ == "__main__":
    given = model_arguments(__doc__)
    header = [
        "Run",
        "Worst errors",
        "CPU time",
        "Effective size",
        "Rounds",
        "Longest chain",
        "Times our cost and chain",
    ]
    print_table(header, (row for name in given.models or PARTS for row in rows(name, given.draws)))
