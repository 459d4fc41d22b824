"""Statistics of many columns, a block at a time, so that the temporary arrays stay small."""

from itertools import pairwise

_BLOCK_VALUES = 2**16  # half a megabyte, so that a few such arrays fit in a core's cache


def blocks(columns: int, rows: int, least: int = 1) -> list[slice]:
    """Slices of about equal width that cover the columns. Each has `least` or more, if there are that many."""
    count = max(columns // max(_BLOCK_VALUES // max(rows, 1), least), 1)
    return [slice(*ends) for ends in pairwise(columns * block // count for block in range(count + 1))]
