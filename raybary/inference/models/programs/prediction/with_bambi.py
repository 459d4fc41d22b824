"""A Bambi model, run forwards by its own `predict`, which codes and scales new rows as it did the model's own."""

from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.backends.pymc_lock import without_compiler
from raybary.inference.models.blocks import Outcome
from raybary.inference.models.draws import Draws
from raybary.inference.models.programs.prediction.simulation import Simulation
from raybary.storage import formats

_PARENT_IS_MEAN = ("gaussian", "t", "laplace", "bernoulli", "poisson", "negativebinomial", "gamma", "beta", "wald")


class Bambi(Simulation):
    def __init__(self, model: Any, table: Any) -> None:
        self._model, self._table, self.parameters = model, model.data if table is None else table, {}

    def new_groups(self) -> list[str]:
        """The levels of its grouping factors that its own rows lack."""
        terms = [x for one in self._model.distributional_components.values() for x in one.group_specific_terms.values()]
        columns = dict.fromkeys(column for term in terms for column in sorted(term.term.factor.var_names))
        return [
            f"{column} {level!r}"
            for column in columns
            if column in self._table
            for level in self._table[column][~self._table[column].isin(self._model.data[column])]
            .drop_duplicates()
            .tolist()
        ]

    def signatures(self, draws: Draws) -> dict[str, Floats]:
        parameters = self._predicted(draws.first(1), "response_params", 0).posterior
        arrays = [one.transpose("__obs__", ...).to_numpy() for one in parameters.values() if "__obs__" in one.dims]
        return {"response": np.hstack([array.reshape(len(array), -1) for array in arrays])}

    def outcomes(self, draws: Draws, rows: slice, rng: np.random.Generator) -> dict[str, Outcome]:
        predicted, family = self._predicted(draws, "response", int(rng.integers(2**31))), self._model.family
        ((name, samples),) = predicted.posterior_predictive.data_vars.items()
        means = predicted.posterior.get(family.likelihood.parent) if family.name in _PARENT_IS_MEAN else None
        samples = samples.transpose("chain", "draw", "__obs__", ...).to_numpy()[0, :, rows].astype(np.float64)
        return {name: Outcome(samples, None if means is None else means.mean(["chain", "draw"]).to_numpy()[rows])}

    def _predicted(self, draws: Draws, kind: str, seed: int) -> Any:
        posterior = formats.to_arviz(draws.values, draws.names, formats.Metadata(draws.dimensions))
        with without_compiler():
            table = self._table.reset_index(drop=True)
            self._model.predict(posterior, kind=kind, data=table, sample_new_groups=True, random_seed=seed)
        return posterior
