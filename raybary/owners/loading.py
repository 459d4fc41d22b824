"""From what a user gave to a table or a sampler."""

import hashlib
import json
import os

import numpy as np

from raybary.common.arrays import Floats
from raybary.errors import InputError
from raybary.measures import Empirical, Grid, Image, Lattice, Sampler, Table, called, centres_of, frame_of, is_sampler
from raybary.owners.protocol import Assignment, Description
from raybary.storage.formats import AsPoints, PictureFound, is_pillow_image, read_picture, read_table

_FINGERPRINT_DRAWS = 4096


def load_measure(assignment: Assignment) -> tuple[Table | Sampler, Description]:
    source, label = called(assignment.source, assignment.label), assignment.label
    use, options = assignment.use, assignment.storage_options
    if isinstance(use, AsPoints) and is_pillow_image(source):
        return _load_grid(read_picture(source, label, use.dense, options), label)
    if isinstance(source, Grid):  # a stipple's image is fingerprinted by its first draws, as in release 0.1
        return _load_grid(source, label, by_draws=isinstance(source, Image))
    if is_sampler(source):
        sampler = Sampler(label, source)
        return sampler, _describe_sampler(sampler)
    if isinstance(source, Table):  # a part's draws, which its owner has read already
        identity, table = fingerprint(source), source
    else:
        by_default = isinstance(use, AsPoints) and use.weight_column is None
        try:
            read = read_table(source, label=label, weight_column=by_default, storage_options=options)
        except PictureFound as picture:
            if not isinstance(use, AsPoints) or not isinstance(source, str | os.PathLike):
                raise
            return _load_grid(read_picture(source, label, use.dense, options, picture.files), label)
        # The fingerprint comes first, so that a release which understands more columns still recognises the input.
        identity, table = fingerprint(read), use(read, as_given=isinstance(source, Empirical))
    count, dimension = table.values.shape
    logs = None if table.log_densities is None else fingerprint(Table(label, table.log_densities[:, None]))
    return table, Description(label, table.names, dimension, count, identity, table.notes, logs, table.about)


def as_atoms(measure: Table | Sampler, purpose: str) -> Table:
    """A table as it is, and a grid as its cells' centres."""
    if isinstance(measure, Table):
        return measure
    if not isinstance(measure.source, Lattice):
        raise InputError(f"{measure.label} is a sampler, and {purpose} needs points. Draw from it, and give the draws.")
    return centres_of(measure.source.grid, measure.label)


def fingerprint(table: Table) -> str:
    """A hash of what was read and not of the bytes, so that a file may move or be compressed and stay the same."""
    digest = hashlib.sha256(json.dumps([table.values.shape, table.names, list(map(int, table.chains))]).encode())
    for array in (table.values, table.masses):
        if array is not None and array.size:
            digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def _load_grid(grid: Grid, label: str, *, by_draws: bool = False) -> tuple[Sampler, Description]:
    sampler, frame = Sampler(label, Lattice(grid), grid.masses.ndim), frame_of(grid)
    if by_draws:
        identity = fingerprint(Table(label, _first_draws(sampler)))
    else:
        identity = hashlib.sha256(repr(frame).encode() + np.asarray(grid.masses, "<f8").tobytes()).hexdigest()
    names, notes = (("x", "y"), grid.notes) if isinstance(grid, Image) else (None, ())
    return sampler, Description(label, names, grid.masses.ndim, None, identity, notes, frame=frame)


def _first_draws(sampler: Sampler, seed: int = 0) -> Floats:
    return sampler.draw(np.random.default_rng(seed), _FINGERPRINT_DRAWS)


def _describe_sampler(sampler: Sampler) -> Description:
    first = _first_draws(sampler).copy()
    notes: tuple[str, ...] = ()
    if np.ptp(first, axis=0).any() and np.array_equal(first, _first_draws(sampler, seed=1)):
        notes = (
            f"{sampler.label} returns the same draws whatever its generator, so the result may fit those draws alone. "
            "Draw from the `rng` that it is given.",
        )
    return Description(sampler.label, None, first.shape[1], None, fingerprint(Table(sampler.label, first)), notes)
