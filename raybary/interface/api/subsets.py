"""Grouping the user's inputs into subsets, when several files are chains of one subset."""

import os
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from raybary.errors import InputError
from raybary.storage.filesystem import Location
from raybary.storage.formats import Chains
from raybary.storage.formats.axes import has_parameters_first
from raybary.storage.formats.readers.stan import Chain, chain_of

Labelled = tuple[str, Any]  # with its label
_HEADER_BYTES = 8192


def chain_groups(sources: Sequence[Labelled], storage_options: dict[str, Any] | None) -> list[list[int]]:
    """Which inputs make up each subset. CmdStan's files are chains of one if they name one data file and differ in id.

    A data file that every input names proves nothing: it may have been written anew for each subset.
    """
    alone = [[index] for index in range(len(sources))]
    if len(sources) < 3 or not all(isinstance(path, str) and path.endswith(".csv") for _, path in sources):
        return alone
    if not (first := _header(sources[0][1], storage_options)).data_file:
        return alone
    with ThreadPoolExecutor(16) as pool:  # each request to object storage is a round trip
        chains = [first, *pool.map(lambda source: _header(source[1], storage_options), sources[1:])]
    groups = defaultdict(list)
    for index, chain in enumerate(chains):
        groups[chain.model, chain.data_file].append(index)
    distinct = all(chain.data_file for chain in chains) and len(set(chains)) == len(chains)
    return list(groups.values()) if distinct and len(groups) > 1 else alone


def joined(sources: Sequence[Labelled], groups: Sequence[Sequence[int]]) -> tuple[list[Labelled], list[str]]:
    """A source for each group, and a note if that changed anything."""
    if len(groups) == len(sources):
        return list(sources), []
    subsets = []
    for first, *others in ([sources[index] for index in group] for group in groups):
        label = f"{first[0]} and {len(others)} more chain{'s' * (len(others) > 1)}"
        subsets.append((label, Chains(tuple(path for _, path in (first, *others)))) if others else first)
    return subsets, [
        f"The {len(sources)} files were read as the chains of {len(groups)} subsets, since Stan's headers name only "
        f"{len(groups)} data files. To group them yourself, put each subset's chains in a folder, and give the folders."
    ]


def one_for_each(given: Any, groups: Sequence[Sequence[int]]) -> Any:
    """A list that has an entry for every file, cut down to one for every subset. Anything else stays as it is."""
    files = sum(map(len, groups))
    listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    return [given[group[0]] for group in groups] if listed and len(given) == files > len(groups) else given


def misplaced_axes(subsets: Any) -> list[str]:
    """A warning if one array of all the draws is not (subsets, draws, parameters). An error if it plainly is not."""
    if not isinstance(subsets, np.ndarray) or subsets.ndim != 3 or subsets.dtype.kind != "f" or not subsets.size:
        return []
    count, draws, dimension = subsets.shape
    problem = (
        f"The array of shape {subsets.shape} looks transposed: it was read as {count:,} subsets of {draws:,} draws of "
        f"{dimension:,} parameters. Put its axes in the order (subsets, draws, parameters), with"
    )
    if count > 5 * draws and count > dimension:
        if draws > 20:
            return [f"{problem} .transpose()."]
        raise InputError(f"{problem} .transpose().")
    if draws > 1 and has_parameters_first(subsets):  # as in R's parallelMCMCcombine
        return [f"{problem} .transpose(2, 1, 0). If they are in that order, give list(array) to silence this."]
    return []


def _header(path: str | os.PathLike[str], storage_options: dict[str, Any] | None) -> Chain:
    try:
        start = Location.of(path, storage_options).read(_HEADER_BYTES)
    except OSError:  # its owner may still be able to read it, and reports the error if not
        start = b""
    return chain_of(line for line in start.decode(errors="replace").splitlines() if line.startswith("#"))
