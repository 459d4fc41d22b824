"""Runs of an unchanged model each have the whole prior, and the answer must have it once."""
