"""A PyMC model, run forwards by PyTensor's own samplers."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc
import pytensor
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean
from pymc.model.fgraph import clone_model
from pymc.pytensorf import compile as compiled
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.backends.from_pymc import is_bambi, plain, variable_of
from raybary.inference.models.backends.pymc_lock import without_compiler
from raybary.inference.models.blocks import Outcome
from raybary.inference.models.draws import Draws
from raybary.inference.models.programs.prediction.simulation import Simulation, no_outcome
from raybary.storage.formats.columns.names import listing


def simulation(source: Any, data: Any, rows: int | None, draws: Draws) -> Simulation:
    with without_compiler():
        model = source if isinstance(source, pymc.Model) or is_bambi(source) else source(data)
        if is_bambi(model):
            from raybary.inference.models.programs.prediction.with_bambi import Bambi

            return Bambi(model, data)
        return _PyMC(model, rows)


def held_rows(model: pymc.Model) -> tuple[dict[str, np.ndarray], int]:
    """Its `pm.Data` that are as long as its outcome, and that length."""
    with without_compiler():
        shapes = _shapes(model)
    length = max((shapes[one.name][0] for one in model.observed_RVs if shapes[one.name]), default=0)
    arrays = {name: one.get_value() for name, one in model.named_vars.items() if isinstance(one, SharedVariable)}
    return {name: array for name, array in arrays.items() if array.shape[:1] == (length,)}, length


def with_rows(model: pymc.Model, table: Any) -> pymc.Model:
    """A copy, whose `pm.Data` hold the columns of the same names."""
    with without_compiler():
        copy = clone_model(model)
        for name in (name for name in table if isinstance(copy.named_vars.get(name), SharedVariable)):
            values, dimensions = np.asarray(table[name]), copy.named_vars_to_dims.get(name) or (None,)
            if values.shape != copy[name].get_value(borrow=True).shape and copy.coords.get(dimensions[0]) is not None:
                copy.set_data(name, values, coords={dimensions[0]: range(len(values))})
            else:
                copy.set_data(name, values)
    return copy


def no_containers(names: Sequence[str]) -> InputError:
    return InputError(
        f"The model is built already, so new rows must go into its pm.Data, but the data have no column named as "
        f"one: {listing(names) or 'it has none'}. Put the predictors in pm.Data, or give a function of the data."
    )


class _PyMC(Simulation):
    def __init__(self, model: pymc.Model, rows: int | None) -> None:
        shapes = _shapes(model)
        observed = [one for one in model.observed_RVs if shapes[one.name] and rows in (None, shapes[one.name][0])]
        if not observed:
            raise no_outcome()
        self._outcomes, used = {one.name: plain(one) for one in observed}, set(ancestors(observed))
        self._inputs = [one for one in model.free_RVs if one in used]
        self.parameters = {one.name: variable_of(model, one.name, shapes[one.name]) for one in self._inputs}
        # The groups run along the first axis, and a prior's own axes come last.
        self.joint = [one.name for one in self._inputs if 0 < one.ndim <= getattr(one.owner.op, "ndim_supp", 0)]

    def signatures(self, draws: Draws) -> dict[str, Floats]:
        """A central value and its log density, which between them show the location and the scale."""
        with without_compiler():
            centres = [support_point(one) for one in self._outcomes.values()]
            logs = list(map(pymc.logp, self._outcomes.values(), centres))
            arrays = self._function(centres + logs, self._inputs, 0)(*self.point(draws).values())
        flat = [np.reshape(array, (len(array), -1)) for array in arrays]
        return {name: np.hstack(flat[index :: len(centres)]) for index, name in enumerate(self._outcomes)}

    def outcomes(self, draws: Draws, rows: slice, rng: np.random.Generator) -> dict[str, Outcome]:
        given, grown, outcomes = self.given(draws), self.grown(draws), {}
        with without_compiler():
            for variable in (one for one in self._inputs if one.name in grown):  # each comes after its own parents
                others = [one for one in self._inputs if one is not variable]
                population = self._function([plain(variable)], others, int(rng.integers(2**31)))
                for array, *parents in zip(given[variable.name], *(given[one.name] for one in others), strict=True):
                    np.copyto(array, population(*parents)[0], where=np.isnan(array))
            for name, variable in self._outcomes.items():
                function = self._function([variable, *_means(variable)], self._inputs, int(rng.integers(2**31)))
                samples, total = [], np.zeros(())
                for point in zip(*given.values(), strict=True):
                    sample, *means = function(*point)
                    samples.append(sample[rows].astype(np.float64))
                    total = total + (means[0][rows] if means else np.nan)
                outcomes[name] = Outcome(np.array(samples), total / len(draws))
        return outcomes

    @staticmethod
    def _function(outputs: list[Any], inputs: list[Any], seed: int) -> Any:
        options = {"on_unused_input": "ignore", "allow_input_downcast": True, "accept_inplace": True}
        return compiled(inputs, outputs, random_seed=seed, mode="FAST_COMPILE", **options)


def _shapes(model: pymc.Model) -> dict[str, tuple[int, ...]]:
    """They are inferred, so nothing is drawn."""
    mode = pytensor.compile.Mode("py", "fast_compile").including("ShapeOpt", "canonicalize")
    shapes = pytensor.function([], [plain(one).shape for one in model.basic_RVs], mode=mode)()
    return {one.name: tuple(map(int, shape)) for one, shape in zip(model.basic_RVs, shapes, strict=True)}


def _means(variable: Any) -> list[Any]:
    """Nothing, if PyMC has no formula."""
    with suppress(Exception):  # a missing formula may raise anything
        return [mean(variable)]
    return []
