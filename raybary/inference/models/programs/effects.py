"""Which terms belong to rows, and which parameters are group effects: those that the rows look up by an index."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Integers
from raybary.inference.models.graphs.cutting import Cut
from raybary.inference.models.graphs.nodes import Node
from raybary.inference.models.graphs.slicing import Selection, Slice
from raybary.inference.models.programs.traced import Traced


class Lookup(NamedTuple):
    terms: int
    """Which of the model's arrays of terms."""
    elements: Integers
    """(rows, k): what each of its rows uses, along one axis of the parameter."""
    length: int
    """Of that axis."""


def row_axes(traced: Traced, rows: int | None, fewest: int) -> dict[int, int]:
    """For the observed arrays of terms that have one: the axis of the table's length, or else the data's longest."""
    axes = {}
    for index, terms in enumerate(traced.terms):
        shape = terms.node.shape
        lengths = [length for length in shape if fewest <= length <= max(terms.node.lengths, default=0)]
        if terms.observed and (rows in shape or lengths):
            axes[index] = shape.index(rows if rows in shape else max(lengths))
    return axes


def row_lengths(traced: Traced, axes: Mapping[int, int], rows: int | None) -> set[int]:
    """The lengths that an axis of rows has, with and without the missing outcomes."""
    nodes = {traced.terms[index].node: axis for index, axis in axes.items()}
    longest = max((node.shape[axis] for node, axis in nodes.items() if node.shape[axis] in node.lengths), default=0)
    missing = [len(at) for name, at in traced.coordinates.items() if name.endswith("_unobserved") and at.shape]
    return {rows or 0, longest, *(longest + count for count in missing)} - {0}


def is_per_row(node: Node, lengths: set[int]) -> bool:
    return bool(lengths & set(node.shape) and lengths & node.lengths)


def lookups(traced: Traced, axes: Mapping[int, int]) -> dict[str, list[Lookup]]:
    """For each parameter of which no row needs the whole."""
    lookups, whole = dict[str, list[Lookup]](), set[str]()
    for index, axis in axes.items():
        count = (terms := traced.terms[index].node).shape[axis]
        rules = Cut([(terms, Slice(axis, Selection(np.arange(count)[None])))], row_by_row=True).rules
        for name in terms.parameters:
            # A transform may tie the coordinates together, as a zero sum does. Its result is what is looked up.
            nodes = (traced.values.get(name), traced.parameters[name])
            node = next((one for one in nodes if one and one in rules and None not in rules[one]), None)
            slices = [one for one in rules[node] if one and one.selection.indices.size % count == 0] if node else []
            if node is None or not slices:
                whole.add(name)
                continue
            lookups.setdefault(name, []).extend(
                Lookup(index, one.selection.indices.reshape(count, -1), node.shape[one.axis]) for one in slices
            )
    return {name: lookups[name] for name in traced.coordinates if name in lookups and name not in whole}


def stays_in_groups(lookup: Lookup, groups: Integers) -> bool:
    """Whether each element serves one group alone. `groups` numbers those of the table's last rows."""
    if len(lookup.elements) < len(groups):  # a site of some of the rows, which cannot be matched with their groups
        return bool(lookup.length == groups.max() + 1)
    elements, homes = lookup.elements[-len(groups) :], np.zeros(lookup.length, np.int64)
    homes[elements] = groups[:, None]
    return bool(np.all(homes[elements] == groups[:, None]))
