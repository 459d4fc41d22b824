"""One run from start to end: check the destination, host the owners, resume or start, and store the result."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar, cast

from raybary import ascent, solver
from raybary.api.budget import check_fit
from raybary.api.inputs import Transform
from raybary.api.progress import Progress
from raybary.arrays import Floats
from raybary.errors import RaybaryWarning, RunError
from raybary.options import RunOptions
from raybary.owners.blas import one_blas_thread
from raybary.owners.cluster import cluster_available
from raybary.owners.protocol import Assignment, Owners, Spread
from raybary.owners.threads import Threads
from raybary.results import Barycenter, Origin, Posterior, from_stored
from raybary.storage import Location
from raybary.store import Checkpoint, Destination, identity_of

Result = TypeVar("Result", Barycenter, Posterior)


class Run:
    owners: Owners

    def __init__(self, settings: dict[str, Any], options: RunOptions) -> None:
        self.options = options
        self.settings = {**settings, **{name: options[name] for name in ("seed", "iterations", "tolerance")}}  # type: ignore[literal-required]
        self.inputs: list[dict[str, Any]] = []
        self._progress = Progress(options["progress"])
        self._destination: Destination | None = None
        self._last: Checkpoint | None = None

    def perform(self, assignments: Sequence[Assignment], work: Callable[[], Result]) -> Result:
        """The result of `work`, which finds the owners loaded, or else the same run's result from `out`."""
        if (out := self.options["out"]) is not None:
            folder = Location.of(out, self.options["storage_options"])
            self._destination = Destination(folder, self.settings, overwrite=self.options["overwrite"])
        with self._progress, one_blas_thread():
            with self._host(assignments) as self.owners:
                self._progress.say(f"Reading {len(assignments):,} input{'s' * (len(assignments) > 1)}")
                loaded = self.owners.load()
                self.inputs = [
                    {"label": one.label, "fingerprint": one.fingerprint, "draws": one.count} for one in loaded
                ]
                stored = self._destination.finished(self._identity()) if self._destination else None
                result = cast(Result, from_stored(stored, folder.label)) if stored else self._guarded(work)
            if self._destination and not stored:
                self._progress.say(f"Storing the result in {folder.label}")
                self._guarded(lambda: cast(Destination, self._destination).save(result._stored()))
        for sentence in result.warnings:
            warnings.warn(sentence, RaybaryWarning, stacklevel=5)
        return result

    def problem(self, size: int, measure_weights: Floats, **more: Any) -> solver.Problem:
        options = self.options
        return solver.Problem(
            size, measure_weights, options["seed"], options["iterations"], options["tolerance"], **more
        )

    def solve(self, transforms: Sequence[Transform], problem: solver.Problem) -> solver.Solution:
        """The barycenter of the transformed measures, from the last checkpoint if there is one."""
        spreads = self.owners.prepare(transforms)
        self._check_fit(spreads, problem)
        state = solver.start(spreads, problem)
        if self._destination and (checkpoint := self._destination.unfinished(self._identity())):
            self._progress.say(f"Resuming after {len(checkpoint.state.history)} rounds")
            self.owners.restore(checkpoint.points, checkpoint.moments)
            state = checkpoint.state
        elif not ascent.kernels_compiled():
            self._progress.say("Compiling the kernels, once for this machine")
        shown, identity = len(state.history), self._identity()

        def observe(state: solver.State) -> None:
            nonlocal shown
            if self._destination and self.owners.last_round:
                points, moments = self.owners.last_round
                self._last = Checkpoint(identity, state, points, tuple(moments))
                if self._destination.checkpoint_due():
                    self._write_checkpoint()
            for record in state.history[shown:]:
                self._progress.show(record, sum(one.size == problem.size for one in state.history), problem.iterations)
                if self.options["callback"]:
                    self.options["callback"](record)
            shown = len(state.history)

        return solver.solve(self.owners, problem, state, observe)

    def origin(self, page: Callable[[], str]) -> Origin:
        return Origin(self.settings, self.inputs, page)

    def _identity(self) -> dict[str, Any]:
        return identity_of({"settings": self.settings, "inputs": self.inputs})

    def _host(self, assignments: Sequence[Assignment]) -> Owners:
        backend, address, workers = self.options["backend"], self.options["address"], self.options["workers"]
        if backend == "threads" or (backend == "auto" and not cluster_available(address)):
            return Threads(assignments, workers=workers)
        self._progress.say("Joining the Ray cluster" if cluster_available(address) else "Starting Ray")
        from raybary.owners.actors import Actors

        return Actors(assignments, address=address, workers=workers)

    def _guarded(self, work: Callable[[], Any]) -> Any:
        """If the work is cut short by anything but bad input, keep its last round for the next try."""
        try:
            return work()
        except (RunError, KeyboardInterrupt):
            with suppress(KeyboardInterrupt):
                self._write_checkpoint()
            raise

    def _write_checkpoint(self) -> None:
        if self._destination and self._last:
            self._destination.write_checkpoint(self._last)
            self._last = None

    def _check_fit(self, spreads: Sequence[Spread], problem: solver.Problem) -> None:
        rows, at_once = [], 0
        if isinstance(self.owners, Threads):
            at_once, samplers = self.owners.concurrency, sum(spread.sampled for spread in spreads)
            rows = [one.count for one in self.owners.descriptions if one.count]
            rows += [2 * solver.last_batch(problem)] * min(samplers, at_once)  # held only while their owners ascend
        check_fit(problem.size, len(spreads[0].mean), len(spreads), rows, at_once)
