"""The dead points of PolyChord and MultiNest. Their masses follow from the likelihoods at birth and at death.

See Higson and others, "Dynamic nested sampling", Statistics and Computing 29, 2019.
"""

import re

import numpy as np
from scipy.special import logsumexp

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.masses import with_log_weights

DEAD_POINTS = r"(.*)dead-birth\.(?i:txt)(\.\w+)?"
_PART_OF_A_RUN = r"(.*)(phys_live-birth|(?<=_)phys_live|(?<=_)dead)\.(?i:txt)(\.\w+)?"
_UNFINISHED = 0.02  # the last points' share of the mass. Samplers stop at about 0.001


def live_files(dead_name: str) -> list[str]:
    """What the file of the last live points may be called, compressed like the dead points or not."""
    match = re.fullmatch(DEAD_POINTS, dead_name)
    return [f"{match[1]}phys_live-birth.txt{suffix}" for suffix in sorted({match[2] or "", ""})] if match else []


def whole_run(name: str) -> str | None:
    """For a file that holds a run's points without what gives their masses, the name of the one to read."""
    match = re.fullmatch(_PART_OF_A_RUN, name)
    return f"{match[1]}dead-birth.txt{match[3] or ''}" if match else None


def weighted_points(dead: Table, live: Table | None) -> Table:
    """The parameters of the dead and live points, numbered and in order of likelihood, with their log weights."""
    for table in filter(None, (dead, live)):
        for cell in table.unreadable.values():
            raise InputError(f"{table.label}, {cell.place}: a value is {cell.content}, not a number. Correct that row.")
    width = _parameter_count(dead) + 2
    if live is not None and live.values.shape[1] != (width + dead.values.shape[1]) // 2:  # MultiNest adds 1, not 2
        raise InputError(f"The columns of {live.label} do not fit {dead.label}. Give the files of the same run.")
    # A run that has ended lists its last live points among the dead too.
    points = np.unique(np.vstack([table.values[:, :width] for table in filter(None, (dead, live))]), axis=0)
    points = points[points[:, -2] > points[:, -1]]
    points = points[np.argsort(points[:, -2], kind="stable")]
    deaths, births = points[:, -2], np.sort(points[:, -1])
    alive = np.searchsorted(births, deaths) - np.arange(len(deaths))
    log_weights = deaths + _log_shell_volumes(alive)
    log_weights -= logsumexp(log_weights)
    notes = (*dead.notes, *(live.notes if live else ()))
    table = Table(dead.label, points[:, :-2], notes=notes, locate="point {} in order of likelihood".format)
    if live is None and np.exp(log_weights[-alive.max() :]).sum() > _UNFINISHED:
        table = table.noting(
            f"{dead.label} ends before the peak of its posterior, so it is too wide. Put the run's "
            "phys_live-birth.txt beside it, or let the sampler finish."
        )
    return with_log_weights(table.numbered(), log_weights)


def _parameter_count(dead: Table) -> int:
    """PolyChord's rows end in the log likelihoods at death and at birth. MultiNest has two more columns."""
    for count in (dead.values.shape[1] - 2, dead.values.shape[1] - 4):
        if count > 0:
            deaths, births = dead.values[:, count : count + 2].T
            # A point is born from the prior, or where another dies.
            if np.mean(deaths > births) > 0.5 and np.all(births[:1] == births.min()) and np.isin(births, deaths).any():
                return count
    raise InputError(
        f"{dead.label} is named like a nested sampler's dead points, but its last columns are not log likelihoods at "
        "death and at birth. Give the file as PolyChord or MultiNest wrote it, or rename it."
    )


def _log_shell_volumes(alive: np.ndarray) -> Floats:
    """Each death among n live points shrinks the prior volume by n / (n + 1). The shells follow the trapezoid rule."""
    enclosed = np.r_[0, np.cumsum(-np.log1p(1 / alive)), -np.inf]
    return enclosed[:-2] + np.log(-np.expm1(enclosed[2:] - enclosed[:-2]) / 2)
