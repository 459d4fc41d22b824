"""For each operation: which rows of its inputs give some rows of its result.

These are identities, such as exp(x)[rows] = exp(x[rows]) and u[g][rows] = u[g[rows]]. Nothing is guessed from lengths.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Integers
from raybary.inference.models.graphs.nodes import Node, constant

_ELEMENTWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igamma_grad_a igammac
integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or polygamma pow
regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh with_tangent
xor zeta"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
_SHAPES = ("shape", "new_sizes", "limit_indices")  # the params that repeat the result's lengths


@dataclass(frozen=True, eq=False)
class Selection:
    indices: Integers
    """(parts, m), or one row for all the parts. Repeats make them of one length."""

    @classmethod
    def of(cls, rows: Sequence[Integers]) -> "Selection":
        length = max(map(len, rows))
        return cls(np.array([np.pad(one, (0, length - len(one)), "edge" if len(one) else "constant") for one in rows]))


class Slice(NamedTuple):
    axis: int
    selection: Selection

    def shape(self, whole: Sequence[int]) -> tuple[int, ...]:
        return (*whole[: self.axis], self.selection.indices.shape[1], *whole[self.axis + 1 :])

    def of(self, values: Sequence[Any]) -> list[Any]:
        """Each part's, from one array for all or one for each."""
        indices = self.selection.indices
        count = max(len(indices), len(values))
        return [values[part % len(values)].take(indices[part % len(indices)], self.axis) for part in range(count)]


class Rule(NamedTuple):
    inputs: list[tuple[Node, Slice | None]]
    """None asks for the whole input."""
    params: Mapping[str, Any]


def rule_for(node: Node, wanted: Slice | None) -> Rule | None:
    """None if the whole result must be computed first."""
    if wanted is None:
        return Rule([(one, None) for one in node.inputs], node.params)
    axis, params = wanted.axis, dict(node.params)
    if node.shape[axis] == 1:  # it could not be told from an axis that is broadcast
        return None
    if node.op == "slice":
        start, stride = params["start_indices"][axis], (params["strides"] or [1] * len(node.shape))[axis]
        if node.shape[axis] < node.inputs[0].shape[axis]:
            wanted = Slice(axis, Selection(start + stride * wanted.selection.indices))
        params["start_indices"] = _with(params["start_indices"], axis, 0)
        params["strides"] = params["strides"] and _with(params["strides"], axis, 1)
    elif node.op == "scatter-add" and (rule := _segments(node, wanted)):
        return rule
    if node.function or (axes := _input_axes(node, axis)) is None:
        return None
    params |= {name: wanted.shape(params[name]) for name in _SHAPES if name in params}
    if "slice_sizes" in params and axes[0] is not None and axes[-1] is None:
        params["slice_sizes"] = Slice(axes[0], wanted.selection).shape(params["slice_sizes"])
    params |= {name: False for name in ("unique_indices", "indices_are_sorted") if name in params}
    slices = [None if one is None else Slice(one, wanted.selection) for one in axes]
    return Rule(list(zip(node.inputs, slices, strict=True)), params)


def lookup(node: Node, rule: Rule) -> tuple[int, int, list[Integers]] | None:
    """If the rule looks an array up by the data: its axis, the place in an index vector, and each part's vectors."""
    if node.op != "gather" or rule.inputs[0][1] or (indices := rule.inputs[1])[0].op != "constant":
        return None
    operand, axes = node.inputs[0], node.params["dimension_numbers"].start_index_map
    if not operand.parameters or not (single := [axis for axis in axes if node.params["slice_sizes"][axis] == 1]):
        return None
    axis, values = max(single, key=operand.shape.__getitem__), indices[0].params["values"]
    used = values[0][..., axes.index(axis)]
    if not used.size or used.min() < 0 or used.max() >= operand.shape[axis]:
        return None
    return axis, axes.index(axis), indices[1].of(values) if indices[1] else list(values)


