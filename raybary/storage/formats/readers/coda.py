"""CODA output of JAGS and BUGS: an index file that says which lines of each chain file belong to which parameter."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.readers.delimited import read_delimited
from raybary.storage.formats.text.lines import Text

_ENTRY = re.compile(r"(\S.{0,500}?)\s++([0-9]{1,12})\s++([0-9]{1,12})")
# The name of a chain file, and that of its index: JAGS and OpenBUGS, WinBUGS, classic BUGS.
_NAMINGS = (
    (r"(.*)chain[0-9]+(\.txt.*)", r"\1index\2"),
    (r"(.*(?i:coda))[0-9]+(\.txt.*)", r"\1Index\2"),
    (r"(.*)\.out", r"\1.ind"),
)


class _Entry(NamedTuple):
    name: str
    first: int
    last: int


def index_name(chain_name: str) -> str | None:
    """What the index would be called, if this is a chain file."""
    for pattern, index in _NAMINGS:
        if match := re.fullmatch(pattern, chain_name):
            return match.expand(index)
    return None


def may_be_index(name: str) -> bool:
    return re.fullmatch(r".*([iI]ndex\.txt.*|\.ind)", name) is not None


def read_coda(chain: Text, index: Text) -> Table:
    numbered = zip(index.records, index.records.numbers, strict=True)
    entries = [_entry(line, number, index.label) for line, number in numbered]
    if not entries:
        raise InputError(f"{index.label} is empty, so the parameters in {chain.label} are unknown. Write both again.")
    table, lines, _ = read_delimited(chain)
    if table.names is not None or table.values.shape[1] != 2 or table.unreadable:
        raise InputError(
            f"{chain.label} has a CODA index beside it ({index.label}), but its lines are not all an iteration and a "
            "value. Correct it, or rename it if it is not a CODA chain."
        )
    extent = f"{chain.label} has {len(lines):,} lines, but {index.label} lists"
    if (last := max(entry.last for entry in entries)) > len(lines):
        raise InputError(
            f"{extent} {last:,}. The file was cut off, and the last parameters are missing: write it again."
        )
    if (listed := sum(entry.last - entry.first + 1 for entry in entries)) != len(lines):
        raise InputError(f"{extent} {listed:,}. Give the index of the same run.")
    blocks = [table.values[entry.first - 1 : entry.last] for entry in entries]
    for entry, block in zip(entries, blocks, strict=True):
        if not np.array_equal(block[:, 0], blocks[0][:, 0]):
            raise InputError(
                f"{chain.label}: {entry.name!r} and {entries[0].name!r} were saved at different iterations, so they do "
                "not form joint draws. Monitor every parameter from the same start with the same thinning."
            )
    values = np.column_stack([block[:, 1] for block in blocks])
    locate = partial(_iteration, blocks[0][:, 0].copy())
    return Table(chain.label, values, tuple(entry.name for entry in entries), notes=table.notes, locate=locate)


def _entry(line: str, number: int, label: str) -> _Entry:
    match = _ENTRY.fullmatch(line.strip())
    if not match or not 1 <= int(match[2]) <= int(match[3]):
        raise InputError(
            f"{label}, line {number}: {line[:60]!r} is not a name with its first and last line, as a CODA index has. "
            "Correct it, or write the index again."
        )
    return _Entry(match[1].strip('"'), int(match[2]), int(match[3]))


def _iteration(iterations: Floats, row: int) -> str:
    return f"iteration {iterations[row]:.0f}"
