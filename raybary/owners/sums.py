"""Sums over the owners along one fixed binary tree, so that any of them can add their part and no bit changes."""

from collections.abc import Mapping

from raybary.common.arrays import Floats

Subtrees = dict[tuple[int, int], Floats]
"""The sums of whole subtrees, by their height and their place among those of that height."""


def leaves(terms: Mapping[int, Floats]) -> Subtrees:
    return {(0, index): term for index, term in terms.items()}


def merged(subtrees: Subtrees) -> Subtrees:
    """With every two siblings replaced by their parent."""
    sums: Subtrees = {}
    for (height, place), value in subtrees.items():
        while (height, place ^ 1) in sums:
            value, height, place = value + sums.pop((height, place ^ 1)), height + 1, place // 2
        sums[height, place] = value
    return sums


def total(subtrees: Subtrees) -> Floats:
    first, *others = (value for _, value in sorted(merged(subtrees).items(), key=lambda pair: pair[0]))
    return sum(others, first)