def _input_axes(node: Node, axis: int) -> list[int | None] | None:
    """The axis of each input that becomes this axis of the result, index for index."""
    op, params, inputs, length = node.op, node.params, node.inputs, node.shape[axis]
    same: list[int | None] = [axis if one.shape and one.shape[axis] > 1 else None for one in inputs[: _alike(node)]]
    if op in ELEMENTWISE or op == "slice":
        return same
    if op == "broadcast_in_dim":
        kept = [j for j, to in enumerate(params["broadcast_dimensions"]) if to == axis and inputs[0].shape[j] > 1]
        return [kept[0] if kept else None]
    if op == "transpose":
        return [params["permutation"][axis]]
    if op == "squeeze" or op.startswith(("reduce_", "argm")):
        gone = params.get("axes", params.get("dimensions"))
        return None if gone is None else [_others(inputs[0], gone)[axis]]
    if op == "reshape" and params["dimensions"] is None:
        shape, before = inputs[0].shape, math.prod(node.shape[:axis])
        kept = [j for j in range(len(shape)) if (shape[j], math.prod(shape[:j])) == (length, before)]
        return [kept[0]] if kept else None
    if op == "stack":
        return None if axis == params["axis"] else [axis - (axis > params["axis"])] * len(inputs)
    if op == "concatenate" or op.startswith("cum"):
        return None if axis == params.get("dimension", params.get("axis")) else same
    if op in ("pad", "tile", "rev", "dynamic_slice", "dynamic_update_slice"):
        untouched = all(one.shape[axis] == length for one in inputs[: _alike(node)])
        moved = axis in params.get("dimensions", ()) or (op == "pad" and any(params["padding_config"][axis]))
        return same + [None] * (len(inputs) - len(same)) if untouched and not moved else None
    if op in ("cholesky", "triangular_solve"):
        free = len(node.shape) - (1 if params.get("left_side") else 2)
        return same if axis < len(node.shape) - 2 else [None, axis] if len(inputs) == 2 and axis == free else None
    if op == "dot_general":
        summed, batch = params["dimension_numbers"]
        left, right = (_others(inputs[side], (*summed[side], *batch[side])) for side in (0, 1))
        return list([*zip(*batch, strict=True), *((j, None) for j in left), *((None, j) for j in right)][axis])
    if op == "gather":
        return _gather_axes(node, axis)
    return _scatter_axes(node, axis) if op in ("scatter", "scatter-add") else None


def _alike(node: Node) -> int:
    """How many of the first inputs have the result's axes."""
    if node.op in ELEMENTWISE or node.op in ("concatenate", "triangular_solve"):
        return len(node.inputs)
    if node.op.startswith("cum") or node.op in ("slice", "pad", "tile", "rev", "dynamic_slice", "cholesky"):
        return 1
    return 2 * (node.op == "dynamic_update_slice")


def _gather_axes(node: Node, axis: int) -> list[int | None] | None:
    numbers, operand = node.params["dimension_numbers"], node.inputs[0]
    if axis in numbers.offset_dims:
        windows = _others(operand, (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims))
        source = windows[numbers.offset_dims.index(axis)]
        return (
            [source, None]
            if operand.shape[source] == node.shape[axis] and source not in numbers.start_index_map
            else None
        )
    of_indices = _others(node, numbers.offset_dims).index(axis)
    batches = dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    return [batches.get(of_indices), of_indices]


def _scatter_axes(node: Node, axis: int) -> list[int | None] | None:
    numbers = node.params["dimension_numbers"]
    windows = _others(node, (*numbers.inserted_window_dims, *numbers.operand_batching_dims))
    if axis not in windows or axis in numbers.scatter_dims_to_operand_dims:
        return None
    of_updates = numbers.update_window_dims[windows.index(axis)]
    return [axis, None, of_updates] if node.inputs[2].shape[of_updates] == node.shape[axis] else None


def _segments(node: Node, wanted: Slice) -> Rule | None:
    """Some groups' sums, as `segment_sum` gives them, need only those groups' rows."""
    (operand, indices, updates), numbers = node.inputs, node.params["dimension_numbers"]
    by_groups = numbers.scatter_dims_to_operand_dims == numbers.inserted_window_dims == (wanted.axis,)
    if not by_groups or indices.op != "constant" or len(indices.shape) != 2 or numbers.operand_batching_dims:
        return None
    if (groups := indices.params["values"][0][:, 0]).min() < 0 or groups.max() >= node.shape[wanted.axis]:
        return None
    order = np.argsort(groups, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(groups, minlength=node.shape[wanted.axis]))[:-1])
    chosen = [[members[group] for group in part] for part in wanted.selection.indices]
    rows, length = Selection.of([np.concatenate(part) for part in chosen]), wanted.selection.indices.shape[1]
    targets = np.full(rows.indices.shape, length, indices.dtype)  # out of bounds, so that the repeats are dropped
    for target, part in zip(targets, chosen, strict=True):
        target[: sum(map(len, part))] = np.repeat(np.arange(length), list(map(len, part)))
    of_updates = Slice(_others(updates, numbers.update_window_dims)[0], rows)
    params = {"dimension_numbers": numbers, "mode": "drop"}
    return Rule([(operand, wanted), (constant(*targets[..., None]), None), (updates, of_updates)], params)


def _others(node: Node, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(len(node.shape)) if axis not in axes]


def _with(numbers: Sequence[int], place: int, number: int) -> tuple[int, ...]:
    return (*numbers[:place], number, *numbers[place + 1 :])
