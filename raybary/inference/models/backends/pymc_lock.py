"""PyTensor's settings are global and its functions keep state between calls, so the threads of a process take turns."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pytensor

_turn = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Our turn, without the libraries' logs and warnings. What matters in them comes back as the result's warnings."""
    with _turn, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        levels = {log: log.level for log in map(logging.getLogger, ("pymc", "pytensor", "bambi"))}
        for log in levels:
            log.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            for log, level in levels.items():
                log.setLevel(level)


@contextmanager
def without_compiler() -> Iterator[None]:
    """For graphs that run a few times, which is sooner done in Python than compiled."""
    with quietly(), pytensor.config.change_flags(cxx=""):
        yield
