"""Transformed data that summarise the rows, such as a mean. A result keeps them for the sake of other rows."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.stan.data import Sizes, StanData
from raybary.inference.models.stan.density import Density
from raybary.inference.models.stan.engine import Engine, StanError, Values
from raybary.inference.models.stan.freezing import Splittable, transformed_data
from raybary.inference.models.stan.syntax import Declaration, Syntax, identifiers

_INDICES = r"(?:\s*\[(?:[^][]|\[[^][]*\])*\])*"


def summary_declarations(syntax: Syntax, values: Values, sizes: Sizes) -> list[Declaration]:
    """Integers are left to each set of rows, since they may count or index them, unless a parameter needs them."""
    of_rows = StanData.of(syntax.declarations("data"), values, sizes).row_variables
    dependents = syntax.dependents(of_rows, "transformed data")
    return [
        one
        for one in syntax.declarations("transformed data")
        if one.name in dependents
        and not of_rows & identifiers(" ".join(one.sizes))
        and (not one.is_integer or one.name in syntax.mentions("parameters") or one.name.endswith("_"))
    ]


def summaries_of(syntax: Syntax, values: Values, sizes: Sizes, whole: Engine, points: Floats) -> dict[str, Any] | None:
    """None, unless the program is the same when it is given them, and then treats each row on its own."""
    with suppress(StanError):
        names = [one.name for one in summary_declarations(syntax, values, sizes)]
        transformed = transformed_data(syntax, values) if names else {}
        summaries = {name: transformed[name].tolist() for name in names}
        density = Density(Splittable.as_written(*with_summaries_given(syntax, values, summaries), sizes))
        same = all(
            np.allclose(function(density.engine, points), function(whole, points), 1e-9, 1e-9, equal_nan=True)
            for function in (Engine.gradients, Engine.outputs)
        )
        if same and density.adds_up(points):
            return summaries
    return None


def with_summaries_given(syntax: Syntax, values: Values, summaries: Mapping[str, Any]) -> tuple[Syntax, Values]:
    """They become data, and every statement that assigns to one is dropped."""
    declarations = [one for one in syntax.declarations("transformed data") if one.name in summaries]
    block, text, arrays = syntax.without_declarations("transformed data", summaries), "", {}
    for one in declarations:
        block = re.sub(rf"\b{one.name}{_INDICES}\s*(\.?[-+*/])?=(?!=)[^;]*;", "{}", block)
        arrays[one.name] = np.array(summaries[one.name], np.int64 if one.is_integer else np.float64)
        text += f"{one._replace(sizes=tuple(map(str, arrays[one.name].shape))).text()};"
    return syntax.replace({"data": syntax.blocks["data"] + text, "transformed data": block}), {**values, **arrays}
