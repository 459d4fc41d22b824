"""What all results share: how they came about, and how they are summarised, stored and exported."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from raybary.common.arrays import Floats
from raybary.common.options import Round
from raybary.errors import InputError, advice_on_rights
from raybary.inference.statistics.summary import summarise
from raybary.interface import report
from raybary.measures import Circles, unwrapped, wrapped
from raybary.storage import formats
from raybary.storage.filesystem import Location
from raybary.storage.runs import Destination, Stored, identity_of

if TYPE_CHECKING:
    import pandas

_TABLES, _PICTURES = tuple(formats.TABLE_EXTENSIONS), (".svg", ".png")
OF_INPUTS = ("named", "dimensions", "left_out", "model")


@dataclass(frozen=True, eq=False)
class Origin:
    """How a result came about."""

    settings: dict[str, Any]
    inputs: list[dict[str, Any]]
    """Each one's label, fingerprint and number of draws."""
    page: Callable[[], str] | str | None
    """The report, or a way to make it when it is wanted."""
    named: bool = False
    """Whether the inputs named their columns."""
    dimensions: dict[str, list[str]] = field(default_factory=dict)
    """The names of each variable's axes."""
    left_out: list[str] = field(default_factory=list)
    """The samplers' bookkeeping."""
    model: dict[str, Any] | None = None
    """What tells the model from another."""
    circles: Circles = field(default_factory=dict)
    """The periodic columns, and where they were cut."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    _kind: ClassVar[str]
    _rows: ClassVar[str]  # the attribute that goes in points.parquet
    _apart: ClassVar[tuple[str, ...]] = ()  # those that the subclass stores in its own way

    names: list[str]
    warnings: list[str]
    converged: bool
    history: list[Round]
    _origin: Origin

    def summary(self) -> "pandas.DataFrame":
        """Return a data frame with one row for each name, and the columns mean, sd, 2.5%, 50% and 97.5%.

        Example:
            >>> raybary.supersample({"dose": [1.0, 3.0]}, size=2).summary()["mean"].to_dict()
            {'dose': 2.0}
        """
        import pandas

        return pandas.DataFrame(self._summary(), index=self.names)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a data frame with one row for each point or draw, and one column for each name.

        Masses that are not equal follow in a column named weight, as they do in the tables that `export` writes.

        Example:
            >>> raybary.supersample({"dose": [1.0, 3.0]}, size=1).to_pandas().to_dict("list")
            {'dose': [2.0]}
        """
        import pandas

        values, names = self._table()
        return pandas.DataFrame(values.copy(), columns=names, copy=False)

    def save(
        self, uri: str | os.PathLike[str], *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Store the result in a folder or under any fsspec URI, for `load`.

        Raises:
            InputError: The folder cannot be written, or it holds another result and `overwrite` is not set.
            RunError: A write failed. Any earlier result there is still whole.

        Example:
            >>> raybary.supersample([1.0, 3.0], size=1).save("coreset")
            >>> raybary.load("coreset").points
            array([[2.]])
        """
        stored = self._stored()
        identity = identity_of(self._origin.settings, self._origin.inputs)
        with Destination(Location.of(uri, storage_options), self._origin.settings, overwrite=overwrite) as destination:
            if (earlier := None if overwrite else destination.finished(identity)) is None:
                destination.save(stored)
            elif not np.array_equal(earlier.points, stored.points):
                raise InputError(f"{destination.folder.label} holds other points. Set overwrite=True to replace them.")

    def export(self, uri: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> None:
        """Write one file, of the kind that its extension says: .csv, .parquet, .npy, .nc, .svg or .png.

        Raises:
            InputError: The extension is none of those, or the file cannot be written.

        Example:
            >>> raybary.supersample([1.0, 3.0], size=1).export("coreset.npy")
            >>> np.load("coreset.npy")
            array([[2.]])
        """
        file = Location.of(uri, storage_options)
        extension = os.path.splitext(file.name)[1].lower()
        if extension in _TABLES:
            content = formats.write_table(*self._table(), extension, self._metadata())
        elif extension in _PICTURES:
            content = self._picture(extension)
        else:
            raise InputError(f"{file.label} does not say what to write. End it in {', '.join(_TABLES + _PICTURES)}.")
        write_file(file, content)

    @property
    def _values(self) -> Floats:
        return getattr(self, self._rows)

    @property
    def _unequal(self) -> Floats | None:
        """The masses, if they differ."""
        return None

    def _summary(self) -> dict[str, Floats]:
        """A periodic column is summarised along its arc, so its interval may run across the ends of its range."""
        circles = self._origin.circles
        summary = summarise(unwrapped(self._values, circles), self._unequal)
        return {title: values if title == "sd" else wrapped(values, circles) for title, values in summary.items()}

    def _metadata(self) -> formats.Metadata:
        return formats.Metadata(self._origin.dimensions)

    def _table(self) -> tuple[Floats, list[str]]:
        if self._unequal is None:
            return self._values, self.names
        name = "weight"
        while name in self.names:
            name += "_"
        return np.column_stack((self._values, self._unequal)), [*self.names, name]

    def _picture(self, extension: str) -> bytes:
        canvas = self._origin.settings.get("canvas")
        return report.picture(self._values, self.names, extension, canvas=canvas, masses=self._unequal)

    def _record(self) -> dict[str, Any]:
        record = {"kind": self._kind, "settings": self._origin.settings, "inputs": self._origin.inputs}
        record |= {name: getattr(self._origin, name) for name in OF_INPUTS if getattr(self._origin, name) is not None}
        if circles := self._origin.circles:
            record["circles"] = {self.names[column]: circle._asdict() for column, circle in circles.items()}
        for name in (one.name for one in fields(self) if one.name not in ("_origin", self._rows, *self._apart)):
            value = getattr(self, name)
            record[name.lstrip("_")] = value.tolist() if isinstance(value, np.ndarray) else value
        return {**record, "history": [asdict(one) for one in self.history]}

    def _stored(self) -> Stored:
        page = self._origin.page
        return Stored(self._record(), self._values, page() if callable(page) else page)


def write_file(file: Location, content: bytes) -> None:
    try:
        file.write(content)
    except OSError as error:
        raise InputError(
            f"Cannot write {file.label}: {error.strerror or error}. Choose another path."
            + advice_on_rights() * file.local
        ) from None
