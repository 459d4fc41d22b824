"""Columns as they were read, before any is chosen or checked."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from raybary.common import limits
from raybary.common.arrays import Floats, Integers
from raybary.errors import InputError


class Unreadable(NamedTuple):
    """The first cell of a column that holds something other than a number."""

    place: str
    content: str
    """As a message words it: "the text 'n/a'"."""

    @classmethod
    def of(cls, place: str, content: str, kind: str = "text") -> "Unreadable":
        return cls(place, f"the {kind} {content.strip()[:40]!r}")


@dataclass(frozen=True)
class About:
    """What a source says of its columns, besides their values. Owners send it to the driver."""

    density_name: str = ""
    """What the sampler called its log density, which hints at whether that includes a Jacobian."""
    prior_name: str = ""
    """What the sampler called its log prior."""
    left_out: tuple[str, ...] = ()
    """The sampler's bookkeeping."""
    generated: tuple[str, ...] = ()
    """Columns that the file marks as generated quantities."""
    dimensions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The names of each variable's axes."""
    data_file: str = ""
    """The data that Stan was given."""
    divergences: int = 0
    """The number of divergent transitions, from Stan's `divergent__`."""
    is_result: bool = False
    """Whether it is a `Posterior` of ours, whose log densities are known to have no Jacobian."""
    masses_name: str = ""
    """The column that held the masses."""
    is_xyz: bool = False
    """Whether it is a scanned cloud, in which colours or normals may follow the three coordinates."""


class Layout(NamedTuple):
    """Where a table's rows stand among those of its source."""

    places: Integers
    total: int
    """The source's rows, with those that were skipped for being empty."""


def made_up_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{index + 1}" for index in range(count))


def _taken_row(locate: Callable[[int], str], rows: Integers | range, index: int) -> str:
    return locate(int(rows[index]))


