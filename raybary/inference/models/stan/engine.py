"""A Stan program with its data. Only the last two functions name the engine: the rest is BridgeStan's interface."""

import threading
import zlib
from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError, require
from raybary.inference.models.stan.source import Source

Values = Mapping[str, np.ndarray]

_RADII, _TRIES = (0.5, 0.5, 2, 0.05, 5), 200  # of the points that are tried as a start
_compiling = threading.Lock()


class StanError(Exception):
    """Stan's own message."""


def check_syntax(source: Source) -> None:
    for module in ("stanli", "bridgestan"):
        require(module, extra="stan", purpose="A Stan program")
    try:
        _compiled(source.text, source.folder if "#include" in source.text else None)
    except StanError as error:
        raise InputError(str(error).replace("'string'", repr(source.label)).strip()) from None


class Engine:
    def __init__(self, code: str, data: Values) -> None:
        self._code, self._data = code, data

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self._code, self._data)

    @cached_property
    def _model(self) -> Any:
        return _constructed(self._code, self._data)

    def coordinate_names(self) -> list[str]:
        """The elements of a variable are counted along one axis, since a constraint may leave it no other shape."""
        variables = groupby(self._model.param_unc_names(), lambda name: name.partition(".")[0])
        return [f"{name}[{k}]" if "." in one else name for name, run in variables for k, one in enumerate(run, 1)]

    @cached_property
    def layout(self) -> dict[str, Integers]:
        """Where each variable's elements stand in a row of `outputs`, in the variable's own shape."""
        layout, start = {}, 0
        names = self._model.param_names(include_tp=True, include_gq=True)
        for name, run in groupby(names, lambda name: name.partition(".")[0]):
            shape = list(map(int, list(run)[-1].split(".")[1:]))
            layout[name] = start + np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F")
            start += layout[name].size
        return layout

    def gradients(self, points: Floats) -> Floats:
        """(k, 1 + D): the log density with its Jacobian, and its gradient. A rejected point is impossible."""
        values, evaluate = np.zeros((len(points), 1 + points.shape[1])), self._model.log_density_gradient
        for row, point in zip(values, np.ascontiguousarray(points, np.float64), strict=True):
            try:
                row[0] = evaluate(point, out=row[1:])[0]
            except RuntimeError:
                row[0], row[1:] = -np.inf, 0
        return values

    def possible_points(self, count: int) -> Floats:
        """Where the density and its gradient are finite. They are the same in every call."""
        rng, points, reason = np.random.default_rng(0), [], "it is not finite"
        for radius in np.resize(_RADII, _TRIES):
            point = rng.uniform(-radius, radius, self._model.param_unc_num())
            try:
                points += [point] * bool(np.isfinite(np.append(*self._model.log_density_gradient(point))).all())
            except RuntimeError as error:
                reason = str(error)
            if len(points) == count:
                return np.array(points)
        if not points:
            raise StanError(f"The log density failed at each of {_TRIES} starting points: {reason}")
        return np.vstack([points[0], points[0] + 1e-3 * rng.normal(size=(count - 1, len(points[0])))])

    def outputs(self, points: Floats, columns: Integers | slice = slice(None), seed: int | None = None) -> Floats:
        """The parameters, the transformed ones and the generated quantities. NaN where those fail."""
        points = np.ascontiguousarray(points, np.float64)
        # By default the points are the seed, so that a resumed run generates the same.
        rng = self._model.new_rng(zlib.crc32(points.tobytes()) if seed is None else seed)
        row, rows = np.empty(self._model.param_num(include_tp=True, include_gq=True)), []
        for point in points:
            row[:] = np.nan
            for transformed, generated in ((True, True), (True, False), (False, False)):
                try:
                    values = self._model.param_constrain(point, include_tp=transformed, include_gq=generated, rng=rng)
                except RuntimeError:
                    continue
                row[: len(values)] = values
                break
            rows.append(row[columns].copy())
        return np.reshape(rows, (len(points), len(row[columns])))

    def positions(self, variables: Collection[str]) -> Integers:
        return np.concatenate([self.layout[name].ravel() for name in variables])

    def unconstrained(self, parameters: Floats) -> Floats:
        """From rows as `outputs` gives them. NaN for one that breaks a constraint."""
        points = np.full((len(parameters), self._model.param_unc_num()), np.nan)
        for point, values in zip(points, np.ascontiguousarray(parameters, np.float64), strict=True):
            try:
                point[:] = self._model.param_unconstrain(values)
            except RuntimeError:
                continue
        return points


@lru_cache(32)
def _compiled(code: str, includes: Path | None = None) -> str:
    import stanli

    try:
        with _compiling:
            return stanli.stan_to_mir(code, includes)
    except RuntimeError as error:
        raise StanError(str(error)) from None


def _constructed(code: str, data: Values) -> Any:
    import stanli

    for name in (name for name, value in data.items() if not np.isfinite(value).all()):
        raise StanError(f"{name} holds NaN or an infinity, which the engine cannot read. Use a large number instead")
    try:
        return stanli.bridgestan_model(mir=_compiled(code), data=dict(data), capture_stan_prints=False)
    except RuntimeError as error:
        raise StanError(str(error)) from None
