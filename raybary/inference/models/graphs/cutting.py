"""The graph that computes only some rows of its outputs, for all the parts at once.

The request for rows goes backwards through each operation that has a rule for it. Any other is computed whole, and the
rows are then taken from its result. So the values are those of the whole graph, whatever the model is.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from raybary.common.arrays import Integers
from raybary.inference.models.graphs.nodes import Node, ancestors, constant
from raybary.inference.models.graphs.slicing import Rule, Selection, Slice, lookup, rule_for
from raybary.inference.models.part import MANY_EFFECTS

Request = tuple[Node, Slice | None]


class Cut:
    def __init__(self, requests: Sequence[Request], parts: int = 1, *, row_by_row: bool = False) -> None:
        """With `row_by_row`, a lookup asks for one element for each row. That tells which element each row uses."""
        self._requests, self._parts, self._row_by_row = requests, parts, row_by_row
        self._nodes = ancestors(node for node, _ in requests)
        self.rules = defaultdict[Node, dict[Slice | None, Rule | None]](dict)
        for node, wanted in requests:
            self.rules[node][wanted] = None
        for node in reversed(self._nodes):
            rules = self.rules[node]
            rules.update({wanted: self._rule(node, wanted) for wanted in rules})
            if node.op not in ("constant", "parameter") and None in rules.values():
                rules[None] = self._rule(node, None)
            for rule in filter(None, rules.values()):
                for source, wanted in rule.inputs:
                    self.rules[source].setdefault(wanted)

    def coordinates(self) -> list[Integers]:
        """Those of the point that each part uses."""
        blocks = [_positions(node, wanted) for node, wanted in self._parameters()]
        return [
            np.unique(np.concatenate([np.zeros(0, np.int64), *(one[part % len(one)].ravel() for one in blocks)]))
            for part in range(self._parts)
        ]

    def outputs(self, coordinates: Sequence[Integers]) -> list[Node]:
        """As functions of these coordinates alone, in this order and then filled up to the longest."""
        point = Node("parameter", (), {"name": "", "start": 0}, (max(map(len, coordinates)),), np.dtype(np.float64))
        new: dict[Request, Node] = {}
        for node in self._nodes:
            for wanted, rule in sorted(self.rules[node].items(), key=lambda item: item[0] is not None):
                if node.op == "parameter":
                    new[node, wanted] = _parameter(node, wanted, coordinates, point)
                elif node.op == "constant" and wanted:
                    new[node, wanted] = constant(*wanted.of(node.params["values"]))
                elif rule:
                    inputs = tuple(new.get(request, request[0]) for request in rule.inputs)
                    shape = wanted.shape(node.shape) if wanted else node.shape
                    new[node, wanted] = replace(node, inputs=inputs, params=rule.params, shape=shape)
                elif wanted:
                    inputs = (new[node, None], constant(*wanted.selection.indices))
                    new[node, wanted] = Node(
                        "take", inputs, {"axis": wanted.axis}, wanted.shape(node.shape), node.dtype
                    )
        return [new[request] for request in self._requests]

    def computed_whole(self) -> list[Node]:
        return [node for node in self._nodes if node.parameters and None in self.rules[node]]

    def _parameters(self) -> Iterator[Request]:
        return ((node, wanted) for node in self._nodes if node.op == "parameter" for wanted in self.rules[node])

    def _rule(self, node: Node, wanted: Slice | None) -> Rule | None:
        if (rule := rule_for(node, wanted)) is None or (looked_up := lookup(node, rule)) is None:
            return rule
        (axis, place, vectors), operand = looked_up, node.inputs[0]
        if self._row_by_row:
            by_row = np.moveaxis(vectors[0][..., place], of_rows.axis, 0) if (of_rows := rule.inputs[1][1]) else None
            return rule if by_row is None else Rule([(operand, Slice(axis, Selection(by_row.reshape(1, -1))))], {})
        distinct = [np.unique(one[..., place], return_inverse=True) for one in vectors]
        used, length = Selection.of([elements for elements, _ in distinct]), operand.shape[axis]
        if used.indices.shape[1] == length or (length <= MANY_EFFECTS and length not in operand.lengths):
            return rule
        vectors = [one.copy() for one in vectors]
        for one, (_, inverse) in zip(vectors, distinct, strict=True):
            one[..., place] = inverse.reshape(one.shape[:-1])
        return Rule([(operand, Slice(axis, used)), (constant(*vectors), None)], rule.params)


def _positions(node: Node, wanted: Slice | None) -> list[Integers]:
    whole = [node.params["start"] + np.arange(node.size).reshape(node.shape)]
    return wanted.of(whole) if wanted else whole


def _parameter(node: Node, wanted: Slice | None, coordinates: Sequence[Integers], point: Node) -> Node:
    blocks = _positions(node, wanted)
    places = [np.asarray(np.searchsorted(used, blocks[part % len(blocks)])) for part, used in enumerate(coordinates)]
    if wanted is None and node.size and len(starts := {int(one.flat[0]) for one in places}) == 1:
        return replace(node, params={**node.params, "start": starts.pop()})  # a slice is faster than a lookup
    return Node("take", (point, constant(*places)), {"axis": 0}, places[0].shape, node.dtype)