@dataclass(frozen=True, eq=False)
class Table:
    """A NaN matters only in a column that is used, so choosing (`select`) comes before checking (`checked`)."""

    label: str
    """What messages call it: a file's name, or "measure 2"."""
    values: Floats
    """(n, D), C-ordered. It may be the user's own array, so it is never written to."""
    names: tuple[str, ...] | None = None
    masses: Floats | None = None
    """(n,), in any unit. None means equal."""
    chains: tuple[int, ...] = ()
    """The lengths of the chains, whose rows follow each other. Empty means one chain."""
    notes: tuple[str, ...] = ()
    """Warnings about the source, as whole sentences that name it. They become the result's warnings."""
    locate: Callable[[int], str] = field(default="row {}".format, repr=False)
    """Where a user finds a row: "line 412". It must be picklable."""
    unreadable: Mapping[str | int, Unreadable] = field(default_factory=dict, repr=False)
    """By column name, or by position if there are no names. Such cells are NaN in `values`."""
    log_densities: Floats | None = field(default=None, repr=False)
    """(n,): the log density that the sampler stored with each draw."""
    log_priors: Floats | None = field(default=None, repr=False)
    """(n,): the log prior density that the sampler stored with each draw. A constant means a flat prior."""
    about: About = About()
    layout: Layout | None = field(default=None, repr=False)
    """None if the rows are the source's, in its order."""

    def select(self, names: Sequence[str]) -> Self:
        """These columns, in this order."""
        if tuple(names) == self.names:
            return self
        column = {name: index for index, name in enumerate(self.names or ())}
        return replace(self, values=self.values.take([column[name] for name in names], axis=1), names=tuple(names))

    def take(self, rows: Integers | range) -> Self:
        """These rows, as one chain. `locate` still gives each row's place in the source."""
        index = np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
        by_row = {name: getattr(self, name) for name in ("values", "masses", "log_densities", "log_priors")}
        taken = {name: array[index] for name, array in by_row.items() if array is not None}
        return replace(self, chains=(), layout=None, locate=partial(_taken_row, self.locate, rows), **taken)

    def reordered(self, order: Integers) -> Self:
        places, total = self.laid_out()
        return replace(self.take(order), layout=Layout(places[order], total))

    def laid_out(self) -> Layout:
        return self.layout or Layout(np.arange(len(self.values)), len(self.values))

    def with_log_densities(self, logs: Floats, name: str) -> Self:
        """Attach log densities, unless they are constant, as Stan's zeros after variational inference are."""
        finite = logs[np.isfinite(logs)]
        if not len(finite) or not np.ptp(finite):
            return self
        return replace(self, log_densities=logs.copy()).saying(density_name=name)

    def with_log_priors(self, logs: Floats, name: str) -> Self:
        """Attach log priors, unless none of them is a finite number."""
        return replace(self, log_priors=logs.copy()).saying(prior_name=name) if np.isfinite(logs).any() else self

    def saying(self, **about: Any) -> Self:
        return replace(self, about=replace(self.about, **about))

    def column(self, name: str) -> Floats:
        return self.values[:, (self.names or ()).index(name)]

    def without(self, names: Collection[str]) -> Self:
        return self.select([name for name in self.names or () if name not in names]) if names else self

    def numbered(self) -> Self:
        """With made-up names, if it has none."""
        if self.names is not None:
            return self
        names = made_up_names(self.values.shape[1])
        return replace(self, names=names, unreadable={names[int(key)]: cell for key, cell in self.unreadable.items()})

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def checked(self, chooser: str = "") -> Self:
        """The table, or an InputError if it is not a valid measure. `chooser` is the option that selects columns."""
        rows, columns = self.values.shape
        if rows == 0:
            raise InputError(f"{self.label} is empty: it has no rows. Give it at least one point, or leave it out.")
        if columns == 0:
            raise InputError(f"{self.label} has no columns of coordinates or parameters. Give it at least one.")
        limits.check_shape(self.label, rows, columns)
        # A NaN fails both comparisons, and the extremes need no array as large as the values.
        if not (self.values.min() >= -limits.MAX_MAGNITUDE and self.values.max() <= limits.MAX_MAGNITUDE):
            raise InputError(self._bad_value(chooser))
        if self.masses is not None:
            self._check_masses(self.masses)
        return self

    def _bad_value(self, chooser: str) -> str:
        bad = ~(np.abs(self.values) <= limits.MAX_MAGNITUDE)
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        value = self.values[row, column]
        title = repr(self.names[column]) if self.names else f"column {column + 1} of {bad.shape[1]}"
        way_out = f", or leave the column out{chooser and f' with {chooser} (--{chooser})'}"
        way_out = way_out if self.names and bad.shape[1] > 1 else ""
        if cell := self.unreadable.get(self.names[column] if self.names else column):
            turned = column == 0 and bad.shape[1] > max(len(bad), 20)
            way_out += ". If each row is a parameter, the table is transposed: give each a column" * turned
            return f"{self.label}, {cell.place}: {title} is {cell.content}, not a number. Make it one{way_out}."
        start = f"{self.label}, {self.locate(row)}: {title} is"
        if np.isfinite(value):
            return f"{start} {value:.3g}, and the limit is ±{limits.MAX_MAGNITUDE:g}. Use a larger unit{way_out}."
        fault, is_faulty = ("NaN or missing", np.isnan) if np.isnan(value) else ("infinite", np.isinf)
        count = int(is_faulty(self.values[:, column]).sum())
        share = f"{count:,} of {len(bad):,} rows {'is' if count == 1 else 'are'}"
        return f"{start} {fault} ({share}). Remove those rows{way_out}."

    def _check_masses(self, masses: Floats) -> None:
        bad = ~((masses >= 0) & np.isfinite(masses))
        if bad.any():
            row = int(bad.argmax())
            mass = masses[row]
            fault = "NaN or missing" if np.isnan(mass) else "infinite" if mass > 0 else f"negative, {mass:g}"
            raise InputError(
                f"{self.label}, {self.locate(row)}: the mass (weight) is {fault}. Masses must be finite and zero or "
                f"more, and {int(bad.sum()):,} of {len(bad):,} fail that. Correct or remove those rows."
            )
        if not masses.any():
            raise InputError(f"{self.label}: every mass (weight) is zero. Give at least one row a positive mass.")
