"""The columns that are not data.

Row names, chains, and names that end in `__` never are, whatever the table is for. Samplers also write counters,
diagnostics and log densities, under names that could be a parameter's. So each of those names has a grade. A *certain*
one always marks a sampler's column, a *likely* one does in a table that is known to hold draws, and an *ambiguous* one
only beside those.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.elements import bracketed, split_name

_CHAIN = (".chain", "chain__", "chain")
_DRAW = (".draw", "draw__", "draw")
_ROW_NAMES = re.compile(r"|Unnamed: 0(\.[0-9]+)?|\.\.\.1")  # as written, and after a trip through pandas or readr
# A spreadsheet runs a cell that starts with one of = + - @, and a reader skips a line that starts with #.
_NEEDS_GUARD = r"'*\s*[=+\-@#]|'*[\t\r]"


def guarded(name: str) -> str:
    """The name as a CSV cell that stays text: with an apostrophe first, if it needs one."""
    return f"'{name}" if re.match(_NEEDS_GUARD, name) else name


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and re.match(_NEEDS_GUARD, cell) else cell


def names_chain(name: str) -> bool:
    return name.strip().casefold() in _CHAIN


def without_bookkeeping(table: Table) -> Table:
    """The table with tidy names, its rows in order of chain, and no row names, counters or sampler diagnostics."""
    if table.names is None:
        return table
    table = _tidy_names(table)
    columns = dict(zip(table.names or (), table.values.T, strict=True))
    chain = next((name for name in columns if names_chain(name) and all_integers(columns[name])), None)
    kept = [name for name in columns if name != chain and not _is_bookkeeping(name, columns[name], chain is not None)]
    if "" in kept or "" in list(columns)[1:]:
        raise InputError(
            f"{table.label}: column {list(columns).index('') + 1} holds values but has no name. Name it or remove it."
        )
    table = table.select(kept).saying(left_out=tuple(name for name in columns if name.endswith("__")))
    table = table.saying(divergences=int(np.nansum(columns.get("divergent__", 0))))
    if stored := next((name for name in ("lp__", "log_p__") if name in columns and np.any(columns[name])), None):
        table = table.with_log_densities(columns[stored], stored)
    if chain is None:
        return table
    draw = next((name for name in columns if name.casefold() in _DRAW and name not in kept), None)
    if draw and len(np.unique(np.column_stack([columns[chain], columns[draw]]), axis=0)) < len(table.values):
        table = table.noting(
            f"{table.label} has more than one row for the same chain and draw, and each was read as a draw. If it is "
            "in long form, give each element its own column. If it holds several subsets, give them separately."
        )
    return _by_chain(table, columns[chain])


def without_numbers_as_names(table: Table) -> Table:
    """A frame that was made from a bare array only numbers its columns, and is as nameless as the array."""
    names = table.names or ()
    if not any(all(name == f"{stem}{index}" for index, name in enumerate(names)) for stem in ("", "column_")):
        return table
    unreadable = {index: table.unreadable[name] for index, name in enumerate(names) if name in table.unreadable}
    return replace(table, names=None, unreadable=dict(unreadable.items())) if names else table


def _tidy_names(table: Table) -> Table:
    given = table.names or ()
    names = bracketed([name.strip() for name in given])
    # A spreadsheet's margins come as columns with neither a name nor a value.
    used = [index for index, name in enumerate(names) if name or not np.isnan(table.values[:, index]).all()]
    if len(used) < len(names):
        table = replace(table, values=table.values.take(used, axis=1))
    for name, count in Counter(names[index] for index in used).items():
        if count > 1:
            named = f"named {name!r}" if name else "with no name"
            raise InputError(f"{table.label} has {count} columns {named}. Give each column its own name.")
    unreadable = {names[index]: table.unreadable[given[index]] for index in used if given[index] in table.unreadable}
    return replace(table, names=tuple(names[index] for index in used), unreadable=dict(unreadable.items()))


def _is_bookkeeping(name: str, column: Floats, has_chains: bool) -> bool:
    folded = name.casefold()
    if name.endswith("__") or folded in (".draw", ".iteration", ".chain"):
        return True
    if _ROW_NAMES.fullmatch(name):
        return all_integers(column[~np.isnan(column)])
    # A model may well have a parameter named `draw`, so these must also look like counters.
    if folded == "draw" or (has_chains and folded in ("iteration", "iter")):
        return all_integers(column) and (has_chains or bool((np.diff(column) > 0).sum() >= 0.9 * (len(column) - 1)))
    return False


def all_integers(column: Floats) -> bool:
    return bool(np.isfinite(column).all() and (column == np.round(column)).all())


def _by_chain(table: Table, chain: Floats) -> Table:
    _, first_rows, codes, lengths = np.unique(chain, return_index=True, return_inverse=True, return_counts=True)
    if len(lengths) < 2:
        return table
    starts = first_rows[codes]  # so that chains keep the order in which they first appear
    if (np.diff(starts) < 0).any():
        table = table.take(np.argsort(starts, kind="stable"))
    return replace(table, chains=tuple(lengths[np.argsort(first_rows)].tolist()))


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
_WALKER = re.compile("walker|chains|(chain|walker)_?(id|idx|index|no|num|number)")
_FULL_DENSITY = (("minuslogpost", -1), (_POSTERIOR, 1), ("lp|logp|lnp|posterior|joint", 1), ("potential_energy", -1))
_LOG_PRIOR = (("minuslogprior", -1), (f"{_PRIOR}|lpr|prior", 1))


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
        detected |= {name for name in matching(_WALKER) if all_integers(table.column(name))}
    counters = sorted(detected)
    densities = {name for name in matching(_PERHAPS_DENSITY) if draws and _is_density(table, name)}
    for convention in _CONVENTIONS.values():
        certain, likely, ambiguous = map(matching, convention[:3])
        enough_densities = len(ambiguous & densities) >= (1 if convention.masses else 2)
        if certain or (draws and likely) or enough_densities:
            detected |= certain | likely | ambiguous
            masses |= matching(convention.masses)
    if densities & matching("posterior|likelihood"):
        detected |= matching("prior|joint")
    guessed = [name for name in folded if name in detected | densities]
    return Bookkeeping(marked, guessed, counters, [name for name in folded if name in masses])


def with_log_densities(table: Table, among: Sequence[str]) -> tuple[Table, list[str]]:
    """The table with the log density that these columns hold, and the columns that gave it."""
    if table.log_densities is not None:
        return table, []
    for pattern, sign in _FULL_DENSITY:
        if name := _first(pattern, among):
            return table.with_log_densities(sign * table.column(name), name), [name]
    likelihood, prior = _first(f"{_LIKELIHOOD}|logl|lnl|ll|likelihood", among), _first(f"{_PRIOR}|lpr|prior", among)
    if likelihood and prior:
        return table.with_log_densities(table.column(likelihood) + table.column(prior), likelihood), [likelihood, prior]
    return table, []


def with_log_priors(table: Table, among: Sequence[str]) -> tuple[Table, list[str]]:
    """The table with the log prior that one of these columns holds, and that column."""
    for pattern, sign in _LOG_PRIOR:
        if table.log_priors is None and (name := _first(pattern, among)):
            return table.with_log_priors(sign * table.column(name), name), [name]
    return table, []


def names_log_prior(name: str) -> bool:
    return bool(re.fullmatch(_PRIOR, _folded(name)))


def _first(pattern: str, names: Sequence[str]) -> str | None:
    return next((name for name in names if re.fullmatch(pattern, _folded(name))), None)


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
