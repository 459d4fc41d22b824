"""What the public functions return, and how each is stored and exported."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from raybary import formats, report
from raybary.arrays import Floats
from raybary.errors import InputError, advice_on_rights
from raybary.filesystem import Location
from raybary.options import Round
from raybary.posterior import summarise
from raybary.store import Destination, Stored, identity_of

if TYPE_CHECKING:
    import pandas
    import scipy.sparse

_TABLES, _PICTURES = tuple(formats.TABLE_EXTENSIONS), (".svg", ".png")
_OF_INPUTS = ("named", "dimensions", "left_out")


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


@dataclass(frozen=True, eq=False, repr=False)
class _Result:
    _kind: ClassVar[str]
    _rows: ClassVar[str]  # the attribute that goes in points.parquet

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

        return pandas.DataFrame(summarise(self._values), index=self.names)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a data frame with one row for each point or draw, and one column for each name.

        Example:
            >>> raybary.supersample({"dose": [1.0, 3.0]}, size=1).to_pandas().to_dict("list")
            {'dose': [2.0]}
        """
        import pandas

        return pandas.DataFrame(self._values.copy(), columns=self.names)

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
        destination = Destination(Location.of(uri, storage_options), self._origin.settings, overwrite=overwrite)
        earlier = None if overwrite else destination.finished(identity_of(self._origin.settings, self._origin.inputs))
        if earlier is None:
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
            content = formats.write_table(self._values, self.names, extension, self._origin.dimensions)
        elif extension in _PICTURES:
            content = report.picture(self._values, self.names, extension, canvas=self._origin.settings.get("canvas"))
        else:
            raise InputError(f"{file.label} does not say what to write. End it in {', '.join(_TABLES + _PICTURES)}.")
        try:
            file.write(content)
        except OSError as error:
            raise InputError(
                f"Cannot write {file.label}: {error.strerror or error}. Choose another path."
                + advice_on_rights() * file.local
            ) from None

    @property
    def _values(self) -> Floats:
        return getattr(self, self._rows)

    def _record(self) -> dict[str, Any]:
        record = {"kind": self._kind, "settings": self._origin.settings, "inputs": self._origin.inputs}
        record |= {name: getattr(self._origin, name) for name in _OF_INPUTS}
        for name in (one.name for one in fields(self) if one.name not in ("_origin", self._rows)):
            value = getattr(self, name)
            record[name.lstrip("_")] = value.tolist() if isinstance(value, np.ndarray) else value
        return {**record, "history": [asdict(one) for one in self.history]}

    def _stored(self) -> Stored:
        page = self._origin.page
        return Stored(self._record(), self._values, page() if callable(page) else page)


@dataclass(frozen=True, eq=False, repr=False)
class Barycenter(_Result):
    """Points of equal mass that stand for the barycenter of N measures.

    Attributes:
        points: (size, D) float64.
        names: The D coordinates' names: the inputs' own, or x1, x2 and so on.
        objective: The weighted mean of `distances`, for exactly these points.
        objective_error: Its standard error. It is 0 unless there are samplers, whose W2² is estimated on unseen draws.
        distances: (N,): W2² to each input.
        converged: Whether the run stopped by `tolerance`, and not by `iterations`.
        history: A record of each round, with `size`, `objective` and `seconds`.
        warnings: Doubts, as sentences.

    Example:
        >>> result = raybary.barycenter([[0.0], [4.0]], size=1, weights=[3, 1])
        >>> result.points, result.distances, result.objective
        (array([[1.]]), array([1., 9.]), 3.0)
    """

    _kind, _rows = "barycenter", "points"

    points: Floats
    objective: float
    objective_error: float
    distances: Floats

    def __repr__(self) -> str:
        size, dimension = self.points.shape
        error = f" ± {self.objective_error:.2g}" if self.objective_error else ""
        return f"<Barycenter of {size:,} points in dimension {dimension}, objective {self.objective:.6g}{error}>"


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(_Result):
    """Draws that stand for the posterior given all the data.

    Attributes:
        draws: (size, D) float64, in a random order.
        names: The D parameters' names.
        warnings: Reasons to doubt it, as sentences.
        disagreement: How much the subsets' means differ. It is near 1 if they differ by chance alone.
        accuracy: For each parameter of the `reference`, 1 − ½∫|q − p| against it. Empty if there was none.
        correction: Where the log densities that corrected the draws came from: "model", "stored" or "none".
        effective_size: How many independent draws the corrected ones are worth, up to `size`. None if uncorrected.
        converged: Whether the barycenter stopped by `tolerance`, and not by `iterations`.
        history: A record of each of the barycenter's rounds. The other methods have none.

    Example:
        >>> subsets = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> posterior = raybary.combine(list(subsets), likelihood="powered", size=100)
        >>> posterior.draws.shape, posterior.names, posterior.warnings
        ((100, 2), ['x1', 'x2'], [])
    """

    _kind, _rows = "posterior", "draws"

    draws: Floats
    disagreement: float
    accuracy: dict[str, float]
    correction: str = "none"
    effective_size: float | None = None
    _moves: dict[str, float] = field(default_factory=dict)  # of each mean by the correction, in standard deviations

    def to_arviz(self) -> Any:
        """Return the draws as one ArviZ chain, with vectors and matrices in their own shapes.

        Raises:
            InputError: ArviZ is not installed.

        Example:
            >>> subsets = [{"beta": draws} for draws in np.random.default_rng(0).normal(size=(4, 1000, 2))]
            >>> raybary.combine(subsets, likelihood="powered", size=100).to_arviz().posterior["beta"].shape
            (1, 100, 2)
        """
        return formats.to_arviz(self.draws, self.names, self._origin.dimensions)

    def __repr__(self) -> str:
        size, dimension = self.draws.shape
        return f"<Posterior of {size:,} draws of {dimension} parameters, with {len(self.warnings)} warnings>"


@dataclass(frozen=True, eq=False)
class Transport:
    """The optimal transport from m points of equal mass to a measure of n points.

    Attributes:
        cost: W2².
        potentials: (m,): the paper's φ. Mass goes from y only to the points x_i where ‖y − x_i‖² − φ_i is least.
        gap: `cost` less the dual value of `potentials`. It is zero but for rounding, which proves the plan optimal.
        plan: (m, n) SciPy sparse array. Its rows sum to 1/m, and its columns to the measure's masses.

    Example:
        >>> moved = raybary.transport([0.0], [-1.0, 1.0])
        >>> moved.cost, moved.gap, moved.plan.shape
        (1.0, 0.0, (1, 2))
    """

    cost: float
    potentials: Floats = field(repr=False)
    gap: float
    plan: "scipy.sparse.csr_array" = field(repr=False)


def from_stored(stored: Stored, label: str) -> Barycenter | Posterior:
    record = stored.record
    try:
        kind = {one._kind: one for one in (Barycenter, Posterior)}[record["kind"]]
        values = {**record, kind._rows: stored.points, "history": [Round(**one) for one in record["history"]]}
        of_inputs = {name: record[name] for name in _OF_INPUTS if name in record}
        values["_origin"] = Origin(record["settings"], record["inputs"], stored.page, **of_inputs)
        if kind is Barycenter:
            values["distances"] = np.array(record["distances"], np.float64)
        values["_moves"] = record.get("moves", {})
        # A field with a default is one that an earlier release did not store.
        return kind(**{one.name: values[one.name] for one in fields(kind) if one.name in values})  # type: ignore[return-value]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The run.json in {label} is damaged ({error!r}). Restore it, or run again.") from None
