"""Transformed data are computed once, from all the rows, and each part's program then takes them as data.

So a part has the centring, the scaling and the priors of a full run.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from raybary.common.arrays import Integers
from raybary.inference.models.stan.data import Sizes, StanData
from raybary.inference.models.stan.engine import Engine, StanError, Values
from raybary.inference.models.stan.syntax import Declaration, Syntax, identifiers

_SUMMARY = re.compile(r"\b(mean|sd|variance|min|max)\s*\(\s*(\w+)\s*\)")
_LATER = ("parameters", "transformed parameters", "model", "generated quantities")
_SUFFIX = "_of_all_rows_"


@dataclass(frozen=True, eq=False)
class Splittable:
    """A program that runs on any of its rows."""

    code: str
    data: StanData
    differing: Collection[str] = ()
    """The data and the transformed data that depend on which rows it has."""

    @classmethod
    def as_written(cls, syntax: Syntax, values: Values, sizes: Sizes) -> Self:
        """Only its data's bounds are dropped, since they may hold of all the rows and not of one."""
        declarations = syntax.declarations("data")
        code = syntax.replace({"data": "".join(f"{one.text()};" for one in declarations)}).code
        return cls(code, StanData.of(declarations, values, sizes))

    def take(self, rows: Integers | list[int]) -> Self:
        return replace(self, data=self.data.take(rows))

    def engine(self) -> Engine:
        return Engine(self.code, self.data.values)


def with_summaries_first(syntax: Syntax) -> Syntax:
    """The same program, in which each mean(y), sd(y) or max(y) is a variable of the transformed data."""
    summaries = dict[str, str]()

    def moved(known: Sequence[Declaration], match: re.Match[str]) -> str:
        function, variable = match.groups()
        if not (array := next((one for one in known if one.name == variable and one.sizes), None)):
            return match[0]
        kind, name = "int" if function in ("min", "max") and array.is_integer else "real", f"{function}_of_{variable}_"
        summaries.setdefault(name, f"{kind} {name} = {match[0]};")
        return name

    block = _SUMMARY.sub(partial(moved, syntax.declarations("data")), syntax.blocks["transformed data"])
    first, known = len(summaries), syntax.declarations("data", "transformed data")
    blocks = {name: _SUMMARY.sub(partial(moved, known), syntax.blocks[name]) for name in _LATER}
    statements = list(summaries.values())
    return syntax.replace(blocks | {"transformed data": "".join([*statements[:first], block, *statements[first:]])})


def frozen_programs(syntax: Syntax, values: Values, sizes: Sizes) -> Iterator[Splittable]:
    """First with all the transformed data frozen. Then with their integers made anew, as they may index the rows."""
    given, transformed = syntax.declarations("data"), syntax.declarations("transformed data")
    values = {**values, **transformed_data(syntax, values)}
    dependents = syntax.dependents(StanData.of(given, values, sizes).row_variables, "transformed data")
    data = StanData.of([*given, *transformed], values, sizes, dependents)

    def declared(one: Declaration, name: str) -> str:
        """With numbers for its other sizes, so that the order of the declarations does not matter."""
        lengths = enumerate(values[one.name].shape)
        texts = tuple(sizes[0] if axis in data.axes.get(one.name, ()) else str(length) for axis, length in lengths)
        return f"{one._replace(name=name, sizes=texts).text()};"

    def taking(names: dict[str, str], block: str) -> Splittable:
        """`names` are those of the transformed data that it takes, and what it calls them."""
        text, differing = "".join(f"{one.text()};" for one in given), data.row_variables | (dependents - {*names})
        text += "".join(declared(one, names[one.name]) for one in transformed if one.name in names)
        names = {one.name: one.name for one in given} | names
        taken = {names[name]: values[name] for name in names}
        axes = {names[name]: data.axes[name] for name in names if name in data.axes}
        code = syntax.replace({"data": text, "transformed data": block}).code
        return Splittable(code, StanData(taken, sizes, axes), differing)

    yield taking({one.name: one.name for one in transformed}, "")
    kept = [
        one.name
        for one in transformed
        if one.name in dependents
        and (not one.is_integer or one.name in syntax.mentions("parameters"))
        and np.isfinite(values[one.name]).all()
        and all(k in data.axes.get(one.name, ()) or not dependents & identifiers(x) for k, x in enumerate(one.sizes))
    ]
    if transformed:
        assignments = "".join(f"{name} = {name}{_SUFFIX};" for name in kept)
        yield taking({name: name + _SUFFIX for name in kept}, syntax.blocks["transformed data"] + assignments)


def transformed_data(syntax: Syntax, values: Values) -> Values:
    """From a program whose generated quantities are their shapes, and then themselves."""
    if not (declarations := syntax.declarations("transformed data")):
        return {}
    sizes = [text for one in declarations for text in one.sizes]
    copies = [f"int size_{index}_ = {text};" for index, text in enumerate(sizes)]
    copies += [f"{one._replace(name=one.name + _SUFFIX).text()} = {one.name};" for one in declarations]
    code = syntax.replace(dict.fromkeys(_LATER, "") | {"generated quantities": "".join(copies)}).code
    (row,), transformed, start = Engine(code, values).outputs(np.empty((1, 0))), {}, len(sizes)
    if len(row) < len(sizes) or np.isnan(row).all():
        raise StanError("The engine could not give the values of the transformed data")
    lengths = iter(row[: len(sizes)].astype(np.int64))
    for one in declarations:
        end = start + np.prod(shape := [next(lengths) for _ in one.sizes], dtype=int)
        transformed[one.name] = row[start:end].reshape(shape, order="F").astype(np.int64 if one.is_integer else float)
        start = end
    return transformed
