"""A result again, from what was stored."""

from dataclasses import fields

import numpy as np

from raybary.common.options import Round
from raybary.errors import InputError
from raybary.interface.results.barycenter import Barycenter, scatters_of
from raybary.interface.results.base import OF_INPUTS, Origin
from raybary.interface.results.kept import Kept
from raybary.interface.results.posterior import Posterior
from raybary.measures import Circle, Frame
from raybary.storage.runs import Stored
from raybary.storage.runs.result import COVARIANCES


def from_stored(stored: Stored, label: str) -> Barycenter | Posterior:
    record = stored.record
    try:
        kind = {one._kind: one for one in (Barycenter, Posterior)}[record["kind"]]
        values = {**record, kind._rows: stored.points, "history": [Round(**one) for one in record["history"]]}
        of_inputs = {name: record[name] for name in OF_INPUTS if name in record}
        circles = record.get("circles", {}).items()
        of_inputs["circles"] = {record["names"].index(name): Circle(**circle) for name, circle in circles}
        values["_origin"] = Origin(record["settings"], record["inputs"], stored.page, **of_inputs)
        if kind is Barycenter:
            values["distances"] = np.array(record["distances"], np.float64)
            size, frame = len(stored.points), record.get("frame")
            if not frame and (canvas := record["settings"].get("canvas")):  # a stipple of release 0.1
                frame = {"shape": canvas, "extent": [(0.0, float(side)) for side in canvas], "picture": True}
            values["masses"] = np.full(size, 1 / size) if stored.masses is None else stored.masses
            values["_centroids"] = (
                None if stored.centroids is None else stored.centroids.reshape(-1, *stored.points.shape)
            )
            values["_scatters"] = scatters_of(stored.kept[COVARIANCES]) if COVARIANCES in stored.kept else None
            values["_frame"] = frame and Frame(
                tuple(frame["shape"]), tuple(map(tuple, frame["extent"])), frame["picture"]
            )
        else:
            values |= {f"_{name}": value for name, value in record.items()} | {"_kept": Kept.of(stored.kept)}
        # A field with a default is one that an earlier release did not store.
        return kind(**{one.name: values[one.name] for one in fields(kind) if one.name in values})  # type: ignore[return-value]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The run.json in {label} is damaged ({error!r}). Restore it, or run again.") from None
