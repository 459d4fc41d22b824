"""The chains of GetDist and CosmoMC: a mass, −log L and the parameters, whose names are in another file."""

import re
from dataclasses import replace

from raybary.errors import InputError
from raybary.measures import Table

# What lies beside the chains of these and of Cobaya, and holds no draws.
COMPANION = r".*\.(paramnames|ranges|covmat|progress|checkpoint|properties\.ini|(input|updated)\.yaml)"


def names_files(chain_name: str) -> list[str]:
    """What the file of names may be called. Chains are root.txt, or root_1.txt and so on."""
    if not (match := re.fullmatch(r"(.+)\.txt(\.\w+)?", chain_name)):
        return []
    return [f"{root}.paramnames" for root in dict.fromkeys([match[1], re.sub(r"(\.|_+)[0-9]+$", "", match[1])])]


def with_names(table: Table, content: bytes, names_label: str) -> Table:
    """Each line has a name and then its LaTeX. A star marks a derived parameter. Columns 1 and 2 get Cobaya's names."""
    lines = content.decode("utf-8-sig", errors="replace").splitlines()
    given = [line.split()[0] for line in lines if line.strip() and not line.startswith("#")]
    if len(given) + 2 != table.values.shape[1]:
        raise InputError(
            f"{table.label} has {table.values.shape[1]} columns, but {names_label} names {len(given)} parameters, "
            f"which with the mass and −log L makes {len(given) + 2}. Give the .paramnames of the same run."
        )
    names = ("weight", "minuslogpost", *(name.rstrip("*") for name in given))
    unreadable = {names[int(key)]: cell for key, cell in table.unreadable.items()}
    generated = tuple(name.rstrip("*") for name in given if name.endswith("*"))
    return replace(table, names=names, unreadable=dict(unreadable.items())).saying(generated=generated)
