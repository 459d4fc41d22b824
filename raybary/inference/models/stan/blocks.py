"""After a fit: a Stan program's generated quantities, on one block of rows after another."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.blocks import After, LikelihoodBlock, Outcome, Pointwise, Predicted, PredictiveBlock
from raybary.inference.models.data import PartData
from raybary.inference.models.draws import Draws
from raybary.inference.models.stan import refusals
from raybary.inference.models.stan.cutting import checked
from raybary.inference.models.stan.data import Sizes, fingerprint, typed
from raybary.inference.models.stan.density import Density
from raybary.inference.models.stan.engine import StanError, Values
from raybary.inference.models.stan.freezing import Splittable, frozen_programs, with_summaries_first
from raybary.inference.models.stan.parameters import Parameters
from raybary.inference.models.stan.summaries import summary_declarations, with_summaries_given
from raybary.inference.models.stan.syntax import Declaration, Syntax

_POINTWISE, _CHECKED = "log_lik", 4  # draws at which the log likelihood is compared with the fit's


@dataclass(frozen=True, eq=False)
class _Block(LikelihoodBlock, PredictiveBlock):
    program: Splittable
    variables: Sequence[str]

    def pointwise(self, draws: Draws) -> Pointwise:
        (logs,) = self._generated(points := self._points(draws), None)
        total = Density(self.program)(points[:_CHECKED], 0)[:, 0]
        return Pointwise([logs.reshape(*logs.shape[:2], -1).sum(axis=2)], total)

    def simulate(self, draws: Draws, rng: np.random.Generator) -> Predicted:
        samples = self._generated(self._points(draws), int(rng.integers(2**31)))
        return Predicted(dict(zip(self.variables, map(Outcome, samples), strict=True)))

    def _points(self, draws: Draws) -> Floats:
        parameters = Parameters(self.program.code, self.program.data.values)
        return parameters.unconstrained({name: draws.array(name) for name in parameters.layout})

    def _generated(self, points: Floats, seed: int | None) -> list[Floats]:
        engine = self.program.engine()
        if missing := [name for name in self.variables if name not in engine.layout]:
            raise InputError(f"The engine cannot compute {missing[0]}. Write it with simpler functions.")
        arrays = [engine.outputs(points, engine.positions([name]), seed=seed) for name in self.variables]
        return [
            x.reshape(len(points), *engine.layout[name].shape) for name, x in zip(self.variables, arrays, strict=True)
        ]


def likelihood_blocks(syntax: Syntax, data: PartData, after: After) -> Sequence[LikelihoodBlock]:
    if not (wanted := [one for one in _by_row(syntax) if one.name == _POINTWISE]):
        raise InputError(
            f"Stan gives only the total log density. Add vector[N] {_POINTWISE} to the generated quantities, with each "
            "row's log likelihood. No new fit is needed."
        )
    return _blocks(syntax, data, after, wanted, as_fitted=True)


def predictive_blocks(syntax: Syntax, data: PartData, after: After) -> Sequence[PredictiveBlock]:
    random = syntax.dependents(syntax.random_functions(), "generated quantities")
    if not (wanted := [one for one in _by_row(syntax) if one.name in random and one.name != _POINTWISE]):
        raise InputError(
            "The Stan program draws no outcome for each row. Add one to the generated quantities, such as "
            "array[N] real y_rep = normal_rng(mu, sigma). No new fit is needed."
        )
    wanted = [one for one in wanted if one.sizes[0] == wanted[-1].sizes[0]]
    return _blocks(syntax, data, after, wanted, as_fitted=False)


def _by_row(syntax: Syntax) -> list[Declaration]:
    """The generated quantities whose first axis is counted by the data, and by no parameter."""
    sizes = {one.name for one in syntax.declarations("data") if not one.sizes} - syntax.mentions("parameters")
    return [one for one in syntax.declarations("generated quantities") if one.sizes and one.sizes[0] in sizes]


def _blocks(
    syntax: Syntax, data: PartData, after: After, wanted: Sequence[Declaration], *, as_fitted: bool
) -> list[_Block]:
    values, sizes = typed(syntax, data.value, data.label), (wanted[0].sizes[0],)
    if not (rows := int(values[sizes[0]])):
        raise InputError(f"{data.label} has no rows. Leave it out.")
    as_fitted |= bool(after.fitted and after.fitted.fingerprint == fingerprint(values))
    points = checked(syntax, values, data.label)[1]
    with refusals.stans_errors(data.label):
        for program in _programs(with_summaries_first(syntax), values, sizes, after, as_fitted):
            with suppress(StanError):
                if Density(program if rows > 1 else program.take([0, 0])).adds_up(points):
                    return [_Block(program.take(some), [one.name for one in wanted]) for some in after.split(rows)]
    raise InputError(
        f"With {data.label}, the Stan program does not treat each row on its own, and what it computed from the fitted "
        "rows is not known. New rows are never rescaled by their own values. Compute such columns before the fit."
    )


def _programs(syntax: Syntax, values: Values, sizes: Sizes, after: After, as_fitted: bool) -> Iterator[Splittable]:
    """With the fit's own summaries of the rows. Failing that, with those of these rows if they are the fitted ones."""
    summaries = after.fitted.summaries if after.fitted else {}
    if summaries is not None and all(one.name in summaries for one in summary_declarations(syntax, values, sizes)):
        yield Splittable.as_written(*with_summaries_given(syntax, values, summaries), sizes)
    if as_fitted:
        yield from frozen_programs(syntax, values, sizes)
