"""Progress on standard error: a live bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Sequence
from typing import Any, Self

from raybary.common.options import Round

_LOG_SECONDS = 5.0


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown, self._bar = shown, None
        self._started = self._logged = time.perf_counter()
        if shown:
            from rich import progress
            from rich.console import Console

            if (console := Console(stderr=True)).is_terminal or console.is_jupyter:
                text = progress.TextColumn("{task.description}", markup=False)
                columns = (progress.SpinnerColumn(), text, progress.BarColumn(20), progress.TimeElapsedColumn())
                self._bar = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False)
                self._task = self._bar.add_task("", total=None)

    def say(self, text: str) -> None:
        if self._bar:
            self._bar.update(self._task, description=text)
        elif self._shown:
            print(text, file=sys.stderr, flush=True)

    def show(self, history: Sequence[Round], size: int, iterations: int) -> None:
        if not self._shown:
            return
        record, snaps = history[-1], sum(one.size == size for one in history)
        text = f"Round {snaps}: " if snaps else "Growing: "
        text += f"{record.size:,} point{'s' * (record.size > 1)}, objective {record.objective:.6g}"
        self.update(text, total=iterations + 1, completed=snaps)

    def update(self, text: str, **bar: Any) -> None:
        """Like `say`, for what comes too often for a log."""
        if self._bar:
            self._bar.update(self._task, description=text, **bar)
        elif time.perf_counter() - self._logged >= _LOG_SECONDS:
            self._logged = time.perf_counter()
            self.say(text)

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, kind: type | None, *exception: object) -> None:
        if self._bar:
            self._bar.stop()
        if self._shown and kind is None:
            print(f"Done in {time.perf_counter() - self._started:.1f} s.", file=sys.stderr, flush=True)
