"""Results and checkpoints, in a folder on any fsspec file system."""

from raybary.store.checkpoint import Checkpoint
from raybary.store.destination import Destination
from raybary.store.identity import identity_of, recorded_settings
from raybary.store.result import Stored, read_result
