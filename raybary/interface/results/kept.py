"""What a posterior keeps for later calls, and the files that hold it. A result is whole without them."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from raybary.common.arrays import Floats
from raybary.inference.correction.warm_start import WarmStart
from raybary.inference.models.fitted import Fitted
from raybary.storage.formats import write_table
from raybary.storage.runs.result import DENSITIES, FITTED, SAMPLER

_BY_COLUMN = ("levels", "padding", "categories", "typical")  # as pairs, since a column's name may be a number


@dataclass(frozen=True, eq=False)
class Kept:
    densities: Mapping[str, Floats] = field(default_factory=dict)
    """Any of log_density, log_prior and log_likelihood, at each draw. None has a Jacobian."""
    start: WarmStart | None = None
    fitted: Fitted | None = None

    def files(self) -> dict[str, bytes]:
        files = {}
        if self.densities:
            files[DENSITIES] = write_table(np.column_stack([*self.densities.values()]), [*self.densities], ".parquet")
        if self.start:
            files[SAMPLER] = _start_file(self.start)
        if self.fitted:
            pairs = {name: list(getattr(self.fitted, name).items()) for name in _BY_COLUMN}
            files[FITTED] = json.dumps(vars(self.fitted) | pairs).encode()
        return files

    @classmethod
    def of(cls, files: Mapping[str, bytes]) -> Self:
        import pyarrow.parquet

        densities, fitted = {}, None
        if DENSITIES in files:
            table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(files[DENSITIES])).read(use_threads=False)
            densities = {name: table[name].to_numpy() for name in table.column_names}
        if FITTED in files:
            record = json.loads(files[FITTED])
            fitted = Fitted(**record | {name: dict(record[name]) for name in _BY_COLUMN})
        return cls(densities, _start_of(files[SAMPLER]) if SAMPLER in files else None, fitted)


def _start_file(start: WarmStart) -> bytes:
    names = np.frombuffer(json.dumps(list(start.names)).encode(), np.uint8)
    np.savez(content := io.BytesIO(), names=names, points=start.points, from_warm_up=start.from_warm_up)
    return content.getvalue()


def _start_of(content: bytes) -> WarmStart:
    arrays = np.load(io.BytesIO(content))
    return WarmStart(json.loads(arrays["names"].tobytes()), arrays["points"], bool(arrays["from_warm_up"]))
