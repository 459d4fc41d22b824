"""In an owner: a library's model with one part's data. Its draws are in the library's unconstrained coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError
from raybary.inference.correction.model_density import digest
from raybary.inference.fitting.sampled import Sampled
from raybary.inference.models.data import Holding, Share
from raybary.inference.models.programs.backend import Source
from raybary.inference.models.programs.checksums import Mark, marks_of, numbers_of, same_in_all, start_of
from raybary.inference.models.programs.nuts import CHAINS, run_chains
from raybary.inference.models.programs.probes import Levels, Numbers, Probes, flattened, padded
from raybary.inference.models.programs.program import Program, Role, Variable
from raybary.inference.models.programs.quadrature import Blocks, Integral
from raybary.inference.preprocessing.space import Space
from raybary.storage.formats.columns.names import join_name

_CHECKED = 24  # draws at which the quadrature is tried


class Findings(NamedTuple):
    """What the first part's probes show of the model."""

    local: list[str]  # the group effects
    numbers: Numbers
    marks: Sequence[Mapping[object, Mark]]  # at `numbers`, on a few rows and with other group effects
    variables: dict[str, Variable]
    additive: bool


@dataclass(frozen=True)
class Plan:
    local: Sequence[str]
    priors: Sequence[object]
    """Observed sites that belong to the prior."""
    shown: Sequence[str]
    """The variables of the result."""


