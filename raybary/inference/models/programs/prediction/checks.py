"""A row's prediction must be that of the fitted model. So it may depend on no other new row, and on no stand-in.

A model that centres, scales or counts by the rows that it is given fails this, and is refused.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.inference.models.draws import Draws
from raybary.inference.models.programs.prediction.new_rows import NewRows
from raybary.inference.models.programs.prediction.simulation import Simulation
from raybary.inference.models.rows import Rows
from raybary.storage.formats.columns.names import listing

Signatures = Mapping[str, Floats]
_ROUNDING = 1e-5  # a model may compute some in single precision


class RowsMeet(InputError):
    """The model's predictions depend on which rows it is given."""


@dataclass(frozen=True, eq=False)
class Checks:
    build: Callable[[Rows], Simulation]
    draws: Draws
    label: str

    def of_model(self, new: NewRows) -> None:
        """On rows whose levels are all known."""
        expected = self._signatures(new.table())
        for key in new.lacking if self._differ(expected, self._signatures(new.table(swapped=new.lacking))) else ():
            if self._differ(expected, self._signatures(new.table(swapped=[key]))):
                fault = "has missing values in" if key in new.rows.columns else "lacks"
                raise InputError(
                    f"{self.label} {fault} the column {key!r}, on which the predictions depend. Fill it in."
                )
        if not self._stand_alone(new, expected):
            raise RowsMeet(
                f"The prediction for a row depends on the other rows of {self.label}. The model may centre or scale a "
                "column, make splines or group means, or have a parameter for each row. What it did with the fitted "
                "rows is not known, and new rows are never rescaled by their own values. Compute such columns before "
                "the fit, and in the same way for the new rows. A built Bambi model does this itself."
            )

    def of_new_levels(self, new: NewRows) -> tuple[NewRows, list[str]]:
        """The rows to give the model, and the groups whose effects it will draw from their population."""
        groups = [key for key in new.unseen if self._is_group(new, key)]
        for candidate in (new, new.sorting_last()):
            try:
                simulation = self.build(candidate.table())
                drawable = not {*simulation.grown(self.draws)} & {*simulation.joint}
                if drawable and self._stand_alone(candidate, simulation.signatures(self.draws)):
                    return candidate, [f"{key} {level!r}" for key in groups for level in new.unseen[key]]
            except InputError:
                continue
        raise self._unseen(new, (groups or list(new.unseen))[0])

    def _is_group(self, new: NewRows, key: Any) -> bool:
        """Whether its new levels get new effects. If not, it must be a number, or of no use to the model."""
        alone = new.with_known_levels(new.unseen.keys() - {key})
        try:
            if self.build(alone.table()).grown(self.draws):
                return True
            if not any(isinstance(level, str) for level in new.unseen[key]):
                return False
            first, second = (self._signatures(alone.with_known_levels([key], choice).table()) for choice in (0, 1))
            if not self._differ(first, second):
                return False
        except InputError as error:
            raise self._unseen(new, key) from error
        raise self._unseen(new, key)

    def _stand_alone(self, new: NewRows, expected: Signatures) -> bool:
        skipped, count = new.skipped, len(new.rows)
        for bold in (True, False):  # a spline with fixed knots takes no value beyond them
            table, start = new.among_strangers(bold=bold)
            try:
                among = self._signatures(table)
                break
            except InputError:
                continue
        else:
            return False
        try:
            first = new.with_known_levels(new.unseen).take([0, 0])
            alone, resized = self._signatures(first.table()), self.build(first.table()).grown(self.draws)
        except InputError:
            return False
        # Without the padding, a first row that is alone shows whether the model numbers the levels that it sees.
        kept = skipped if new.unseen else skipped + 1
        order = np.append(np.arange(skipped), start + np.arange(count)[::-1])
        return not (
            resized
            or self._differ(expected, {name: logs[order] for name, logs in among.items()})
            or self._differ(*({name: logs[:kept] for name, logs in one.items()} for one in (expected, alone)))
        )

    def _signatures(self, table: Rows) -> Signatures:
        return self.build(table).signatures(self.draws)

    @staticmethod
    def _differ(first: Signatures, second: Signatures) -> bool:
        return first.keys() != second.keys() or not all(
            one.shape == second[name].shape and np.allclose(one, second[name], _ROUNDING, _ROUNDING, equal_nan=True)
            for name, one in first.items()
        )

    def _unseen(self, new: NewRows, key: Any) -> InputError:
        return InputError(
            f"In {self.label}, {key!r} has levels that were not fitted: {listing(list(map(str, new.unseen[key])))}. "
            "The model has no effect for them that could be drawn from a population. Check their spelling, or leave "
            "those rows out."
        )
