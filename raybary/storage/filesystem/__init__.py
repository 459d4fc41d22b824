"""Bytes in and out of any fsspec file system, with transient errors retried and credentials kept out of messages."""

from raybary.storage.filesystem.location import Location
from raybary.storage.filesystem.patterns import expanded, has_pattern
from raybary.storage.filesystem.uris import absolute, is_local, redact
