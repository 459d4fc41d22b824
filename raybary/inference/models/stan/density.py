"""The prior and the likelihood of some rows, from the totals that Stan gives."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.models.stan.engine import Engine
from raybary.inference.models.stan.freezing import Splittable

_ROUNDING = 1e-7


class Density:
    """Its methods return (k, 1 + D): a logarithm in unconstrained space but for a constant, and its gradient."""

    def __init__(self, program: Splittable) -> None:
        self.program, self.engine = program, program.engine()

    def __reduce__(self) -> tuple[type, tuple[Splittable]]:
        return Density, (self.program,)

    @cached_property
    def _first_row(self) -> tuple[Engine, Engine]:
        """Once, and twice. Many programs cannot run with no rows."""
        return self.program.take([0]).engine(), self.program.take([0, 0]).engine()

    @np.errstate(invalid="ignore")
    def prior(self, points: Floats) -> Floats:
        """With the Jacobian, and any terms of data that have no rows. If no rows are known, it has no term."""
        if self.program.data.rows is None:
            return np.zeros((len(points), 1 + points.shape[1]))
        once, twice = (engine.gradients(points) for engine in self._first_row)
        prior = 2 * once - twice
        prior[~np.isfinite(prior[:, 0]), 0] = -np.inf
        return prior

    @np.errstate(invalid="ignore")
    def __call__(self, points: Floats, prior_power: float) -> Floats:
        """The likelihood, times the prior to this power."""
        values = self.engine.gradients(points)
        if prior_power != 1:
            possible = values[:, 0] > -np.inf
            values[possible] -= (1 - prior_power) * self.prior(points[possible])
        return values

    def effects(self, point: Floats) -> int:
        """How many coordinates a row does without. With no rows known, every one may be a group effect."""
        if self.program.data.rows is None:
            return len(point)
        once, twice = (engine.gradients(point[None])[0, 1:] for engine in self._first_row)
        return int(np.sum(once == twice))

    def adds_up(self, points: Floats) -> bool:
        """Whether the likelihood is that of the first row, times those of the two halves of the others."""
        first, others = np.split(np.arange(self.program.data.rows or 0), [1])
        pieces = [self.program.take(rows).engine() for rows in (first, *np.array_split(others, 2)) if len(rows)]
        return len(pieces) < 2 or add_up(pieces, self, self.engine, points)


@np.errstate(invalid="ignore")
def add_up(pieces: Sequence[Engine], density: Density, whole: Engine, points: Floats) -> bool:
    """Whether the pieces, with all but one of their priors taken out, give the whole's values and gradients."""
    expected = whole.gradients(points)
    points, expected = points[possible := np.isfinite(expected).all(axis=1)], expected[possible]
    terms = np.array([*(one.gradients(points) for one in pieces), (1 - len(pieces)) * density.prior(points)])
    errors = terms.sum(axis=0) - expected
    errors[:, 0] -= errors[:1, 0]  # Stan drops constants
    return bool(np.isfinite(terms).all() and np.all(abs(errors) <= _ROUNDING * (1 + abs(terms).sum(axis=0))))
