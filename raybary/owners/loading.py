"""From what a user gave to a table or a sampler."""

import hashlib
import json

import numpy as np

from raybary.formats import AsPoints, read_table
from raybary.measures.deferred import called
from raybary.measures.empirical import Empirical
from raybary.measures.image import Image
from raybary.measures.sampler import Sampler, is_sampler
from raybary.measures.table import Table
from raybary.owners.protocol import Assignment, Description

_FINGERPRINT_DRAWS = 4096


def load_measure(assignment: Assignment) -> tuple[Table | Sampler, Description]:
    source, label = called(assignment.source, assignment.label), assignment.label
    if is_sampler(source):
        sampler = Sampler(label, source)
        return sampler, _describe_sampler(sampler)
    if isinstance(source, Table):  # a part's draws, which its owner has read already
        identity, table = fingerprint(source), source
    else:
        use, options = assignment.use, assignment.storage_options
        read = read_table(source, label=label, weight_column=isinstance(use, AsPoints), storage_options=options)
        # The fingerprint comes first, so that a release which understands more columns still knows the same input.
        identity, table = fingerprint(read), use(read, as_given=isinstance(source, Empirical))
    count, dimension = table.values.shape
    logs = None if table.log_densities is None else fingerprint(Table(label, table.log_densities[:, None]))
    return table, Description(label, table.names, dimension, count, identity, table.notes, logs, table.about)


def fingerprint(table: Table) -> str:
    """A hash of what was read and not of the bytes, so that a file may move or be compressed and stay the same."""
    digest = hashlib.sha256(json.dumps([table.values.shape, table.names, list(map(int, table.chains))]).encode())
    for array in (table.values, table.masses):
        if array is not None and array.size:
            digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def _describe_sampler(sampler: Sampler) -> Description:
    first = sampler.draw(np.random.default_rng(0), _FINGERPRINT_DRAWS).copy()
    notes: tuple[str, ...] = ()
    if np.ptp(first, axis=0).any() and np.array_equal(first, sampler.draw(np.random.default_rng(1), len(first))):
        notes = (
            f"{sampler.label} returns the same draws whatever its generator, so the result may fit those draws alone. "
            "Draw from the `rng` that it is given.",
        )
    names = Image.names if isinstance(sampler.source, Image) else None
    return Description(sampler.label, names, first.shape[1], None, fingerprint(Table(sampler.label, first)), notes)
