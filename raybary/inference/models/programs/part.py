"""In an owner: a library's model with one part's data, in the library's unconstrained coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from raybary.common.arrays import Floats, Mask
from raybary.errors import InputError
from raybary.inference.models.data import PartData
from raybary.inference.models.hand_written import digest
from raybary.inference.models.part import PartDraws
from raybary.inference.models.programs.checksums import Checksum, checksums_of, numbers_of, same_in_all, start_of
from raybary.inference.models.programs.gradients import ProgramGradients
from raybary.inference.models.programs.nuts import CHAINS, run_chains
from raybary.inference.models.programs.probes import Levels, Numbers, Probes, flattened, padded
from raybary.inference.models.programs.program import Program, Role, Variable
from raybary.inference.models.programs.quadrature import LARGEST_BLOCK, Blocks, Integral
from raybary.storage.formats.columns.names import join_name

_CHECKED = 24  # draws at which the quadrature is tried


class Findings(NamedTuple):
    """What the first part's probes show of the model."""

    local: list[str]  # the group effects
    numbers: Numbers
    checksums: Sequence[Mapping[object, Checksum]]  # at `numbers`, on a few rows and with other group effects
    variables: dict[str, Variable]
    additive: bool
    by: str | None


@dataclass(frozen=True)
class Plan:
    local: Sequence[str]
    priors: Sequence[object]
    """Observed sites that belong to the prior."""
    shown: Sequence[str]
    """The variables of the result."""


