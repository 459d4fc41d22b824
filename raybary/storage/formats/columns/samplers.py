"""What samplers write beside their draws: counters, diagnostics and log densities.

Many of these names could also be a parameter's. So each name has a grade. A *certain* one always marks a
sampler's column, a *likely* one does in a table that is known to hold draws, and an *ambiguous* one only beside those.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.measures.table import Table
from raybary.storage.formats.columns.names import split_name
from raybary.storage.formats.columns.roles import all_integers


class ColumnConvention(NamedTuple):
    """The column names of one family of samplers: patterns in lower case, with `_` for any of `_ . -`."""

    certain: str
    likely: str
    ambiguous: str
    masses: str = ""


_POSTERIOR = "(log|ln)_?(prob|probability|density|post|posterior|joint|target)|lposterior|model_logp"
_LIKELIHOOD, _PRIOR = "(log|ln)_?(lik|like|likelihood)|llikelihood", "(log|ln|l)_?prior|lnpr"
_CONVENTIONS = {
    "Cobaya, GetDist": ColumnConvention("minuslog(post|prior)(__.*)?|chi2__.+", "", "chi2", masses="weight"),
    "Turing": ColumnConvention(
        "(max_)?hamiltonian_energy(_error)?|nom_step_size|is_accept|numerical_error",
        "",
        "lp|log_density|logjoint|logprior|loglikelihood|n_steps|acceptance_rate|tree_depth|step_size",
    ),
    "PyMC, nutpie, NumPyro, BlackJAX": ColumnConvention(
        "step_size_bar|mean_tree_accept(_sym)?|perf_counter_(diff|start)|process_time_diff|index_in_trajectory"
        "|reached_max_treedepth|maxdepth_reached|(max_)?energy_error|num_(integration_steps|trajectory_expansions)",
        "diverging|(is_)?divergent|is_turning|tree_?depth|(mean_)?accept_(prob|stat)|acceptance_(rate|fraction)"
        "|n_leapfrog|(n|num)_steps|(adapt_state_)?step_?size|(largest|smallest)_eigval|potential_energy",
        "lp|logp|energy|depth|tree_size|tune|tuning|accept|accepted|divergences",
    ),
    "dynesty, anesthetic, UltraNest": ColumnConvention(
        "logl_birth|logzerr|logvol", "", "logl|logz|ncall|nlive", masses="weights?|logwt"
    ),
    "BUGS, JAGS, NIMBLE, brms, Bilby": ColumnConvention(
        "", f"deviance|mean_ppd|{_POSTERIOR}|{_LIKELIHOOD}|{_PRIOR}", ""
    ),
    "BEAST, RevBayes, MrBayes, BayesianTools": ColumnConvention(
        "", "", "posterior|joint|prior|likelihood|lnl|ll|lp|lpr"
    ),
}
_MARKED = re.compile(r".*__|logProb_.+")  # PyMC's transformed vectors, and NIMBLE's log densities of nodes
_PERHAPS_DENSITY = re.compile("lp|logp|logl|lnl|lnp|ll|posterior|likelihood")  # or a linear predictor, a luminosity...
_COUNTER = re.compile("draws|iter(ation)?s?|it|state|gen(eration)?|sample|step|index|row|id|x")
_CHAIN = re.compile("walker|chains|(chain|walker)_?(id|idx|index|no|num|number)")
_FULL_DENSITY = (("minuslogpost", -1), (_POSTERIOR, 1), ("lp|logp|lnp|posterior|joint", 1), ("potential_energy", -1))


class Bookkeeping(NamedTuple):
    marked: list[str]  # by a name that no parameter has
    guessed: list[str]  # from a sampler's convention, or from their values
    counters: list[str]  # a subset of `guessed`
    masses: list[str]  # columns that may hold the draws' weights


def bookkeeping(table: Table, *, draws: bool) -> Bookkeeping:
    """`draws` says whether the table is known to come from a sampler."""
    marked = [name for name in table.names or () if _MARKED.fullmatch(split_name(name)[0])]
    folded = {name: _folded(name) for name in table.names or () if name not in marked}

    def matching(pattern: str | re.Pattern[str]) -> set[str]:
        return {name for name, key in folded.items() if key and re.fullmatch(pattern, key)}

    detected, masses = set[str](), set[str]()
    if draws:
        detected |= {name for name in matching(_COUNTER) if _is_counter(table.column(name))}
        detected |= {name for name in matching(_CHAIN) if all_integers(table.column(name))}
    counters = sorted(detected)
    densities = {name for name in matching(_PERHAPS_DENSITY) if draws and _is_density(table, name)}
    for convention in _CONVENTIONS.values():
        certain, likely, ambiguous = map(matching, convention[:3])
        if (
            certain
            or (draws and likely)
            or len(ambiguous & densities) > 1
            or (convention.masses and ambiguous & densities)
        ):
            detected |= certain | likely | ambiguous
            masses |= matching(convention.masses)
    if densities & matching("posterior|likelihood"):
        detected |= matching("prior|joint")
    guessed = [name for name in folded if name in detected | densities]
    return Bookkeeping(marked, guessed, counters, [name for name in folded if name in masses])


def with_log_densities(table: Table, among: Sequence[str]) -> tuple[Table, list[str]]:
    """The table with the log density that these columns hold, and the columns that gave it."""

    def first(pattern: str) -> str | None:
        return next((name for name in among if re.fullmatch(pattern, _folded(name))), None)

    if table.log_densities is not None:
        return table, []
    for pattern, sign in _FULL_DENSITY:
        if name := first(pattern):
            return table.with_log_densities(sign * table.column(name), name), [name]
    likelihood, prior = first(f"{_LIKELIHOOD}|logl|lnl|ll|likelihood"), first(f"{_PRIOR}|lpr|prior")
    if likelihood and prior:
        return table.with_log_densities(table.column(likelihood) + table.column(prior), likelihood), [likelihood, prior]
    return table, []


def is_like_log_density(column: Floats, others: Floats, *, clearly: bool = False) -> bool:
    """Whether a column behaves as the log density of the others does: lowest on outlying draws, or left-skewed."""
    if len(column) < 2:
        return False
    with np.errstate(all="ignore"):
        scores, standard = (np.nan_to_num((part - part.mean(axis=0)) / part.std(axis=0)) for part in (column, others))
        outer = np.sum(standard**2, axis=1)
        falling = -np.mean(scores * outer) / outer.std()
        return bool(falling > 0.5 if clearly else falling > 0.15 or np.mean(scores**3) < -1)


def _is_density(table: Table, name: str) -> bool:
    return is_like_log_density(table.column(name), table.without([name]).values)


def _is_counter(column: Floats) -> bool:
    return all_integers(column) and bool(np.mean(np.diff(column, append=np.inf) > 0) >= 0.9)


def _folded(name: str) -> str:
    return re.sub(r"[.\- ]", "_", name.casefold())
