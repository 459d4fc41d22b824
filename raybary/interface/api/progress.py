"""Progress on standard error: a live bar on a terminal, and a line now and then in a log."""

import sys
import threading
import time
from collections.abc import Sequence
from typing import Any, Self

from raybary.common.options import Round

_LOG_SECONDS = 3.0


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown, self._bar = shown, None
        self._started = self._logged = time.perf_counter()
        self._text, self._ended = "", threading.Event()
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
            self._text, self._logged = text, time.perf_counter()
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
        self._text = text

    def _beat(self) -> None:
        """A log gets a line even while the run waits for its owners."""
        while not self._ended.wait(_LOG_SECONDS / 6):
            if self._text and (now := time.perf_counter()) - self._logged >= _LOG_SECONDS:
                self._logged = now
                print(f"{self._text} ({now - self._started:.0f} s)", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        elif self._shown:
            threading.Thread(target=self._beat, name="raybary-progress", daemon=True).start()
        return self

    def __exit__(self, kind: type | None, *exception: object) -> None:
        self._ended.set()
        if self._bar:
            self._bar.stop()
        if self._shown and kind is None:
            print(f"Done in {time.perf_counter() - self._started:.1f} s.", file=sys.stderr, flush=True)
