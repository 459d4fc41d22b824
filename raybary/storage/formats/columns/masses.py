"""A column that holds the rows' masses."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.conventions import is_like_log_density
from raybary.storage.formats.columns.names import find_parameters
from raybary.storage.formats.columns.roles import all_integers

_PLAIN = re.compile(r"(?i)(.*[._ ])?(weights?|wts?|wgt|w|mass(es)?|mult(iplicity)?|counts?|freq(uency)?|repeats)")
_HEIGHTS = re.compile(
    r"(?i)(.*[._ ])?(n|hist(ogram)?|frequencies|densit(y|ies)|p[dm]f|probs?|probabilit(y|ies)|proportions?|percent)"
)
_LOGARITHMIC = re.compile(r"(?i)\.?(log|ln)[._ ]?(importance[._ ]?)?(weights?|wts?|w|ratios?)|lw")
_FEWEST_ROWS = 30
LOG_WEIGHT = ".log_weight"


def with_marked_masses(table: Table, weight_column: bool) -> Table:
    """`.log_weight` always holds the masses, and with `weight_column` so does `weight`."""
    titles = (LOG_WEIGHT, "weight") if weight_column else (LOG_WEIGHT,)
    names = [name for name in table.names or () if name.casefold() in titles]
    if len(names) > 1:
        raise InputError(f"{table.label} has masses in both {names[0]!r} and {names[1]!r}. Remove or rename one.")
    return with_masses(table, names[0]) if names else table


def with_log_weights(table: Table, log_weights: Floats) -> Table:
    """The named table with a last column `.log_weight`. A column, unlike `masses`, survives the joining of chains."""
    values = np.column_stack((table.values, log_weights))
    return replace(table, values=values, names=(*(table.names or ()), LOG_WEIGHT))


def with_chosen_masses(table: Table, request: str) -> Table:
    """The column that the user named holds the masses."""
    if (
        table.masses is not None
        and request in ("weight", "log_weight", LOG_WEIGHT)
        and request not in (table.names or ())
    ):
        return table  # it was detected automatically
    named = table.numbered()
    try:
        name, *others = find_parameters(named.names or (), [request])
    except InputError as error:
        advice = str(error).rpartition(f"{request!r}. ")[2]
        raise InputError(f"{table.label} has no column {request!r} for weight_column. {advice}") from None
    if others or table.masses is not None:
        raise InputError(f"{table.label} would have masses in more than one column. Give weight_column just one.")
    notes = tuple(note for note in table.notes if "weight_column" not in note)
    weighted = replace(with_masses(named, name), notes=notes)
    return weighted if table.names else replace(weighted, names=None, unreadable={})


def with_masses(table: Table, name: str) -> Table:
    """The table with this column moved to `masses`. Its name says whether it holds their logarithms."""
    if cell := table.unreadable.get(name):
        raise InputError(
            f"{table.label}, {cell.place}: the mass {name!r} is {cell.content}, not a number. "
            "Correct or remove that row."
        )
    column = table.column(name)
    masses = _exponentials(column) if _LOGARITHMIC.fullmatch(name) else column.copy()
    return replace(table.without([name]), masses=masses).saying(masses_name=name)


def names_counts(name: str) -> bool:
    """Whether a histogram's heights could have this name."""
    return bool(_PLAIN.fullmatch(name) or _HEIGHTS.fullmatch(name))


def look_like_masses(name: str, column: Floats) -> bool:
    """A parameter may have such a name too, but its draws seldom are so uneven, or sum to 1."""
    if len(column) < _FEWEST_ROWS or np.isnan(column).any() or not column.min() < column.max() < np.inf:
        return False
    if _LOGARITHMIC.fullmatch(name):
        finite = column[np.isfinite(column)]
        skewed = np.mean((finite - finite.mean()) ** 3) < -0.5 * finite.std() ** 3
        return bool(skewed or abs(logsumexp(column)) < 1e-4 or column.max() == 0 or name.endswith(("s", "wt", "w")))
    if column.min() < 0:
        return False
    if min(abs(column.sum() - 1), abs(column.mean() - 1)) < 1e-6 and not all_integers(column):
        return abs(column.sum() - 1) < 1e-6 or bool(_PLAIN.fullmatch(name))
    if name.casefold() in ("w", "mass", "masses", "count", "counts", "freq", "frequency"):  # common for parameters
        return all_integers(column) and column.min() == 1 and np.mean(column == 1) > np.mean(column == 2)
    return bool(_PLAIN.fullmatch(name) and (all_integers(column) or column.std() > 0.3 * column.mean()))


def unused_masses(table: Table) -> Iterator[str]:
    """Warnings for draws whose masses would be combined as a parameter."""
    if table.masses is not None:
        return
    for name, column in zip(table.numbered().names or (), table.values.T, strict=True):
        if look_like_masses(name, column):
            yield (
                f"The column {name!r} looks like the draws' masses, but it was read as a parameter, and the draws as "
                f"equal. If it holds masses, say so: weight_column={name!r} (--weight-column)."
            )
            return
    if any(name.casefold() in ("logl_birth", "logvol") for name in table.about.left_out):
        yield (
            f"{table.label} holds a nested sampler's points without their masses, and read as equal they are far too "
            "wide. Add the masses as a column, and name it in weight_column (--weight-column)."
        )
    values = table.values
    starts_with_masses = table.names is None and values.shape[1] >= 3 and look_like_masses("weight", values[:, 0])
    if starts_with_masses and is_like_log_density(-values[:, 1], values[:, 2:], clearly=True):
        yield (
            "The first two columns look like masses and a negative log density, as GetDist writes them, but they were "
            "read as parameters. Put the .paramnames file beside the draws, or name the columns and give weight_column."
        )


def _exponentials(logarithms: Floats) -> Floats:
    """Scaled to sum to 1. A NaN or +inf stays in its own row, for `Table.checked` to find."""
    finite = np.isfinite(logarithms)
    if not finite.any():
        return np.exp(logarithms)
    with np.errstate(over="ignore", under="ignore"):
        masses = np.exp(logarithms - logarithms[finite].max())
        return masses / masses[finite].sum()
