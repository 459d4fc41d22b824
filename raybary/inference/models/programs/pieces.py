"""One part's piece of a traced model: the program of its own terms, on the coordinates that those use."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.inference.models.backends.translation import Role
from raybary.inference.models.graphs.cutting import Cut
from raybary.inference.models.graphs.slicing import Selection, Slice
from raybary.inference.models.graphs.tape import Tape
from raybary.inference.models.part import MANY_EFFECTS
from raybary.inference.models.programs.program import Program, Weights
from raybary.inference.models.programs.traced import Terms, Traced


class Portion(NamedTuple):
    """How an array of terms is shared out."""

    terms: Terms
    common: bool
    """Whether every part holds all of it, so that it must count once. It is then treated as the prior."""
    axis: int = 0
    rows: Sequence[Integers] | None = None
    """Each part's, along the axis. None for all of them."""

    def request(self) -> Slice | None:
        return None if self.rows is None else Slice(self.axis, Selection.of(self.rows))

    def weights(self, part: int) -> Floats:
        """Rows that only make the parts equally long do not count."""
        if self.rows is None or len(lengths := set(map(len, self.rows))) == 1:
            return np.ones(())
        shape = [-1 if axis == self.axis else 1 for axis in range(len(self.terms.node.shape))]
        return (np.arange(max(lengths)) < len(self.rows[part])).astype(float).reshape(shape)


class Piece(NamedTuple):
    program: Program
    prior: Weights
    likelihood: Weights
    coordinates: Integers
    """Its own, among the model's."""
    width: int
    """Of the program's point, which is filled up so that all the parts have one shape."""

    def filled(self, points: Floats) -> Floats:
        """The program's points, from the whole model's."""
        return np.pad(points.take(self.coordinates, axis=1), ((0, 0), (0, self.width - len(self.coordinates))))


def cut_of(portions: Sequence[Portion], parts: int) -> Cut:
    return Cut([(one.terms.node, one.request()) for one in portions], parts)


def pieces_of(portions: Sequence[Portion], parts: int, dimension: int | None = None) -> list[Piece]:
    """With a `dimension`, each takes all of that many coordinates."""
    portions = [one for one in portions if one.terms.node.size and (one.rows is None or any(map(len, one.rows)))]
    cut = cut_of(portions, parts)
    coordinates = cut.coordinates() if dimension is None else [np.arange(dimension)] * parts
    (tape, data), pieces = Tape.of(cut.outputs(coordinates), parts), []
    width = max(map(len, coordinates))
    for part in range(parts):
        prior, likelihood = (
            [one.weights(part) * (one.common == common) for one in portions] for common in (True, False)
        )
        pieces.append(Piece(Program(tape, data[part]), prior, likelihood, coordinates[part], width))
    return pieces


def variables_piece(traced: Traced, names: Sequence[str]) -> Piece:
    """Its outputs are these variables, and no terms."""
    cut = Cut([(traced.values[name], None) for name in names])
    (coordinates,) = cut.coordinates()
    return Piece(Program.of(cut.outputs([coordinates])), (), (), coordinates, len(coordinates))


class Prior(NamedTuple):
    """The prior alone, which is cheap to evaluate without the rows."""

    piece: Piece | None
    """Its `prior` is in constrained space, and its `likelihood` is the Jacobian."""
    unnormalised: Sequence[str]

    @classmethod
    def of(cls, traced: Traced, common: Collection[Terms]) -> "Prior":
        """The `common` terms do not depend on the rows."""
        portions = [Portion(terms, terms.site[0] is not Role.JACOBIAN) for terms in common]
        return cls(pieces_of(portions, 1, traced.coordinates.size)[0], traced.unnormalised)


def homes_of(used: Sequence[Integers], dimension: int) -> Integers:
    """For each coordinate, one of the parts that use it, chosen so that all have about as many."""
    homes, turns = np.arange(dimension) % len(used), np.full(dimension, len(used))
    for part, coordinates in enumerate(used):
        sooner = coordinates[(part - coordinates) % len(used) < turns[coordinates]]
        homes[sooner], turns[sooner] = part, (part - sooner) % len(used)
    return homes


def spread(portion: Portion, traced: Traced, homes: Integers, parts: Sequence[int]) -> Portion:
    """A prior of many effects is shared out too: each term goes to a part that has its effect anyway."""
    node = portion.terms.node
    if not portion.common or (length := max(node.shape, default=0)) <= MANY_EFFECTS:
        return portion
    names = [name for name in (portion.terms.site[1], *traced.coordinates) if name in node.parameters]
    arrays = [traced.coordinates[name] for name in names if length in traced.coordinates[name].shape]
    if not arrays:
        return portion
    of_terms = homes[np.moveaxis(arrays[0], arrays[0].shape.index(length), 0).reshape(length, -1)[:, 0]]
    return Portion(portion.terms, False, node.shape.index(length), [np.flatnonzero(of_terms == j) for j in parts])
