"""Bytes on any fsspec file system, the formats of inputs, and the folders that runs write."""
