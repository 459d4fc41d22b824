"""The posterior predictive distribution of each row, as its mean, its standard deviation and some quantiles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.after_fit.hosting import Place
from raybary.inference.models.blocks import Outcome, PredictiveBlock
from raybary.inference.models.draws import Draws
from raybary.storage.formats.columns.elements import join_name
from raybary.storage.runs.tables import TableFolder

_NUMBERS_AT_ONCE = 2**17
_NAMED = 20  # new groups, of one block


class Summarised(NamedTuple):
    names: list[str]
    values: Floats | None
    """None if the owner has stored them."""
    rows: int
    new_groups: Sequence[str]


@dataclass(frozen=True, eq=False)
class Summariser:
    """In an owner."""

    quantiles: Sequence[float]
    seed: int
    folder: TableFolder | None

    def __call__(self, place: Place, block: PredictiveBlock, draws: Draws) -> Summarised:
        outcomes, new_groups = block.simulate(draws, np.random.default_rng([self.seed, 9, place.source, place.number]))
        columns = {
            f"{element} {statistic}" if several else statistic: column
            for several in [len(outcomes) > 1 or any(one.samples.ndim > 2 for one in outcomes.values())]
            for name, outcome in outcomes.items()
            for element, statistics in self._of_elements(name, outcome)
            for statistic, column in statistics.items()
        }
        values = np.column_stack(list(columns.values()))
        if (undefined := np.isnan(values).any(axis=1)).any():
            raise InputError(
                f"The model's prediction is NaN for {undefined.sum():,} or more rows of {place.label}. Look for "
                "missing values in the predictors, and for values that the model cannot take."
            )
        if self.folder:
            self.folder.write(place.source, place.number, values, list(columns))
        return Summarised(list(columns), None if self.folder else values, len(values), new_groups[:_NAMED])

    def _of_elements(self, name: str, outcome: Outcome) -> Iterator[tuple[str, dict[str, Floats]]]:
        for index in np.ndindex(outcome.samples.shape[2:]):
            samples, step = outcome.samples[:, :, *index], max(_NUMBERS_AT_ONCE // len(outcome.samples), 1)
            pieces = [self._statistics(samples[:, at : at + step]) for at in range(0, samples.shape[1], step)]
            mean, *others = np.hstack(pieces)
            if outcome.mean is not None and np.ndim(outcome.mean):
                mean = np.where(np.isfinite(exact := outcome.mean[:, *index]), exact, mean)
            titles = ["mean", "sd", *(f"{100 * level:.10g}%" for level in self.quantiles)]
            yield join_name(name, index), dict(zip(titles, [mean, *others], strict=True))

    @np.errstate(invalid="ignore")
    def _statistics(self, samples: Floats) -> Floats:
        """Sorting is faster than selecting."""
        (ordered := np.array(samples.T, order="C")).sort(axis=1)
        places = np.array(self.quantiles) * (len(samples) - 1)
        below, above = (ordered[:, rounded(places).astype(np.int64)] for rounded in (np.floor, np.ceil))
        quantiles = below + (above - below) * (places % 1)
        return np.vstack((ordered.mean(axis=1), ordered.std(axis=1, ddof=1), quantiles.T))


def new_group_warnings(blocks: Sequence[Summarised]) -> Iterator[str]:
    if groups := list(dict.fromkeys(group for block in blocks for group in block.new_groups)):
        yield (
            f"Some groups were not fitted, so their effects were drawn from the population: {', '.join(groups[:5])}"
            f"{' and others' * (len(groups) > 5)}. If they should be known, check their spelling."
        )
