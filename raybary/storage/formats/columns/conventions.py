"""The counters, diagnostics and log densities that samplers write beside their draws.

Their names could be a parameter's, so each name has a grade. A *certain* one always marks a sampler's column, a
*likely* one does in a table that is known to hold draws, and an *ambiguous* one only beside those. Some samplers have
only ambiguous names, and are known by a *signature*: several names that come together.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.measures import Table
from raybary.storage.formats.columns.elements import split_name
from raybary.storage.formats.columns.roles import all_integers


class ColumnConvention(NamedTuple):
    """The column names of one family of samplers: patterns in lower case, with `_` for any of `_ . -`."""

    certain: str
    likely: str
    ambiguous: str
    masses: str = ""


class Signature(NamedTuple):
    """Patterns as in `ColumnConvention`."""

    together: tuple[str, ...]
    """Each must match some column."""
    columns: str
    """The sampler's own."""
    masses: str = ""


_POSTERIOR = "(log|ln)_?(prob|probability|density|post|posterior|joint|target)|lposterior|model_logp"
_LIKELIHOOD, _PRIOR = "(log|ln)_?(lik|like|likelihood)|llikelihood", "(log|ln|l)_?prior|lnpr"
_CONVENTIONS = {
    "Cobaya, GetDist": ColumnConvention("minuslog(post|prior)(__.*)?|chi2__.+", "", "chi2", masses="weight"),
    "Turing": ColumnConvention(
        "(max_)?hamiltonian_energy(_error)?|nom_step_size|is_(accept|adapt)|numerical_error",
        "",
        "lp|log_density|logjoint|logprior|loglikelihood|n_steps|acceptance_rate|tree_depth|step_size",
    ),
    "PyMC, nutpie, NumPyro, BlackJAX": ColumnConvention(
        "step_size_bar|mean_tree_accept(_sym)?|perf_counter_(diff|start)|process_time_diff|index_in_trajectory"
        "|reached_max_treedepth|maxdepth_reached|(max_)?energy_error|num_(integration_steps|trajectory_expansions)",
        "diverging|(is_)?divergent|is_turning|tree_?depth|(mean_)?accept_(prob|stat)|acceptance_(rate|fraction)"
        "|n_leapfrog|(n|num)_steps|(adapt_state_)?step_?size|(largest|smallest)_eigval|potential_energy|p_jump",
        "lp|logp|energy|depth|tree_size|tune|tuning|accept|accepted|divergences|warning|trajectory_length",
    ),
    "dynesty, anesthetic, UltraNest": ColumnConvention(
        "logl_birth|logzerr|logvol",
        "",
        "logl|logz|ncall|nlive|information|samples_(it|id|n|batch|bound)|bound_iter",
        masses="weights?|logwt",
    ),
    "BUGS, JAGS, NIMBLE, brms, Bilby": ColumnConvention(
        "", f"deviance|mean_ppd|{_POSTERIOR}|{_LIKELIHOOD}|{_PRIOR}", ""
    ),
    "BEAST, RevBayes, MrBayes, BayesianTools": ColumnConvention(
        "", "", "posterior|joint|prior|likelihood|lnl|ll|lp|lpr"
    ),
}
# BEAST also logs the terms of its likelihood and its prior, with a partition's name before (1) or after (2) them.
_BEAST_TERMS = (
    r".*likelihood(_.+)?|.+prior(_.+)?|logp\(.+\)|(.+_)?(coalescent|speciation|sky(line|ride|grid)|branchrates)"
    r"|((calibrated)?yulemodel|coalescent(constant|exponential)|bayesianskyline|speciescoalescent|fbd)(_.+)?"
    r"|birthdeath(_(?!.*(rate|prob)).+)?"
)
_SIGNATURES = {
    "BEAST": Signature(
        ("state|sample", "posterior|joint", "likelihood", "prior"),
        f"state|sample|posterior|joint|prior|{_BEAST_TERMS}",
    ),
    "RevBayes": Signature(("posterior", "likelihood", "prior"), "iteration|posterior|likelihood|prior"),
    "MrBayes": Signature(("gen", "lnl(ike)?", "lnpr(ior)?"), "gen|lnl(ike)?|lnpr(ior)?"),
    "BayesianTools": Signature(("lp", "ll", "lpr"), "lp|ll|lpr"),
    "dynesty": Signature(("bound_iter", "samples_bound"), "scale"),  # of its proposals
    "CosmoSIS": Signature((".+__.+", "post|like"), "(old_)?(post|like)|prior", masses="(log_)?weight"),  # section--name
}
_MARKED = re.compile(r".*__|logProb_.+")  # PyMC's transformed vectors, and NIMBLE's log densities of nodes
_PERHAPS_DENSITY = re.compile("lp|logp|logl|lnl|lnp|ll|posterior|likelihood")  # or a linear predictor, a luminosity...
_COUNTER = re.compile("draws|iter(ation)?s?|it|state|gen(eration)?|sample|step|index|row|id|x")
_WALKER = re.compile("walker|chains|(chain|walker)_?(id|idx|index|no|num|number)")
_FULL_DENSITY = (
    ("minuslogpost", -1),
    (_POSTERIOR, 1),
    ("lp|logp|lnp|post|posterior|joint", 1),
    ("potential_energy", -1),
)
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
    for signature in _SIGNATURES.values():
        if all(map(matching, signature.together)):
            detected |= matching(signature.columns)
            masses |= matching(signature.masses)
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
