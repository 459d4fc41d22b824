"""A measure that can only be drawn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.limits import MAX_MAGNITUDE
from raybary.errors import InputError, RunError


def is_sampler(source: object) -> bool:
    return callable(source) or hasattr(source, "rvs") or _is_scipy_variable(source)


def _is_scipy_variable(source: object) -> bool:
    """One of SciPy's newer distributions, such as `scipy.stats.Normal()`. Tables have a `sample` too, but no `icdf`."""
    return hasattr(source, "sample") and hasattr(source, "icdf")


@dataclass
class Sampler:
    """A function `f(rng, count)` or a SciPy distribution, with every batch checked."""

    label: str
    source: Any
    dimension: int | None = None
    """Known from the first batch on."""

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        try:
            draws = np.asarray(self._unchecked(rng, count))
        except MemoryError:
            raise
        except Exception as error:
            if self.dimension is not None:  # it has worked before, so the run may get further on another try
                raise RunError(f"{self.label} failed with {type(error).__name__}: {error}") from error
            raise InputError(
                f"{self.label}: the sampler raised {type(error).__name__}: {error}. "
                "It is called as f(rng, count), with a NumPy Generator, and must return count draws."
            ) from error
        if draws.dtype.kind not in "biuf":
            raise InputError(f"{self.label}: the sampler returned {draws.dtype} values. It must return real numbers.")
        shape = draws.shape
        if draws.ndim == 1:
            draws = draws[:, None]
        if draws.ndim != 2 or len(draws) != count or draws.size == 0 or self.dimension not in (None, draws.shape[1]):
            raise InputError(
                f"{self.label}: the sampler returned shape {shape} when asked for {count:,} draws. "
                f"It must return shape ({count}, {self.dimension or 'D'}), one draw to a row."
            )
        self.dimension = draws.shape[1]
        if not max(float(draws.max()), -float(draws.min())) <= MAX_MAGNITUDE:
            row, column = np.argwhere(~(np.abs(draws, dtype=np.float64) <= MAX_MAGNITUDE))[0]
            value = "NaN" if np.isnan(draws[row, column]) else draws[row, column]
            raise InputError(
                f"{self.label}: the sampler returned {value} in row {row}, column {column}. "
                f"Every draw must be finite, and under {MAX_MAGNITUDE:g} in size."
            )
        return np.ascontiguousarray(draws, dtype=np.float64)

    def _unchecked(self, rng: np.random.Generator, count: int) -> Any:
        if hasattr(self.source, "rvs"):
            return self.source.rvs(size=count, random_state=rng)
        if _is_scipy_variable(self.source):
            return self.source.sample(count, rng=rng)
        return self.source(rng, count)
