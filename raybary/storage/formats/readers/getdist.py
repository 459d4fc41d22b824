"""The chains of GetDist, CosmoMC and MontePython: a mass, −log L and the parameters, named in another file."""

import re
from dataclasses import replace

import numpy as np

from raybary.errors import InputError
from raybary.measures import Table
from raybary.storage.formats.columns.masses import with_log_weights

# What lies beside the chains of these, of Cobaya and of PolyChord, and holds no draws.
COMPANION = (
    r".*(\.(paramnames|ranges|covmat|progress|checkpoint|properties\.ini|(input|updated)\.yaml|bestfit|[hv]_info)"
    r"|\blog\.param|phys_live-birth\.txt(\.\w+)?)"
)
# What follows the root: a chain's number (MontePython's root ends in _ itself), or a nested sampler's kind of file.
_ENDINGS = ("", r"(\.|_+)[0-9]+", "_[0-9]+", "_(dead-birth|equal_weights)", "dead-birth")
_NESTED = (".stats", "_dead-birth.txt", "stats.dat", "dead-birth.txt")  # PolyChord's, and then MultiNest's


def names_files(chain_name: str) -> list[str]:
    """What the file of names may be called."""
    if not (match := re.fullmatch(r"(.+)\.(?i:txt)(\.\w+)?", chain_name)):
        return []
    return [f"{root}.paramnames" for root in dict.fromkeys(re.sub(f"{ending}$", "", match[1]) for ending in _ENDINGS)]


def nested_files(chain_name: str) -> list[str]:
    """Any of these shows that PolyChord or MultiNest wrote the chain. GetDist's copy of such a run looks the same."""
    if not (match := re.fullmatch(r"(.+?)(_equal_weights)?\.(?i:txt)(\.\w+)?", chain_name)):
        return []
    return [chain_name] if match[2] else [match[1] + ending for ending in _NESTED]


def named_chain(table: Table, content: bytes, names_label: str, *, nested: bool) -> Table:
    """Columns 1 and 2 get Cobaya's names."""
    table = with_names(table, content, names_label, before=("weight", "minuslogpost"))
    if not nested:
        return table
    # In those samplers' files, the second column is −2 log L, with no prior, so it is not the log density.
    with np.errstate(all="ignore"):
        return with_log_weights(table.without(["weight", "minuslogpost"]), np.log(table.column("weight")))


def with_names(
    table: Table, content: bytes, names_label: str, before: tuple[str, ...] = (), after: tuple[str, ...] = ()
) -> Table:
    """Each line has a name and then its LaTeX. A star marks a derived parameter. The sampler's columns have no line."""
    lines = content.decode("utf-8-sig", errors="replace").splitlines()
    given = [line.split()[0] for line in lines if line.strip() and not line.startswith("#")]
    names = (*before, *(name.rstrip("*") for name in given), *after)
    if len(names) != (width := table.values.shape[1]):
        counted = (
            f"{width} columns, of which the first two are the mass and −log L" if before else f"{width - 1} parameters"
        )
        raise InputError(
            f"{table.label} has {counted}, but {names_label} names {len(given)} parameters. "
            "Give the .paramnames of the same run."
        )
    unreadable = {names[int(key)]: cell for key, cell in table.unreadable.items()}
    generated = tuple(name.rstrip("*") for name in given if name.endswith("*"))
    return replace(table, names=names, unreadable=dict(unreadable.items())).saying(generated=generated)
