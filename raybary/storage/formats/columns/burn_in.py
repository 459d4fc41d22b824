"""The start of a chain: dropping it, and noticing when it should have been dropped."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures.table import Table
from raybary.storage.formats.columns.roles import all_integers

OPTION = "burn_in (--burn-in)"
_FEWEST_DRAWS = 40
_LONG_RUN, _FAR, _VERY_FAR = 5, 0.3, 3.0  # in draws; in ranges of the stationary draws, each about 6 sd


def without_burn_in(table: Table, burn_in: float) -> Table:
    """Without the first `burn_in` rows of each chain, or that share of them if it is under 1."""
    if not burn_in:
        return table
    lengths = np.array(table.chains or (len(table.values),))
    dropped = np.rint(burn_in * lengths if burn_in < 1 else np.full(len(lengths), burn_in)).astype(np.int64)
    if (lengths - dropped).min() < 2:
        raise InputError(
            f"{table.label} has a chain of {lengths.min():,} draws, and burn_in={burn_in:g} leaves too few of them. "
            "Give a smaller number of draws, or a share such as 0.25."
        )
    ends = np.cumsum(lengths)
    kept = table.take(np.concatenate(list(map(np.arange, ends - lengths + dropped, ends))))
    notes = tuple(note for note in table.notes if OPTION not in note)  # their advice has been taken
    return replace(kept, chains=tuple((lengths - dropped).tolist()) if table.chains else (), notes=notes)


def burn_in_warnings(table: Table) -> Iterator[str]:
    """A warning, if some chain clearly starts far from its stationary distribution."""
    if any(OPTION in note for note in table.notes) or (table.masses is not None and not all_integers(table.masses)):
        return  # rows with importance weights are no chain
    titles, values = [repr(name) for name in table.numbered().names or ()], table.values
    if table.log_densities is not None:
        titles, values = [*titles, "its log density"], np.column_stack((values, table.log_densities))
    chains = np.split(values, np.cumsum(table.chains)[:-1].astype(np.int64))
    runs = np.max([_transient_lengths(chain) for chain in chains], axis=0)
    if runs.any():
        yield (
            f"{table.label} has a chain that starts far from where it settles, in {titles[runs.argmax()]}: its first "
            f"{runs.max():,} draws lie outside the range of its second half. They look like burn-in, but were read as "
            f"draws. Drop them with {OPTION}, such as {min(2 * runs.max() + 10, min(map(len, chains)) // 2)}."
        )


def _transient_lengths(chain: Floats) -> np.ndarray:
    """For each column that becomes stationary, how many first draws lie clearly outside the second half's range."""
    half = len(chain) // 2
    if len(chain) < _FEWEST_DRAWS:
        return np.zeros(chain.shape[1], np.int64)
    with np.errstate(all="ignore"):
        late, third, fourth = chain[half:], chain[half : half + half // 2], chain[half + half // 2 :]
        lowest, highest, sd = late.min(axis=0), late.max(axis=0), late.std(axis=0)
        beyond = np.maximum(lowest - chain[: half + 1], chain[: half + 1] - highest) / (highest - lowest)
        runs = np.argmin(beyond > 0, axis=0)
        # Sorted draws, as nested samplers leave them, are never stationary. Heavy tails give late outliers too.
        settles = (np.abs(third.mean(axis=0) - fourth.mean(axis=0)) < sd) & (fourth.std(axis=0) > 0.7 * sd)
        alone = beyond[half // 2 :].max(axis=0) < _FAR
        plain = ((runs >= _LONG_RUN) & (beyond[0] > _FAR)) | (alone & (beyond[0] > _VERY_FAR))
    return np.where(settles & plain, runs, 0)
