"""Whether a run fits in this process's memory, worked out before it starts."""

from collections.abc import Sequence

from raybary.common.limits import available_memory, in_units
from raybary.errors import InputError

_ASCENT_BYTES = 350  # for each sample or point: candidate lists, shares, the search and the plan
_NOT_WORTH_ASKING = 2**25


def check_fit(size: int, dimension: int, measures: int, rows: Sequence[int], at_once: int) -> None:
    """`rows` has the size of each batch or table that is owned in this process, of which `at_once` ascend together."""
    row_bytes = 8 * dimension
    largest = sorted(rows, reverse=True)[:at_once]
    for_rows = sum(rows) * (row_bytes + 24) + sum(largest) * (2 * row_bytes + _ASCENT_BYTES)
    # The driver holds two rounds of moments and their axes, and a few copies of the points.
    per_point = (4 * measures + 8) * (row_bytes + 16) + len(largest) * (4 * row_bytes + _ASCENT_BYTES)
    needed = for_rows + size * per_point
    if needed < _NOT_WORTH_ASKING or needed <= (free := available_memory()):
        return
    if for_rows + per_point < free and size * per_point > for_rows:
        remedy = f"A size of about {(free - for_rows) // per_point:,} would fit."
    elif size * per_point < free:
        fitting = int(largest[0] * (free - size * per_point) / for_rows)
        remedy = f"About {fitting:,} draws in each measure or batch would fit. Thin them, or use a Ray cluster."
    else:
        remedy = f"A size of {int(size * free / needed):,}, with the draws thinned in the same proportion, would fit."
    raise InputError(f"This run needs about {in_units(needed)} of memory, and {in_units(free)} is free. {remedy}")
