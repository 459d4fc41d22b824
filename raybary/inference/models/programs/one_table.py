"""All the rows are in one place. The model is traced once on all of them, and its terms are shared among the parts.

So each part has the parameters, the labels and the centring of a full run, whatever the model does to its data.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.models.data import Dealt
from raybary.inference.models.graphs.nodes import Node, ancestors
from raybary.inference.models.joint import is_sparse
from raybary.inference.models.part import MANY_EFFECTS, SOME_EFFECTS, Declared, Wishes
from raybary.inference.models.programs import effects
from raybary.inference.models.programs.declaring import columns_of, shown_variables
from raybary.inference.models.programs.part import ProgramPart
from raybary.inference.models.programs.pieces import (
    Portion,
    Prior,
    cut_of,
    homes_of,
    pieces_of,
    spread,
    variables_piece,
)
from raybary.inference.models.programs.seen import Seen, fitted_rows
from raybary.inference.models.programs.traced import Traced

_MIXING = ("reduce_", "cum", "argm", "scan", "while", "dot_general", "triangular_solve", "cholesky", "sort", "conv_")


class Uncut(NamedTuple):
    """An observed site for which every part would have to compute all the rows."""

    site: str
    mixes: bool
    """Whether its rows are seen to meet, as in a mean or a recursion. If not, only an operation is unknown."""


class Summary(NamedTuple):
    """All that the driver learns."""

    declared: Declared
    points: Floats
    log_densities: Floats
    """Of the whole model at those, for the parts to add up to."""
    uncut: Uncut | None
    has_rows: bool
    """Whether the data are a table, which could be split itself."""


def cut_up(traced: Traced, dealt: Dealt, wishes: Wishes) -> tuple[Summary, list[ProgramPart]]:
    count, rows, dimension = len(dealt.labels), dealt.whole.facts().rows, traced.coordinates.size
    axes = effects.row_axes(traced, rows, fewest=max(count, 2))
    lookups, lengths = effects.lookups(traced, axes), effects.row_lengths(traced, axes, rows)
    looked_up = sum(traced.coordinates[name].size for name in lookups)
    sparse = is_sparse(dimension, looked_up, wishes)

    portions = [Portion(terms, common=True) for terms in traced.terms]
    for index, axis in axes.items():
        indexing = [one for several in lookups.values() for one in several if one.terms == index] if sparse else []
        split = _split(traced.terms[index].node.shape[axis], dealt, indexing)
        portions[index] = Portion(traced.terms[index], False, axis, split if count > 1 else None)
    of_rows = effects.row_axes(traced, rows, fewest=2)  # also those with too few rows to share out
    rowless = [terms for index, terms in enumerate(traced.terms) if index not in of_rows]
    prior = Prior.of(traced, rowless)
    uncut = _uncut(traced, portions, lengths, count) if count > 1 else None
    if sparse and count > 1:
        homes = homes_of(cut_of([one for one in portions if not one.common], count).coordinates(), dimension)
        portions = [spread(one, traced, homes, range(count)) for one in portions]
    pieces = pieces_of(portions, count, None if sparse else dimension)

    shown = shown_variables(traced.variables, _hidden(traced, lookups, lengths, dealt, wishes), dealt.whole.by)
    variables, names, graph = variables_piece(traced, shown), traced.coordinates.names(), traced.fingerprint()
    tables = dealt.parts() if rows else [None] * count
    parts = [
        ProgramPart(
            piece,
            traced.start[piece.coordinates],
            () if sparse else names,
            None if sparse and j else variables,
            data.facts().rows if data else max(lengths, default=0) // count or None,
            (data.fingerprint() if data else graph, graph),
            looked_up >= SOME_EFFECTS,
            None if j else prior,
        )
        for j, (piece, data) in enumerate(zip(pieces, tables, strict=True))
    ]
    uses = [piece.coordinates for piece in pieces] if sparse else None
    fitted = fitted_rows([Seen.of(dealt.whole, traced)] if rows else [])
    columns, prior_known = columns_of(traced.variables, shown), not any(terms.observed for terms in rowless)
    declared = Declared(columns, names, traced.start, looked_up, uses, fitted=fitted, prior_known=prior_known)
    points = traced.start * np.array([[1], [0.9]])
    totals = np.array([sum(array.sum() for array in traced.terms_at(point)) for point in points])
    return Summary(declared, points, totals, uncut, bool(rows)), parts


def _split(length: int, dealt: Dealt, lookups: Sequence[effects.Lookup]) -> Sequence[Integers]:
    """Rows that share an effect stay together if the effects are many, so that each owner needs few of them."""
    longest = max(lookups, key=lambda one: one.length, default=None)
    if longest and longest.length > MANY_EFFECTS:
        return np.array_split(np.argsort(longest.elements[:, 0], kind="stable"), len(dealt.labels))
    return dealt.split(length)


def _hidden(
    traced: Traced, lookups: Mapping[str, Sequence[effects.Lookup]], lengths: set[int], dealt: Dealt, wishes: Wishes
) -> set[str]:
    hidden = {name for name, node in traced.values.items() if effects.is_per_row(node, lengths)} - {*traced.coordinates}
    if (groups := dealt.groups) is None or wishes.effects or not groups.any():
        return hidden
    group_effects = {
        name for name, some in lookups.items() if all(effects.stays_in_groups(one, groups) for one in some)
    }
    group_effects |= {name for name in traced.coordinates if name.endswith("_unobserved")}
    return hidden | {name for name, node in traced.values.items() if node.parameters & group_effects}


def _uncut(traced: Traced, portions: Sequence[Portion], lengths: set[int], count: int) -> Uncut | None:
    observed = [one for one in portions if one.terms.observed]
    latent = {length for at in traced.coordinates.values() for length in at.shape}

    def has_rows(node: Node) -> bool:
        # A recursion with a parameter for each step is a prior, and the rows are independent given its states.
        if node.op == "result":  # a callback's rows may come from data that it holds itself
            return bool(lengths & set(node.shape)) and node.inputs[0].params.get("length") not in latent
        rows = any(lengths & set(one.shape) for one in node.inputs) and bool(lengths & node.lengths)
        return rows and node.params.get("length") not in latent

    whole = set(filter(has_rows, cut_of(observed, count).computed_whole()))
    sites = [
        Uncut(one.terms.site[1], node.op.startswith(_MIXING))
        for one in (observed if whole else ())
        for node in whole.intersection(ancestors([one.terms.node]))
    ]
    return max(sites, key=lambda one: one.mixes, default=None)
