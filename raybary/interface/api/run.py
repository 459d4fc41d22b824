"""What every run shares: its destination, its owners, its checkpoints and its progress."""

import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.limits import check_fit
from raybary.common.options import RunOptions
from raybary.errors import InputError, RunError, warn
from raybary.inference.models.identity import Match
from raybary.interface.api.checkpoints import CLASSES, RunState, SampledPart
from raybary.interface.api.progress import Progress
from raybary.interface.results import Barycenter, Origin, Posterior, from_stored
from raybary.optimal_transport import ascent, solver
from raybary.optimal_transport.balance.messages import Spread
from raybary.owners.blas import one_blas_thread
from raybary.owners.cluster import cluster_available
from raybary.owners.pool import Owners
from raybary.owners.protocol import Assignment, Transform
from raybary.owners.threads import Threads
from raybary.storage.filesystem import Location
from raybary.storage.runs import Destination, identity_of, recorded_settings

Result = TypeVar("Result", Barycenter, Posterior)
_CHECKED = 50  # one point in this many


class Run(Generic[Result]):
    """Inside `with Run(...) as run`, call `read`, `finished`, `solve` and `store`."""

    owners: Owners
    inputs: list[dict[str, Any]]
    _checkpoint: RunState | None = None
    _model = ""
    opaque_model = False
    """Whether only its values can tell the model from another. Each round of the journal then depends on a few."""

    def __init__(self, kind: type[Result], settings: Any, options: RunOptions) -> None:
        chosen = {name: value for name, value in options.items() if name in ("seed", "iterations", "tolerance")}
        self.settings = {"kind": kind._kind, **(recorded_settings(settings) if settings else {}), **chosen}
        self._options, self._progress = options, Progress(options["progress"])
        self._destination: Destination | None = None
        if options["out"] is not None:
            folder = Location.of(options["out"], options["storage_options"])
            self._destination = Destination(folder, self.settings, overwrite=options["overwrite"], classes=CLASSES)
        self._unwritten = False
        self._evaluations = itertools.count()
        self._warnings: list[str] = []

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        if self._destination:
            self._stack.enter_context(self._destination)
        self._stack.enter_context(self._progress)
        self._stack.enter_context(one_blas_thread())
        self._hosting = self._stack.enter_context(ExitStack())
        return self

    def __exit__(self, *exception: Any) -> None:
        """If the run was cut short by anything but bad input, keep its last round for the next try."""
        try:
            if isinstance(exception[1], RunError | KeyboardInterrupt):
                with suppress(KeyboardInterrupt, InputError):
                    self._write_checkpoint()
        finally:
            self._stack.__exit__(*exception)
        warn(*self._warnings)

    def host(self, assignments: Sequence[Assignment]) -> None:
        self.owners = self._hosting.enter_context(closing(self._host(assignments)))

    def read(self, assignments: Sequence[Assignment]) -> None:
        """Start the owners, and have each load its input."""
        self.host(assignments)
        self._progress.say(f"Reading {len(assignments):,} input{'s' * (len(assignments) > 1)}")
        loaded = self.owners.load()
        self.inputs = [{"label": one.label, "fingerprint": one.fingerprint, "draws": one.count} for one in loaded]
        self.identify()

    def identify(self, model: str = "", /, **fingerprints: Sequence[Any]) -> None:
        """Each keyword adds one more fingerprint to every input. Only a checkpoint of the same `model` is resumed."""
        for name, values in fingerprints.items():
            self.inputs = [{**one, name: value} for one, value in zip(self.inputs, values, strict=True)]
        self._identity, self._model, self._checkpoint = identity_of(self.settings, self.inputs), model, None

    def finished(self, match_model: Callable[[dict[str, Any]], Match] | None = None) -> Result | None:
        """This very run's result, if `out` holds it already. `match_model` gets its run.json."""
        if (where := self._destination) is None or (stored := where.finished(self._identity)) is None:
            return None
        if (match := match_model(stored.record) if match_model else Match()).difference:
            where.refuse(match.difference)
        if where.overwrite and (match.difference or not match.proven):
            return None
        where.keep_finished(self._identity)
        result = cast(Result, from_stored(stored, where.folder.label))
        self._warnings = result.warnings
        if not match.recorded:
            warn(
                f"The result in {where.folder.label} is from raybary {stored.record['raybary_version']}, which "
                "recorded too little of a model to show that yours is the same. If it is not, set overwrite."
            )
        return result

    def stored_parts(self) -> list[SampledPart | None]:
        """What an unfinished fit of these data has left in `out`."""
        where = self._destination
        return [where.part(j, self._part(j)) if where else None for j in range(len(self.inputs))]

    def store_part(self, index: int, part: SampledPart) -> None:
        if self._destination:
            self._destination.write_part(index, self._part(index), part, (self._identity, self._resumed()))

    def solve(self, transforms: Mapping[int, Transform], size: int, weights: Floats, **more: Any) -> solver.Solution:
        """The barycenter of the transformed measures, from the last checkpoint if there is one."""
        problem = solver.Problem(size, weights, self._options["iterations"], self._options["tolerance"], **more)
        state = self._first_state(spreads := self.owners.prepare(transforms), problem)
        shown = len(state.history)
        for state in solver.rounds(self.owners.ascend, problem, state):  # noqa: B020
            if self.owners.last_round:
                self._keep(
                    size=size, state=state, last_round=(self.owners.last_round[0], tuple(self.owners.last_round[1]))
                )
            for record in state.history[shown:]:
                self._progress.show(state.history, problem.size, problem.iterations)
                if self._options["callback"]:
                    self._options["callback"](record)
            shown = len(state.history)
        return solver.solution(state, problem, spreads)

    def journal(self, log_density: Callable[[Floats], Floats], points: Floats) -> Floats:
        """One round of the correction. Its points follow from the rounds before, so a resumed run finds them again."""
        number: int = next(self._evaluations)
        earlier: tuple[tuple[str, Floats], ...] = self._resumed().journal
        checked = log_density(points[::_CHECKED]) if self.opaque_model else np.empty(0)
        digest = hashlib.sha256(points.tobytes() + checked.tobytes()).hexdigest()
        if number < len(earlier) and earlier[number][0] == digest:
            return earlier[number][1]
        self._progress.update(f"Correcting: round {number + 1}, {len(points):,} points")
        logs = log_density(points)
        self._keep(journal=(*earlier[:number], (digest, logs)))
        return logs

    def say(self, text: str) -> None:
        self._progress.say(text)

    def update(self, text: str) -> None:
        self._progress.update(text)

    def remember(self, name: str, state: Any) -> None:
        self._keep(chains=tuple((dict(self._resumed().chains) | {name: state}).items()))

    def recall(self, name: str) -> Any:
        """Nothing would show that an opaque model has changed since."""
        if state := None if self.opaque_model else dict(self._resumed().chains).get(name):
            self.say(f"Resuming the chains after {state.rounds:,} rounds")
        return state

    def origin(self, page: Callable[[], str] | str) -> Origin:
        described = self.owners.descriptions
        dimensions = {name: list(axes) for one in reversed(described) for name, axes in one.about.dimensions.items()}
        left_out = list(dict.fromkeys(name for one in described for name in one.about.left_out))
        return Origin(self.settings, self.inputs, page, any(one.names for one in described), dimensions, left_out)

    def store(self, result: Result) -> Result:
        self._hosting.close()  # the cluster need not wait for the report
        if self._destination:
            self._progress.say(f"Storing the result in {self._destination.folder.label}")
            self._destination.save(result._stored())
        self._warnings = result.warnings
        return result

    def _host(self, assignments: Sequence[Assignment]) -> Owners:
        backend, address, workers = self._options["backend"], self._options["address"], self._options["workers"]
        if backend == "threads" or (backend == "auto" and not cluster_available(address)):
            return Threads(assignments, workers=workers)
        self._progress.say("Joining the Ray cluster" if cluster_available(address) else "Starting Ray")
        from raybary.owners.actors import Actors

        return Actors(assignments, address=address, workers=workers, say=self.say)

    def _first_state(self, spreads: Sequence[Spread], problem: solver.Problem) -> solver.State:
        rows, at_once = [], 0
        if isinstance(self.owners, Threads):
            at_once, samplers = self.owners.concurrency, sum(spread.sampled for spread in spreads)
            rows = [one.count for one in self.owners.descriptions if one.count]
            rows += [2 * solver.last_batch(problem)] * min(samplers, at_once)  # held only while their owners ascend
        check_fit(problem.size, len(spreads[0].mean), len(spreads), rows, at_once)
        if (checkpoint := self._resumed()).state and checkpoint.last_round and checkpoint.size == problem.size:
            self._progress.say(f"Resuming after {len(checkpoint.state.history) + len(checkpoint.journal)} rounds")
            self.owners.restore(*checkpoint.last_round)
            return checkpoint.state
        if not ascent.kernels_compiled(rough=problem.sketch):
            self._progress.say("Compiling the kernels, once for this machine")
        return solver.start(spreads, problem)

    def _part(self, index: int) -> dict[str, Any]:
        """All that a part's draws depend on, but for the model. Its power depends on the other parts' rows."""
        rows = sum(one["rows"] or 0 for one in self.inputs)
        settings = {name: self.settings.get(name) for name in ("seed", "by", "parts", "target_accept")}
        return settings | {"data": self.inputs[index]["fingerprint"], "rows": rows}

    def _resumed(self) -> RunState:
        """The run so far, which at first is what `out` has of it."""
        if self._checkpoint is None:
            earlier = self._destination.unfinished(self._identity) if self._destination else None
            self._checkpoint = earlier if earlier and earlier.model == self._model else RunState(self._model)
        return self._checkpoint

    def _keep(self, **changes: Any) -> None:
        self._checkpoint, self._unwritten = replace(self._resumed(), **changes), True
        if self._destination and self._destination.checkpoint_due():
            self._write_checkpoint()

    def _write_checkpoint(self) -> None:
        if self._destination and self._unwritten:
            self._destination.write_checkpoint(self._identity, self._resumed())
            self._unwritten = False