class ProgramPart(ProgramGradients):
    _integral: Integral | None = None

    def __init__(self, build: Callable[[Any], Program], data: PartData) -> None:
        super().__init__(data)
        data.facts()  # bad data are named before the model fails on them
        self._build, self._levels, self.rows = build, dict[Any, Any](), data.rows

    # Before sampling, in this order.

    def counted_columns(self) -> list[Any]:
        """Those whose levels every part must show. The groups' own, and columns that divide them, are local."""
        if self.rows is None:
            return []
        try:
            program = self._program_on(self.data.value)
        except InputError:  # perhaps for lack of a level. If not, `pad` will say so
            return [key for key in self._candidates() if len(self.rows.levels(key)[1]) < len(self.rows) / 4]
        return Probes(self._build, self.rows, numbers_of(program, self._start_of(program))).counted_columns(
            self._candidates()
        )

    def levels(self, columns: Sequence[Any]) -> dict[Any, list[tuple[int, Any]]]:
        """Each level, with the place of its first row in all the data."""
        placed, positions = {}, self.data.positions
        for column in columns:
            if self.rows is None or column not in self.rows.columns:
                continue
            codes, levels = self.rows.levels(column)
            firsts = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
            places = positions + firsts if isinstance(positions, int) else positions[firsts]
            placed[column] = list(zip(places.tolist(), levels, strict=True))
        return placed

    def pad(self, levels: Levels) -> None:
        self._levels = {key: shown for key, shown in levels.items() if self.rows and key in self.rows.columns}
        self._program = self._program_on(
            padded(self.rows, self._levels).data if self.rows and levels else self.data.value
        )
        self._start = self._start_of(self._program)

    def findings(self) -> Findings:
        program, numbers = self._program, numbers_of(self._program, self._start)
        if self.rows is None:
            return Findings([], numbers, [], program.variables, True, None)
        probes = Probes(self._build, self.rows, numbers)
        programs = probes.programs(self._levels, self.data.by)
        checksums = [checksums_of(one, numbers) for one in (program, programs[0])]
        local = [
            name
            for name in program.coordinates
            if name not in checksums[1] or checksums[0][name].shape != checksums[1][name].shape
        ]
        if self.data.by is not None:
            local = list(dict.fromkeys([*local, *probes.effects_of(self.data.by)]))
        elif local:
            local = probes.effects_of_rows()
        checksums = [checksums[1], checksums_of(program, numbers | {name: numbers[name] + 0.37 for name in local})]
        return Findings(
            local, numbers, checksums, program.variables, probes.are_additive(programs, local), self.data.by
        )

    def checksums(self, numbers: Numbers) -> dict[object, Checksum]:
        return checksums_of(self._program, numbers)

    def arrange(self, plan: Plan) -> str:
        """Tell the terms apart. Returns the checksum."""
        program, self._plan = self._program, plan
        local = program.coordinates.mask(name for name in plan.local if name in program.coordinates)
        padding = self._padding()
        self._shared = np.flatnonzero(~local)
        self._prior = program.prior_terms(plan.priors, plan.local)
        self._likelihood = ~self._prior & ~padding
        self._blocks = None
        if plan.local:
            observed = self._likelihood & program.having(Role.OBSERVED)
            self._blocks = Blocks.of(program, self._start, np.flatnonzero(local), observed, padding)
            self._likelihood &= ~self._blocks.idle
        points = self._start * np.array([[1], [0.5], [-2], [5]])
        terms, values = program.terms(points), program.values(points, plan.shown)
        logs = [terms[:, self._prior].sum(axis=1), terms[:, self._likelihood].sum(axis=1)]
        self._checksum = digest(np.concatenate([*logs, [Checksum.of(value).total for value in values.values()]]))
        return self._checksum

    def sample(self, power: float, prior_power: float, seed: tuple[int, ...], target_accept: float | None) -> PartDraws:
        """The Jacobian shares the prior's power, so that the parts multiply to the posterior in these coordinates."""
        program, effects = self._program, self._blocks.coordinates if self._blocks else np.zeros(0, np.int64)
        weights, free = power * self._likelihood + prior_power * self._prior, np.append(self._shared, effects)
        points, divergences = run_chains(
            program, weights, self._start, free, seed, target_accept, local=bool(self._blocks)
        )
        shared = [(name, at.shape) for name, at in program.coordinates.items() if name not in self._plan.local]
        names = tuple(join_name(name, index) for name, shape in shared for index in np.ndindex(shape))
        spread = np.array([points[:, effects].mean(axis=0), points[:, effects].std(axis=0).clip(min=1e-8)])
        chains = (len(points) // CHAINS,) * CHAINS
        return PartDraws(points.take(self._shared, axis=1), names, chains, divergences, self._checksum, effects=spread)

    def marginalise(self, draws: PartDraws, tolerance: float) -> str | None:
        assert self._blocks is not None and draws.effects is not None
        integral, largest = Integral(self._program, self._blocks, draws.effects), self._blocks.members.shape[1]
        order = integral.enough_order(self._points(draws.values[:: len(draws.values) // _CHECKED]), tolerance)
        if order and not (self._blocks.terms & self._prior).any():
            self._integral = replace(integral, order=order)
            return None
        reason = f"{largest:,} of them depend on each other, and the most is {LARGEST_BLOCK}"
        return (
            f"{reason if largest > LARGEST_BLOCK else 'their quadrature does not settle'}. The draws are close if the "
            "groups are independent and each part's posterior is nearly Gaussian. Fewer parts make that likelier."
        )

    def log_likelihood(self, points: Floats) -> Floats:
        if self._integral is None or not len(points):
            return self._total(points, self._likelihood)
        rest = self._likelihood & ~self._integral.blocks.terms
        return self._integral(self._points(points)) + (self._total(points, rest) if rest.any() else 0)

    def log_prior(self, points: Floats) -> Floats:
        return self._total(points, self._prior)

    def unconstrained(self) -> tuple[Program, Mask, Mask]:
        return self._program, self._prior, self._likelihood

    def constrain(self, points: Floats) -> Floats:
        values = self._program.values(self._points(points), self._plan.shown)
        return np.hstack([value.reshape(len(points), -1) for value in values.values()])

    def log_densities(self, names: Sequence[str], points: Floats) -> Floats:
        if len(names) != len(self._shared):
            return np.full((2, len(points)), np.nan)
        return np.array([self._total(points, terms) for terms in (self._prior, self._likelihood)])

    def checksum(self, names: Sequence[str], draws: Floats) -> str:
        return self._checksum

    def graph(self) -> str:
        return self._program.fingerprint()

    def _total(self, points: Floats, terms: Mask) -> Floats:
        return self._program.totals(self._points(points), terms.astype(float)) if len(points) else np.empty(0)

    def _points(self, values: Floats) -> Floats:
        points = np.tile(self._start, (len(values), 1))
        points[:, self._shared] = values
        return points

    def _candidates(self) -> list[Any]:
        assert self.rows is not None
        if self.data.by is None:
            return self.rows.discrete()
        groups = self.rows.levels(self.data.by)[0]

        def divides(codes: np.ndarray) -> bool:
            return len(np.unique(np.column_stack((codes, groups)), axis=0)) == len(np.unique(codes))

        several = groups.max() > 0
        return [
            key
            for key in self.rows.discrete()
            if key != self.data.by and not (several and divides(self.rows.levels(key)[0]))
        ]

    def _padding(self) -> Mask:
        """The terms of the padding: in each observed site, as many of the first ones as it has on its own."""
        program, mask = self._program, np.zeros(self._program.sites.size, bool)
        if self.rows is None or not self._levels:
            return mask
        alone = self._program_on(padded(self.rows, self._levels, alone=True).data)
        numbers = flattened(numbers_of(program, self._start), self._plan.local)
        terms, wanted = (one.terms(one.point_of(numbers)[None])[0] for one in (program, alone))
        for site, at in alone.sites.items():
            if site[0] is Role.OBSERVED and site not in self._plan.priors:
                corner = program.sites[site][tuple(map(slice, at.shape))]
                if not same_in_all([{site: Checksum.of(terms[corner])}, {site: Checksum.of(wanted[at])}], site):
                    raise InputError(
                        f"The model finds the levels of {next(iter(self._levels))!r} in the data, but a part may lack "
                        f"some, and {site[1]!r} sums or reorders the rows. Write the levels out in the model, or "
                        "observe the rows one by one."
                    )
                mask[corner] = True
        return mask

    def _program_on(self, data: Any) -> Program:
        try:
            return self._build(data)
        except InputError as error:
            raise InputError(f"{self.data.label}: {error}") from error.__cause__

    def _start_of(self, program: Program) -> Floats:
        try:
            return start_of(program)
        except InputError as error:
            raise InputError(f"{self.data.label}: {error}") from None
