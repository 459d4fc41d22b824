"""Print the table of hierarchical models in docs/fit.md: python -m benchmarks.fitting.hierarchical [CASE...]

Cost is the CPU time of all processes for 1,000 effective draws of the worst parameter, and the longest chain is scaled
in the same way. Each peer runs once, and is then kept under --draws. Its draws are the judge where there is no closed
form. The data are in $RAYBARY_TEST_DATA.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas

import raybary
from benchmarks.fitting import full, peers
from benchmarks.fitting import hierarchical_models as models
from benchmarks.fitting.election import election_moments
from benchmarks.fitting.processes import Usage, calls_to_owners, watched
from benchmarks.measuring import model_arguments, print_table

SIZE = 1000
PATIENCE = 450  # CPU seconds, for a peer that is not needed as the judge


@dataclass(frozen=True)
class Case:
    library: str
    model: Callable[[Any], Any]
    data: Callable[[], Any]
    peer: Callable[..., peers.Sampled] | None
    draws: int = 4000
    """Of the peer."""
    parts: int = 4
    size: int = SIZE
    exact: Callable[[Any], pandas.DataFrame] | None = None


class Fitted(NamedTuple):
    moments: pandas.DataFrame
    effective_size: float
    converged: bool
    rounds: float
    chain: float
    """The seconds that it would take with a core for each part."""


def moments_of(names: Any, draws: Any) -> pandas.DataFrame:
    sds = [block.std(axis=0) for block in np.array_split(draws, 100, axis=1)]  # with no copy of them all
    return pandas.DataFrame({"mean": draws.mean(axis=0), "sd": np.concatenate(sds)}, list(names))


def sampled_moments(draws: Any) -> pandas.DataFrame:
    return moments_of((read := raybary.read_draws(draws)).names, read.points)


def regression_moments(data: Any) -> pandas.DataFrame:
    return sampled_moments(models.exact_regression(data))


def many_effects_moments(data: Any) -> pandas.DataFrame:
    means, sds = (np.hstack(list(one.values())) for one in models.exact_many_effects(data))
    names = ["mu", "tau", "sigma", *(f"z[{group}]" for group in range(models.EFFECTS))]
    return pandas.DataFrame({"mean": means, "sd": sds}, names)


def radon_cases(counties: int) -> dict[str, Case]:
    data, centred = partial(models.radon_data, counties), partial(models.radon, centred=True)
    return {
        f"radon-{counties}-numpyro": Case("numpyro", models.radon, data, peers.numpyro_nuts),
        f"radon-{counties}-centred": Case("numpyro", centred, data, peers.numpyro_nuts),
        f"radon-{counties}-pymc": Case("pymc", models.pymc_radon, data, peers.pymc_nuts),
    }


CASES = {
    **radon_cases(386),
    **radon_cases(60),
    # Its scales have such long tails that 1,000 exact draws miss some sd by 20% half of the time.
    "election88": Case("bambi", models.bambi_election, models.election_data, None, size=4000, exact=election_moments),
    "insteval": Case("numpyro", models.ratings, models.ratings_data, peers.numpyro_nuts, parts=32),
    "regression": Case(
        "pymc", models.pymc_regression, models.regression_data, peers.nutpie_nuts, 1000, exact=regression_moments
    ),
    "many-effects": Case("numpyro", models.many_effects, models.many_effects_data, None, exact=many_effects_moments),
}


def ours(name: str, seed: int) -> Fitted:
    warnings.simplefilter("ignore", raybary.RaybaryWarning)
    started, data = time.perf_counter(), (case := CASES[name]).data()
    given = (raybary.Model.from_numpyro(case.model), data) if case.library == "numpyro" else (case.model(data),)
    # With one worker, the time of each call's slowest owner can be told apart.
    with calls_to_owners() as totals:
        result = raybary.fit(*given, parts=case.parts, size=case.size, seed=seed, workers=1)
    chain, moments = time.perf_counter() - started - totals["saved"], moments_of(result.names, result.draws)
    return Fitted(moments, result.effective_size or np.nan, result.converged, totals["rounds"], chain)


def theirs(name: str) -> peers.Sampled | None:
    case = CASES[name]
    return case.peer(case.model, case.data(), case.draws) if case.peer else None


def peer_usage(name: str, folder: Path) -> Usage:
    most_cpu = PATIENCE if CASES[name].exact else np.inf
    return full.kept(folder / f"{name}-peer.pickle", partial(watched, theirs, name, most_cpu=most_cpu))


def row(name: str, seed: int, folder: Path) -> list[str]:
    case, usage = CASES[name], watched(ours, name, seed)
    fitted, beside = usage.result, ["", "", ""]
    cost, chain = (seconds * SIZE / fitted.effective_size for seconds in (usage.cpu, fitted.chain))
    if case.peer and (peer := peer_usage(name, folder)).result is None:
        beside = [f"stopped after {peer.cpu:.0f} s", *(f"under {seconds / peer.cpu:.2f}" for seconds in (cost, chain))]
    elif case.peer:
        # One chain is all on the longest path. Its CPU time is the fairer measure of that, if the machine was busy.
        their_cost = peer.cpu * SIZE / (effective := peers.effective_size(peer.result.draws))
        spent = f"{peer.cpu:.0f} s, {peer.result.gradients:,} gradients, effective size {effective:,.0f}"
        beside = [spent, f"{cost / their_cost:.2f}", f"{chain / their_cost:.2f}"]
    judge = case.exact(case.data()) if case.exact else sampled_moments(peer.result.draws)
    moments = fitted.moments.loc[judge.index]  # every parameter must be there, the group effects too
    means, sds = np.abs((moments["mean"] - judge["mean"]) / judge["sd"]), np.abs(moments["sd"] / judge["sd"] - 1)
    return [
        name,
        f"{len(judge):,}",
        f"{means.max():.2f} sd, {sds.max():.0%}{'' if fitted.converged else ', not converged'}",
        f"{fitted.rounds:,.0f}",
        f"{cost:.0f} s",
        f"{chain:.0f} s",
        f"{usage.memory:.2f} GiB",
        *beside,
    ]


if __name__ == "__main__":
    given = model_arguments(__doc__)
    chosen = [name for name in CASES if name.startswith(tuple(given.models or [""]))]
    header = ["Case", "Parameters", "Worst errors", "Rounds", "Cost", "Longest chain", "Memory"]
    header += ["The peer", "Share of its cost", "Share of its chain"]
    print_table(header, (row(name, seed, given.draws) for seed in given.seeds for name in chosen))
