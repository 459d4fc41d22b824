"""Which of a Stan program's variables the result holds, and whether all the rows are needed to compute them."""

from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.joint import is_sparse
from raybary.inference.models.part import Declared, Wishes
from raybary.inference.models.stan.part import StanPart
from raybary.inference.models.stan.syntax import Syntax, identifiers

_DERIVED = ("transformed parameters", "generated quantities")


class Outputs(NamedTuple):
    shown: list[str]
    per_row: list[str]
    """Such as log_lik and y_rep. They are left out."""
    need_all_rows: bool

    @classmethod
    def of(cls, syntax: Syntax, row_variables: Collection[str]) -> Self:
        """`row_variables` are the data and the transformed data that differ from part to part."""
        dependents = syntax.dependents(row_variables, *_DERIVED)
        per_row = [one.name for one in syntax.declarations(*_DERIVED) if dependents & identifiers(" ".join(one.sizes))]
        shown = [one.name for one in syntax.declarations("parameters", *_DERIVED) if one.name not in per_row]
        return cls(shown, per_row, bool(dependents.intersection(shown)))


def declared(outputs: Outputs, anchor: Floats, parts: int, wishes: Wishes, part: StanPart) -> Declared:
    effects, coordinates = part.density.effects(anchor), part.coordinate_names()
    # Stan's gradient has all the coordinates, so no owner can do with fewer.
    uses = [np.arange(len(coordinates))] * parts if is_sparse(len(coordinates), effects, wishes) else None
    return Declared(part.columns(outputs.per_row), coordinates, anchor, effects, uses)
