"""The chains of one measure: joining them, dropping their burn-in, and noticing when it should have been dropped."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from raybary.common import limits
from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Layout, Table, Unreadable
from raybary.storage.formats.columns.names import listing, match_columns
from raybary.storage.formats.columns.roles import all_integers

BURN_IN = "burn_in (--burn-in)"
_FEWEST_DRAWS = 40
_LONG_RUN, _FAR, _VERY_FAR = 5, 0.3, 3.0  # in draws; in ranges of the stationary draws, each about 6 sd


def join_chains(tables: Sequence[Table], titles: Sequence[str], label: str) -> Table:
    """Columns are matched by name. A title is what messages call a chain, after the label."""
    tables = _aligned(tables, label)
    lengths = [len(table.values) for table in tables]
    limits.check_room(label, sum(lengths), tables[0].values.shape[1])
    unreadable: dict[str | int, Unreadable] = {}
    for title, table in zip(titles, tables, strict=True):
        spelling: dict[str | int, str] = dict(zip(table.names or (), tables[0].names or (), strict=True))
        for key, cell in table.unreadable.items():
            unreadable.setdefault(spelling.get(key, key), Unreadable(f"{title}, {cell.place}", cell.content))
    chains = tuple(length for table in tables for length in table.chains or (len(table.values),) if length)
    log_priors = _concatenated([table.log_priors for table in tables])
    about = tables[0].about if log_priors is not None else replace(tables[0].about, prior_name="")
    return Table(
        label,
        np.concatenate([table.values for table in tables]),
        tables[0].names,
        chains=chains if len(chains) > 1 else (),
        notes=tuple(_joined_notes(tables, label)),
        locate=partial(_locate, [0, *accumulate(lengths)], list(titles), [table.locate for table in tables]),
        unreadable=unreadable,
        log_densities=_concatenated([table.log_densities for table in tables]),
        log_priors=log_priors,
        about=replace(about, divergences=sum(table.about.divergences for table in tables)),
        layout=_joined_layout(tables) if any(table.layout for table in tables) else None,
    )


def _joined_layout(tables: Sequence[Table]) -> Layout:
    places, totals = zip(*(table.laid_out() for table in tables), strict=True)
    return Layout(np.concatenate(list(map(np.add, places, [0, *accumulate(totals)]))), sum(totals))


def _concatenated(parts: Sequence[Floats | None]) -> Floats | None:
    """None, unless every chain has its part."""
    present = [part for part in parts if part is not None]
    return np.concatenate(present) if len(present) == len(parts) else None


def _locate(starts: list[int], titles: list[str], locators: list[Callable[[int], str]], row: int) -> str:
    chain = bisect_right(starts, row) - 1
    return f"{titles[chain]}, {locators[chain](row - starts[chain])}"


def _aligned(tables: Sequence[Table], label: str) -> Sequence[Table]:
    remedy = f"The parts of {label} are read as chains of one run, so they need the same columns."
    named = [table for table in tables if table.names is not None]
    if len(named) == len(tables):
        matching = match_columns([table.label for table in tables], [table.names or () for table in tables])
        if matching.left_out:
            lacking = next(iter(matching.left_out.values()))[0]
            absent = [name for name, labels in matching.left_out.items() if lacking in labels]
            raise InputError(f"{lacking} lacks {listing(absent)}. {remedy}")
        return [table.select(columns) for table, columns in zip(tables, matching.columns, strict=True)]
    for table in tables:
        if named and table.names is None:
            raise InputError(f"{table.label} has no column names, but {named[0].label} has. {remedy}")
        if (width := table.values.shape[1]) != (first := tables[0].values.shape[1]):
            raise InputError(f"{table.label} has {width} columns, but {tables[0].label} has {first}. {remedy}")
    return tables


def _joined_notes(tables: Sequence[Table], label: str) -> Iterator[str]:
    """The chains' notes, and warnings if some are the same draws, or come from different data."""
    alike: dict[bytes, list[Table]] = {}
    for table in tables:
        yield from table.notes
        if len(table.values) > 1:
            alike.setdefault(table.values[[0, -1]].tobytes(), []).append(table)
    yield from (
        f"{first.label} and {other.label} hold the same draws: a file given twice, or chains run with one seed."
        for first, *others in alike.values()
        for other in others
        if np.array_equal(first.values, other.values, equal_nan=True)
    )
    if len(files := sorted({table.about.data_file for table in tables} - {""})) > 1:
        yield (
            f"The files of {label} were read as chains of one run, but Stan made them from different data: "
            f"{listing(files, 3)}. If they are different subsets, give them separately, as with a pattern."
        )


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
    notes = tuple(note for note in table.notes if BURN_IN not in note)  # their advice has been taken
    return replace(kept, chains=tuple((lengths - dropped).tolist()) if table.chains else (), notes=notes)


def burn_in_warnings(table: Table) -> Iterator[str]:
    """A warning, if some chain clearly starts far from its stationary distribution."""
    if any(BURN_IN in note for note in table.notes) or (table.masses is not None and not all_integers(table.masses)):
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
            f"draws. Drop them with {BURN_IN}, such as {min(2 * runs.max() + 10, min(map(len, chains)) // 2)}."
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