class LibraryPart(Holding):
    _integral: Integral | None = None

    def __init__(self, source: Source, share: Share) -> None:
        super().__init__(share)
        self._source, self._levels = source, dict[Any, Any]()

    # Before sampling, in this order.

    def counted_columns(self) -> list[Any]:
        """Those whose levels every part must show. The groups' own, and columns that divide them, are local."""
        if self.rows is None:
            return []
        try:
            program = self._program_on(self.data)
        except InputError:  # perhaps for lack of a level. If not, `pad` will say so
            return [key for key in self._candidates() if len(self.rows.levels(key)[1]) < len(self.rows) / 4]
        return Probes(self._source, self.rows, numbers_of(program, self._start_of(program))).counted_columns(
            self._candidates()
        )

    def levels(self, columns: Sequence[Any]) -> dict[Any, list[tuple[int, Any]]]:
        """Each level, with the place of its first row in all the data."""
        found = {}
        for column in columns:
            if self.rows is None or column not in self.rows.columns:
                continue
            codes, levels = self.rows.levels(column)
            firsts = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
            found[column] = list(zip(self.positions[firsts].tolist(), levels, strict=True))
        return found

    def pad(self, levels: Levels) -> None:
        self._levels = {key: own for key, own in levels.items() if self.rows and key in self.rows.columns}
        self._program = self._program_on(padded(self.rows, self._levels).data if self.rows and levels else self.data)
        self._start = self._start_of(self._program)

    def findings(self) -> Findings:
        program, numbers = self._program, numbers_of(self._program, self._start)
        if self.rows is None:
            return Findings([], numbers, [], program.variables, True)
        probes = Probes(self._source, self.rows, numbers)
        programs = probes.programs(self._levels, self.by)
        marks = [marks_of(one, numbers) for one in (program, programs[0])]
        local = [
            name for name in program.coordinates if name not in marks[1] or marks[0][name].shape != marks[1][name].shape
        ]
        if self.by is not None:
            local = list(dict.fromkeys([*local, *probes.effects_of(self.by)]))
        elif local:
            local = probes.effects_of_rows()
        marks = [marks[1], marks_of(program, numbers | {name: numbers[name] + 0.37 for name in local})]
        return Findings(local, numbers, marks, program.variables, probes.are_additive(programs, local))

    def marks(self, numbers: Numbers) -> dict[object, Mark]:
        return marks_of(self._program, numbers)

    def arrange(self, plan: Plan) -> str:
        """Tell the terms apart. Returns the fingerprint of what the model computes."""
        program, self._plan = self._program, plan
        local = program.coordinates.mask(name for name in plan.local if name in program.coordinates)
        padding = self._padding()
        self._shared = np.flatnonzero(~local)
        self._prior = program.sites.mask(
            site
            for site in program.sites
            if site in plan.priors or (site[0] is not Role.OBSERVED and site[1] not in plan.local)
        )
        self._own = ~self._prior & ~padding
        self._blocks = None
        if plan.local:
            likelihood = self._own & program.having(Role.OBSERVED)
            self._blocks = Blocks.of(program, self._start, np.flatnonzero(local), likelihood, padding)
            self._own &= ~self._blocks.idle
        points = self._start * np.array([[1], [0.5], [-2], [5]])
        terms, values = program.terms(points), program.values(points, plan.shown)
        logs = [terms[:, self._prior].sum(axis=1), terms[:, self._own].sum(axis=1)]
        self._model = digest(np.concatenate([*logs, [Mark.of(own).total for own in values.values()]]))
        return self._model

    def sample(self, power: float, prior_power: float, seed: tuple[int, ...]) -> Sampled:
        """The Jacobian shares the prior's power, so that the parts multiply to the posterior in these coordinates."""
        program, effects = self._program, self._blocks.coordinates if self._blocks else np.zeros(0, np.int64)
        weights, free = power * self._own + prior_power * self._prior, np.append(self._shared, effects)
        points, divergences = run_chains(program, weights, self._start, free, seed, local=bool(self._blocks))
        shared = [(name, own) for name, own in program.coordinates.items() if name not in self._plan.local]
        names = tuple(join_name(name, index) for name, own in shared for index in np.ndindex(own.shape))
        spread = np.array([points[:, effects].mean(axis=0), points[:, effects].std(axis=0).clip(min=1e-8)])
        chains = (len(points) // CHAINS,) * CHAINS
        return Sampled(points.take(self._shared, axis=1), names, chains, divergences, self._model, effects=spread)

    # After sampling.

    def largest_block(self) -> int:
        return self._blocks.members.shape[1] if self._blocks else 0

    def choose_quadrature(self, sampled: Sampled, tolerance: float) -> bool:
        """Whether the group effects can be integrated out to within `tolerance`."""
        assert self._blocks is not None and sampled.effects is not None
        integral = Integral(self._program, self._blocks, sampled.effects)
        draws = sampled.values[:: len(sampled.values) // _CHECKED]
        order = integral.enough_order(self._points(draws), tolerance)
        self._integral = replace(integral, order=order) if order else None
        return order is not None and not (self._blocks.terms & self._prior).any()

    def __call__(self, space: Space, points: Floats) -> Floats:
        """The log likelihood."""
        if not len(points := self._points(space.values(points)[0])):
            return np.empty(0)
        if self._integral is None:
            return self._program.totals(points, self._own.astype(float))
        rest = self._own & ~self._integral.blocks.terms
        return self._integral(points) + (self._program.totals(points, rest.astype(float)) if rest.any() else 0)

    def prior_at(self, values: Floats) -> Floats:
        return self._program.totals(self._points(values), self._prior.astype(float)) if len(values) else np.empty(0)

    def in_own_units(self, values: Floats) -> Floats:
        """The columns of the result."""
        found = self._program.values(self._points(values), self._plan.shown)
        return np.hstack([own.reshape(len(values), -1) for own in found.values()])

    def _points(self, values: Floats) -> Floats:
        points = np.tile(self._start, (len(values), 1))
        points[:, self._shared] = values
        return points

    def _candidates(self) -> list[Any]:
        assert self.rows is not None
        if self.by is None:
            return self.rows.discrete()
        groups = self.rows.levels(self.by)[0]

        def divides(codes: np.ndarray) -> bool:
            return len(np.unique(np.column_stack((codes, groups)), axis=0)) == len(np.unique(codes))

        several = groups.max() > 0
        return [
            key
            for key in self.rows.discrete()
            if key != self.by and not (several and divides(self.rows.levels(key)[0]))
        ]

    def _padding(self) -> Mask:
        """The terms of the padding: in each observed site, as many of the first ones as it has on its own."""
        program, mask = self._program, np.zeros(self._program.sites.size, bool)
        if self.rows is None or not self._levels:
            return mask
        alone = self._program_on(padded(self.rows, self._levels, alone=True).data)
        numbers = flattened(numbers_of(program, self._start), self._plan.local)
        terms, wanted = (one.terms(one.point_of(numbers)[None])[0] for one in (program, alone))
        for site, own in alone.sites.items():
            if site[0] is Role.OBSERVED and site not in self._plan.priors:
                corner = program.sites[site][tuple(map(slice, own.shape))]
                if not same_in_all([{site: Mark.of(terms[corner])}, {site: Mark.of(wanted[own])}], site):
                    raise InputError(
                        f"The model finds the levels of {next(iter(self._levels))!r} in the data, but a part may lack "
                        f"some, and {site[1]!r} sums or reorders the rows. Write the levels out in the model, or "
                        "observe the rows one by one."
                    )
                mask[corner] = True
        return mask

    def _program_on(self, data: Any) -> Program:
        try:
            return self._source.program(data)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from error.__cause__

    def _start_of(self, program: Program) -> Floats:
        try:
            return start_of(program)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
