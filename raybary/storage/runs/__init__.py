"""Results and checkpoints, in a folder on any fsspec file system."""

from raybary.storage.runs.destination import Destination
from raybary.storage.runs.identity import identity_of, recorded_settings
from raybary.storage.runs.result import Stored, read_result
