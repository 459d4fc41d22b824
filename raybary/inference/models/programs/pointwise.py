"""Each fitted row's log likelihood. The model is traced once on all the rows, and its terms are cut into blocks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.backends.translation import Variable
from raybary.inference.models.blocks import After, LikelihoodBlock, Pointwise
from raybary.inference.models.data import PartData
from raybary.inference.models.draws import Draws
from raybary.inference.models.programs import effects
from raybary.inference.models.programs.pieces import Piece, Portion, pieces_of
from raybary.inference.models.programs.separate.levels import padded
from raybary.inference.models.programs.traced import Traced


@dataclass(frozen=True, eq=False)
class _Block(LikelihoodBlock):
    piece: Piece
    parameters: Sequence[str]
    variables: Mapping[str, Variable]
    outputs: Sequence[tuple[int, int, int]]
    """For each of the piece's: its table, its axis of rows, and how many of those are the block's own."""

    def pointwise(self, draws: Draws) -> Pointwise:
        points = np.hstack([self._coordinates(draws, name).reshape(len(draws), -1) for name in self.parameters])
        tables: dict[int, Floats] = {}
        for (table, axis, rows), terms in zip(
            self.outputs, self.piece.program.outputs(self.piece.filled(points)), strict=True
        ):
            logs = np.moveaxis(terms, 1 + axis, 1)[:, :rows]
            logs = logs.sum(axis=tuple(range(2, logs.ndim))) if logs.ndim > 2 else logs
            tables[table] = tables[table] + logs if table in tables else logs
        return Pointwise(list(tables.values()), np.sum([logs.sum(axis=1) for logs in tables.values()], axis=0))

    def _coordinates(self, draws: Draws, name: str) -> Floats:
        if name in self.variables:
            return draws.exactly(name, self.variables[name].labels)
        # Bambi shows an effect and its scale, and not their ratio. It also moves the groups' axis to the end.
        effect = name.removesuffix("_offset")
        effects = draws.exactly(effect, self.variables[effect].labels)
        return np.moveaxis(effects / draws.array(f"{effect}_sigma")[..., None], -1, 1)


def likelihood_blocks(
    build: Callable[..., Traced], data: PartData, after: After, *, alone: bool
) -> list[LikelihoodBlock]:
    """Unless the part is `alone`, it is shown the levels of the other parts too."""
    rows, value, skipped = data.facts().rows, data.value, 0
    if data.rows and not alone and (fitted := after.fitted) and (fitted.padding or fitted.categories):
        table = padded(data.rows.with_categories(fitted.categories), fitted.padding, np.arange(len(data.rows)))
        value, skipped, rows = table.data, len(table) - len(data.rows), len(table)
    traced = build(value, constrained=True)
    axes = effects.row_axes(traced, rows, fewest=2)
    if not (lengths := {index: traced.terms[index].node.shape[axis] for index, axis in axes.items()}):
        raise InputError("The model's log likelihood has no term for each row, so no row can be left out.")
    tables, count = list(dict.fromkeys(lengths.values())), len(after.split(max(lengths.values())))
    splits = {length: np.array_split(np.arange(skipped, length), count) for length in tables}
    portions = [Portion(traced.terms[index], False, axis, splits[lengths[index]]) for index, axis in axes.items()]

    def block(number: int, piece: Piece) -> _Block:
        outputs = [(length, axes[index], len(splits[length][number])) for index, length in lengths.items()]
        return _Block(piece, list(traced.coordinates), traced.variables, outputs)

    return [block(number, piece) for number, piece in enumerate(pieces_of(portions, count))]
