"""Results and checkpoints, in a folder on any fsspec file system."""

from raybary.store.checkpoint import Checkpoint
from raybary.store.destination import Destination, identity_of
from raybary.store.result import Stored, read_result

__all__ = ["Checkpoint", "Destination", "Stored", "identity_of", "read_result"]
